"""Named processes that never change, on which the rate of false alarms is set and checked."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from wavets.datasets.simulator import parts, seasons
from wavets.datasets.simulator.parts import Values, log_uniform

# A cycle with fewer turns than this cannot be told from changes.
FEWEST_TURNS = 4


def white(rng: Generator, length: int) -> Values:
    return rng.standard_normal(length)


def autocorrelated(rng: Generator, length: int, memory: float) -> Values:
    return parts.wander(rng, length, -1 / np.log(memory))


def seasonal(rng: Generator, length: int, shortest: float, longest: float) -> Values:
    period = min(round(log_uniform(rng, shortest, longest)), length // FEWEST_TURNS)
    cycle = seasons.season(rng, length, period, rng.uniform(1, 4), drift=0)
    return log_uniform(rng, 0.7, 10) * cycle + white(rng, length)


def heavy_tailed(rng: Generator, length: int, freedom: float) -> Values:
    return rng.standard_t(freedom, length)


def counts(rng: Generator, length: int) -> Values:
    return rng.poisson(log_uniform(rng, 0.3, 10), length).astype(float)


def trending(rng: Generator, length: int) -> Values:
    return log_uniform(rng, 0.001, 0.1) * np.arange(length) + white(rng, length)


STEADY: dict[str, Callable[[Generator, int], Values]] = {
    "white": white,
    "autocorrelated, 0.6": functools.partial(autocorrelated, memory=0.6),
    "autocorrelated, 0.9": functools.partial(autocorrelated, memory=0.9),
    "autocorrelated, 0.95": functools.partial(autocorrelated, memory=0.95),
    "season of 4 to 30": functools.partial(seasonal, shortest=4, longest=30),
    "season of 30 to 100": functools.partial(seasonal, shortest=30, longest=100),
    "Student's t, 3": functools.partial(heavy_tailed, freedom=3),
    "counts": counts,
    "trend": trending,
}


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
