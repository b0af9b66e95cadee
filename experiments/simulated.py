"""Simulated series that know where they are anomalous, and steady ones that look it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from wavets.datasets.simulator import parts
from wavets.datasets.simulator.changes import FEWEST_TURNS, white
from wavets.datasets.simulator.parts import Values, chance, log_uniform

KINDS = ("spike", "dip", "flat stretch", "missed cycle", "odd shape", "burst of noise")
# Each series has one anomaly in each stretch of this many rows, but for the first.
SPACING = 500


class Anomalous(NamedTuple):
    values: Values
    spans: list[range]  # the rows of each anomaly


def simulate_anomalies(rng: Generator, length: int, kind: str) -> Anomalous:
    """A season with noise, and perhaps a trend, in which one of KINDS happens several times."""
    period = round(log_uniform(rng, 12, 100))
    has_season = kind in ("missed cycle", "odd shape") or chance(rng, 0.6)
    cycle = parts.season(rng, length, period, rng.uniform(1, 3), drift=0)
    cycle *= has_season * log_uniform(rng, 2, 10)
    noise = rng.standard_t(log_uniform(rng, 5, 50), length)
    if chance(rng, 0.5):
        noise = parts.wander(rng, length, log_uniform(rng, 0.5, 5), noise)
    trend = chance(rng, 0.3) * rng.normal(0, 0.02) * np.arange(length)

    values, spans = trend + cycle + noise, []
    for start in range(SPACING, length - SPACING + 1, SPACING):
        first = start + int(rng.integers(SPACING // 2))
        rows = {"spike": 1, "dip": int(rng.integers(3, 20))}.get(kind, max(period, 24))
        own = slice(first, first + rows)
        values[own] = {
            "spike": values[own] + rng.choice([-1, 1]) * log_uniform(rng, 6, 15),
            "dip": values[own] - log_uniform(rng, 4, 10),
            "flat stretch": values[first - 1],
            "missed cycle": (trend + noise)[own] + cycle[first],
            "odd shape": (trend + noise + np.roll(cycle, period // 3))[own],
            "burst of noise": values[own] + log_uniform(rng, 2, 4) * rng.standard_normal(rows),
        }[kind]
        spans.append(range(first, first + rows))
    return Anomalous(values, spans)


def constant(rng: Generator, length: int) -> Values:
    return np.full(length, rng.normal())


def rounded(rng: Generator, length: int) -> Values:
    return np.round(rng.uniform(-0.3, 0.3) + log_uniform(rng, 0.15, 0.6) * white(rng, length))


def rare_counts(rng: Generator, length: int) -> Values:
    return rng.poisson(log_uniform(rng, 0.005, 0.3), length).astype(float)


def sharp_season(rng: Generator, length: int, noise: float) -> Values:
    """A sawtooth, a switch that is on for part of each cycle, or one spike a cycle."""
    period = min(round(log_uniform(rng, 6, 100)), length // FEWEST_TURNS)
    phase = (np.arange(length) + rng.integers(period)) % period / period
    cycle = (phase, phase < rng.uniform(0.2, 0.6), phase == 0)[rng.integers(3)]
    return cycle + noise * rng.uniform(0.2, 1) * white(rng, length)


# These hold a value and then jump, as a change or an anomaly does, and yet they are steady.
ABRUPT: dict[str, Callable[[Generator, int], Values]] = {
    "constant": constant,
    "rounded sensor": rounded,
    "rare counts": rare_counts,
    "sharp season": functools.partial(sharp_season, noise=0),
    "sharp season, noisy": functools.partial(sharp_season, noise=0.15),
}
