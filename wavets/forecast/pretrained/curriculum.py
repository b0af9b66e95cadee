"""The simulated series on which the forecaster is pretrained, as batches of three shapes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from wavets.datasets import simulator
from wavets.datasets.simulator.parts import chance, log_uniform
from wavets.training.batches import Corpus, Example, Spans, slotted_corpus

# A window that starts inside its series is scored once the cell has read this many rows.
SETTLING_ROWS = 16


class Shape(NamedTuple):
    """
    Attributes:
        share: of the windows in a batch.
        window: the rows that the cell reads.
        lead: the most rows before a window, in which seasons are looked up.
        frequencies: how common each calendar is.
        origins: from how many rows of a window the head forecasts; 0 for all, as in version 1.
        reuse: how many windows each series serves, since long ones cost most to simulate.
    """

    share: float
    window: int
    lead: int
    frequencies: dict[str, float]
    origins: int = 0
    reuse: int = 1

    def count(self, batch_size: int) -> int:
        return max(round(self.share * batch_size), 1)


FIRST_SHAPES = (
    Shape(0.6, 44, 0, {"yearly": 42, "quarterly": 28, "monthly": 18, "plain": 6, "cyclic": 6}),
    Shape(
        0.22,
        128,
        0,
        {"monthly": 58, "quarterly": 7, "yearly": 3, "weekly": 6, "daily": 7, "business": 1}
        | {"hourly": 2, "plain": 9, "cyclic": 7},
    ),
    Shape(
        0.18,
        176,
        2560,
        {"weekly": 17, "daily": 29, "business": 4, "hourly": 27, "intraday": 6, "monthly": 3}
        | {"plain": 7, "cyclic": 7},
        reuse=3,
    ),
)
SECOND_SHAPES = (
    Shape(
        0.4,
        48,
        0,
        {"yearly": 38, "quarterly": 27, "monthly": 18, "daily": 4, "plain": 7, "cyclic": 6},
        origins=16,
    ),
    Shape(0.28, 128, 0, FIRST_SHAPES[1].frequencies, origins=24),
    Shape(
        0.32,
        144,
        4096,
        {"weekly": 13, "daily": 26, "business": 2, "hourly": 25, "minutes": 20, "monthly": 2}
        | {"plain": 5, "cyclic": 4, "nested": 3},
        origins=28,
        reuse=4,
    ),
)
SHAPES = {1: FIRST_SHAPES, 2: SECOND_SHAPES}
# A weekly or monthly series is seldom longer than this.
LONGEST = {"weekly": 1600, "monthly": 600, "plain": 1200, "hourly": 1600}


def simulate_round(
    version: int, batch_size: int, rng: Generator, steps: int
) -> tuple[Corpus, tuple[Spans, ...]]:
    """New series, and for each of the version's SHAPES their windows for `steps` batches."""
    examples: list[Example] = []
    slots: list[int] = []
    windows = []
    for shape in SHAPES[version]:
        wanted = (steps, shape.count(batch_size))
        count = -(-steps * wanted[1] // shape.reuse)
        own = [_example(rng, shape) for _ in range(count)]
        chosen = np.resize(np.arange(count), wanted)
        lengths = np.array([len(example.values) for example in own])[chosen]
        windows.append(_windows(rng, len(examples) + chosen, lengths, shape.window))
        examples += own
        slots += [shape.lead + shape.window] * count
    return slotted_corpus(examples, np.array(slots)), tuple(windows)


def _example(rng: Generator, shape: Shape) -> Example:
    """At each row it is told the two seasons and a distance, and asked for the value there."""
    frequency, length = simulator.choose(rng, shape.frequencies), shape.window
    if shape.lead:
        longest = min(shape.lead + shape.window, LONGEST.get(frequency, np.inf))
        if shape.origins and frequency == "hourly":
            longest = 3000
        length = int(rng.uniform(shape.window**0.5, longest**0.5) ** 2)
    reach = 3 * length // 4 if not shape.lead else int(log_uniform(rng, 100, 1000))
    simulate = simulator.simulate_widely if shape.origins else simulator.simulate
    values, calendar = simulate(rng, length + reach, frequency)
    values = values / (np.nanmax(np.abs(values)) or 1)

    usual = rng.integers(1, calendar.horizon + 1, length)
    any_distance = np.floor((reach + 1) ** rng.random(length))
    distances = np.where(rng.random(length) < 0.7, np.minimum(usual, reach), any_distance)
    outcome = values[np.arange(length) + distances.astype(int)] - np.float32(values[0])
    seasons = _seasons_told(rng, calendar.seasons, frequency, length)
    told = [seasons, distances]
    if shape.origins:
        # The rows with the highest draws become origins. The first few are seldom asked of.
        told.append(rng.random(length) ** (1 + 6 / np.arange(1, length + 1)))
    return Example(values[:length], np.column_stack(told), outcome)


def _seasons_told(
    rng: Generator, seasons: tuple[float, float], frequency: str, length: int
) -> Float[np.ndarray, "rows 2"]:
    """Without a calendar, a season is known only after a few periods, and may be a false one."""
    told = np.tile(np.array(seasons, float), (length, 1))
    if frequency == "plain" and chance(rng, 0.15):
        told[:, 0] = round(log_uniform(rng, 2, max(length / 3, 3)))
    if chance(rng, 0.7 if frequency in ("plain", "cyclic") else 0.06):
        told[: int(told[0, 0] * rng.uniform(1.5, 3) + 8)] = 0
        told[:, 1] *= rng.integers(2)
        told[told == 1] = 0
    return told


def _windows(
    rng: Generator,
    series: Int[np.ndarray, "*batch"],
    lengths: Int[np.ndarray, "*batch"],
    width: int,
) -> Spans:
    start = ((lengths - width) * rng.random(series.shape) ** 0.6).astype(int)
    start = np.where(rng.random(series.shape) < 0.08, 0, start)
    scored = np.where(start > 0, start + SETTLING_ROWS, 0)
    return Spans(*(x.astype(np.int32) for x in (series, start, scored, start + width, lengths)))
