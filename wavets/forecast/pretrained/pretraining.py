"""Pretraining: the simulated series in batches of three shapes, and the loss."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from ml_collections import ConfigDict
from numpy.random import Generator

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.datasets import simulator
from wavets.datasets.simulator.parts import chance, log_uniform
from wavets.errors import WavetsError, require_choice
from wavets.forecast.pretrained.network import PretrainedNetwork, broadcasting
from wavets.forecast.pretrained.settings import (
    NO_FLOOR,
    QUANTILES,
    Settings,
    interval_width,
    is_zero,
)
from wavets.networks import Network, Output, Training
from wavets.training.batches import Corpus, Example, Spans, slotted_corpus
from wavets.training.feeder import Simulation
from wavets.training.steps import Objective, Problem, Tally, Truth

VALIDATION_BATCHES = 6
# The cells that the network can hold. Their only setting is their size.
CELLS = ("wrnn", "gru", "lstm")
# The tails' pinball losses are small, so they count for more; the median is the forecast itself.
QUANTILE_WEIGHTS = (2, 1.5, 1, 1, 1, 1, 2, 1, 1, 1, 1, 1.5, 2)
# Simulated series are scaled to at most 1, so float32 cannot resolve errors below this.
SMALLEST_ERROR = 1e-6
# A loss counts ever less beyond this many times the usual one.
WILD_LOSS = 100.0
# Of the rows before a window, the scales are measured on the last few hundred. The cell reads none,
# so it gets some rows of the window to settle.
MEASURED_ROWS, SETTLING_ROWS = 448, 40
# A window that starts inside its series is scored from this row on.
UNSCORED_ROWS = 16


class Shape(NamedTuple):
    window: int  # the rows that the cell reads
    lead: int  # the most rows before a window, in which seasons are looked up
    origins: int  # from how many rows of a window the head forecasts
    share: float = 1  # of the windows in a batch
    reuse: int = 1  # how many windows each series serves, since long ones cost most to simulate

    def windows(self, batch_size: int) -> int:
        return max(round(self.share * batch_size), 1)


# The curriculum: each shape, and how common each calendar is among its series.
CURRICULUM: dict[Shape, dict[str, float]] = {
    Shape(48, 0, origins=16, share=0.4): (
        {"yearly": 38, "quarterly": 27, "monthly": 18, "daily": 4, "plain": 7, "cyclic": 6}
    ),
    Shape(128, 0, origins=24, share=0.28): (
        {"monthly": 58, "quarterly": 7, "yearly": 3, "weekly": 6, "daily": 7, "business": 1}
        | {"hourly": 2, "plain": 9, "cyclic": 7}
    ),
    Shape(144, 4096, origins=28, share=0.32, reuse=4): (
        {"weekly": 13, "daily": 26, "business": 2, "hourly": 25, "minutes": 20, "monthly": 2}
        | {"plain": 5, "cyclic": 4, "nested": 3}
    ),
}
# A weekly or monthly series is seldom longer than this.
LONGEST = {"weekly": 1600, "monthly": 600, "plain": 1200, "hourly": 3000}


def simulate_round(batch_size: int, rng: Generator, steps: int) -> tuple[Corpus, tuple[Spans, ...]]:
    """New series, and for each shape their windows for `steps` batches."""
    examples: list[Example] = []
    slots: list[int] = []
    windows = []
    for shape, frequencies in CURRICULUM.items():
        wanted = (steps, shape.windows(batch_size))
        count = -(-steps * wanted[1] // shape.reuse)
        own = [_example(rng, shape, simulator.choose(rng, frequencies)) for _ in range(count)]
        chosen = np.resize(np.arange(count), wanted)
        lengths = np.array([len(example.values) for example in own])[chosen]
        start = ((lengths - shape.window) * rng.random(wanted) ** 0.6).astype(int)
        start = np.where(rng.random(wanted) < 0.08, 0, start)
        scored = np.where(start > 0, start + UNSCORED_ROWS, 0)
        spans = (len(examples) + chosen, start, scored, start + shape.window, lengths)
        windows.append(Spans(*(x.astype(np.int32) for x in spans)))
        examples += own
        slots += [shape.lead + shape.window] * count
    return slotted_corpus(examples, np.array(slots)), tuple(windows)


def _example(rng: Generator, shape: Shape, frequency: str) -> Example:
    """At each row it is told the two seasons and a distance, and asked for the value there."""
    length = shape.window
    if shape.lead:
        longest = min(shape.lead + shape.window, LONGEST.get(frequency, np.inf))
        length = int(rng.uniform(shape.window**0.5, longest**0.5) ** 2)
    reach = 3 * length // 4 if not shape.lead else int(log_uniform(rng, 100, 1000))
    values, calendar = simulator.simulate(rng, length + reach, frequency)
    values = values / (np.nanmax(np.abs(values)) or 1)

    usual = rng.integers(1, calendar.horizon + 1, length)
    any_distance = np.floor((reach + 1) ** rng.random(length))
    distances = np.where(rng.random(length) < 0.7, np.minimum(usual, reach), any_distance)
    outcome = values[np.arange(length) + distances.astype(int)] - np.float32(values[0])
    seasons = _seasons_told(rng, calendar.seasons, frequency, length)
    # The rows with the highest draws become origins. The first few are seldom asked of.
    draws = rng.random(length) ** (1 + 6 / np.arange(1, length + 1))
    return Example(values[:length], np.column_stack([seasons, distances, draws]), outcome)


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


class Sampled(NamedTuple):
    """Forecasts of the one target from some steps of each window, each at one distance."""

    steps: Int[Array, "batch origins"]
    quantiles: Float[Array, "batch origins quantiles"]
    floor: Float[Array, "batch origins 1"]
    unit: Float[Array, "batch origins"]


@dataclasses.dataclass(frozen=True)
class SampledNetwork(Network):
    """A pretrained network in training. Neighbouring rows teach much the same, so the head runs
    only at those with the highest draws. Each row's `known` has two seasons, a distance and a draw.
    """

    network: PretrainedNetwork  # its `seasons` are the longest
    shape: Shape

    @property
    def lead(self) -> int:
        return self.shape.lead

    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        return self.network.init(key, batch)

    @broadcasting()
    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        told, is_settled = batch.known[:, :, 0], batch.valid
        state = self.network.start(params, batch)
        if lead is not None:
            state = self.network.pass_over(params, lead, state)
            settle = jax.vmap(self.network.front_end.settle, (0, 0, None))
            past = settle(state.past, told[:, 0, :2], min(MEASURED_ROWS, self.lead))
            state = state._replace(past=past)
            unread = jnp.minimum(lead.lengths, SETTLING_ROWS)[:, None]
            is_settled &= jnp.arange(told.shape[1], dtype=unread.dtype)[None] >= unread
        state, encoding = self.network.encode(params, batch, state, told[..., :2])
        _, steps = jax.lax.top_k(jnp.where(is_settled, told[..., 3], -1), self.shape.origins)
        distances = jnp.maximum(jnp.take_along_axis(told[..., 2], steps, axis=1), 1)
        forecast: Any = self.network.decode(params, encoding, steps, distances[:, None])
        sampled = Sampled(steps, forecast.quantiles[:, :, 0], forecast.floor, forecast.unit[..., 0])
        return state, Output(sampled, {})


@dataclasses.dataclass(frozen=True)
class QuantileObjective(Objective):
    """The pinball loss, over a size that does not depend on the outcome and so biases nothing."""

    field = "outcome"

    def losses(self, prediction: Sampled, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        pinball, counted = _pinball(prediction, truth)
        width = interval_width(jnp.maximum(prediction.quantiles, prediction.floor))
        size = jax.lax.stop_gradient(width / 4 + prediction.unit / 3)
        # A batch has few origins, so one wild outcome must not turn the whole step.
        losses = WILD_LOSS * jnp.log1p(pinball / (size + SMALLEST_ERROR) / WILD_LOSS)
        return (Tally.of(losses, counted & (size > SMALLEST_ERROR)),)

    def statistics(self, prediction: Sampled, batch: Sequences, truth: Truth) -> Array:
        pinball, counted = _pinball(prediction, truth)
        tamed = jnp.log1p(pinball / (prediction.unit + SMALLEST_ERROR))
        return jnp.stack(Tally.of(tamed, counted & (prediction.unit > SMALLEST_ERROR)))


def settings_of(config: ConfigDict) -> Settings:
    """The network that a config for pretraining describes."""
    model = config.model
    if model.members != 1 or model.layers > 1 or model.level:
        raise WavetsError(
            "Pretraining takes one member, a model.layers of 1 or 0, and a model.level that is "
            "unset, or 0 for no wavelets."
        )
    require_choice("cell to pretrain", model.cell, CELLS)
    cell = model.cell if model.layers else None
    return Settings(cell, model.units, 3 * model.units, model.decoder, model.level != 0)


def problem_of(config: ConfigDict) -> tuple[Problem, Simulation]:
    """What the loop takes in order to pretrain. A batch has windows of all the shapes."""
    settings, batch_size = settings_of(config), config.train.batch_size
    parts = [problem_for(settings, shape, shape.windows(batch_size)) for shape in CURRICULUM]
    problem = dataclasses.replace(parts[0], optimizer="muon", companions=tuple(parts[1:]))
    simulate = functools.partial(simulate_round, batch_size)
    # The loop's own generators have the member, 0, in second place.
    validation = simulate(np.random.default_rng([config.seed, 1]), VALIDATION_BATCHES)
    return problem, Simulation(simulate, *validation, np.ones(1, np.float32))


def problem_for(settings: Settings, shape: Shape, count: int) -> Problem:
    """For batches of `count` windows of one shape."""
    rows = shape.lead + shape.window
    # No second season fits a short window, which saves looking one up.
    longest = (float(rows), float(rows if shape.lead else 0))
    network = SampledNetwork(PretrainedNetwork(settings, longest, span=rows), shape)
    return Problem(network, QuantileObjective(), count, shape.window)


def _pinball(
    sampled: Sampled, truth: Truth
) -> tuple[Float[Array, "batch origins"], Bool[Array, "batch origins"]]:
    steps, quantiles, floor, _ = sampled
    outcome, counted = (
        jnp.take_along_axis(x, steps[..., None], axis=1)
        for x in (truth.values[:, :, 0], truth.counted)
    )
    counted &= ~jnp.isnan(outcome)
    outcome = jnp.where(counted, outcome, 0)
    # Where the outcome is zero, any quantile below zero is right, since it will be raised to it.
    is_floored = (floor > NO_FLOOR) & is_zero(outcome, floor)
    error = outcome - jnp.where(is_floored, jnp.maximum(quantiles, outcome), quantiles)
    shares, weights = jnp.array([[[QUANTILES]], [[QUANTILE_WEIGHTS]]], error.dtype)
    pinball = 2 * jnp.maximum(shares * error, (shares - 1) * error)
    return jnp.sum(weights * pinball, axis=-1) / weights.sum(), counted[..., 0]
