"""Simulated seasons: shapes that repeat and evolve, working weeks, and holidays."""

import math

import numpy as np
from jaxtyping import Float64
from numpy.random import Generator

from wavets.datasets.simulator.parts import (
    Values,
    chance,
    glide_slowly,
    log_uniform,
    recur,
    standardized,
)

DAYS_A_YEAR = 365.25


def shapes(
    rng: Generator, count: int, bins: int, decay: float
) -> Float64[np.ndarray, "count bins"]:
    """Random periodic curves, whose harmonics fall off to the power `decay`."""
    weights = np.append(0, np.arange(1, bins // 2 + 1) ** -decay)
    curves = np.fft.irfft(np.fft.rfft(rng.standard_normal((count, bins))) * weights[None], bins)
    return curves / math.sqrt(2 * np.sum(weights**2) / bins)


def profile(rng: Generator, bins: int, decay: float) -> Float64[np.ndarray, " bins"]:
    """One turn of a season: a curve, perhaps with sharp peaks, a plateau or a single spike."""
    curve, style = shapes(rng, 1, bins, decay)[0], rng.random()
    if style < 0.15:
        curve = np.exp(standardized(curve) * rng.uniform(0.5, 1.3))
    elif style < 0.3:
        curve = np.tanh(standardized(curve) * rng.uniform(1, 4) + rng.normal(0, 0.7))
    elif style < 0.45 and decay < 1.5:
        places = rng.integers(bins, size=rng.integers(1, 4))
        curve[places] += rng.normal(1, 3, len(places))
    return standardized(curve)


def season(rng: Generator, length: int, period: float, decay: float, drift: float) -> Values:
    """A profile, repeated. Its shape changes by about `drift` of its size over many turns."""
    bins = max(round(period), 2)
    position = (np.arange(length) + rng.integers(bins) + 0.5) / period
    turns, kept = int(position[-1]) + 2, math.exp(-1 / log_uniform(rng, 1, 40))
    changes = shapes(rng, turns, bins, decay * rng.uniform(0.3, 1))
    changes[1:] *= math.sqrt(1 - kept**2)
    changes = recur(changes, kept)
    if chance(rng, 0.3):  # a shape that changes smoothly, as the days' does through the year
        glide = rng.uniform(0.5, 0.97)
        changes = recur(changes, glide) * (1 - glide) ** 0.5
    table = (profile(rng, bins, decay)[None] + drift * changes).ravel()
    values = np.interp(position * bins - 0.5, np.arange(len(table)), table)
    if chance(rng, 0.5):
        values *= np.exp(
            min(drift, 0.4) * glide_slowly(rng, length, period * log_uniform(rng, 1, 40))
        )
    return values


def working_week(rng: Generator, days: int) -> Float64[np.ndarray, " days"]:
    """How far each day of a week is a day of rest, from about 0 to 1."""
    rest = rng.normal(0, log_uniform(rng, 0.02, 0.3), days)
    rest[-1] += 1
    rest[-2] += rng.choice([0, rng.uniform(0.3, 1), 1])
    return np.roll(rest, rng.integers(days))


def holidays(rng: Generator, days: int, week: int) -> Float64[np.ndarray, " days"]:
    """How far each day is a holiday. Some keep their date, some their weekday, and some move."""
    year, effect = DAYS_A_YEAR * week / 7, np.zeros(days + 8)
    starts = np.arange(-1, days / year + 1) * year + rng.uniform(0, year)
    for _ in range(rng.integers(2, 11)):
        dates, rule = np.floor(starts + rng.integers(int(year))), rng.random()
        if rule < 0.35:
            dates += (rng.integers(week) - dates) % week
        elif rule < 0.47:
            dates += (-dates) % week + week * rng.integers(-2, 3, len(dates))
        dates = dates[(dates >= 0) & (dates < days)].astype(int)
        strength = rng.uniform(0.2, 1.2) * rng.lognormal(0, 0.15, len(dates))
        around = rng.normal(0, 0.25, 7) * chance(rng, 0.6)
        around[3] = 1
        effect[dates[:, None] + np.arange(7)[None]] += strength[:, None] * around[None]
    return effect[3 : days + 3]
