"""What simulated series are built from: random processes, seasons and calendars.

Most of the processes have a spread of about 1.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float64
from numpy.random import Generator

Values = Float64[np.ndarray, " time"]
T = TypeVar("T")
DAYS_A_YEAR = 365.25


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def chance(rng: Generator, probability: float) -> bool:
    return rng.random() < probability


def choose(rng: Generator, shares: Mapping[T, float]) -> T:
    """A key, with a chance in proportion to its value."""
    edges = np.cumsum(list(shares.values()))
    return list(shares)[int(np.searchsorted(edges, rng.random() * edges[-1], side="right"))]


def recur(inputs: np.ndarray, *feedback: float) -> np.ndarray:
    """`y[t] = inputs[t] + feedback[0] * y[t-1] + ...`, along the first axis."""
    from scipy.signal import lfilter  # slow to import, and only pretraining needs it

    return lfilter([1.0], [1.0, *(-weight for weight in feedback)], inputs, axis=0)


def shocks(rng: Generator, length: int) -> Values:
    """Independent noise, perhaps with heavy tails, a skew, or a spread that changes."""
    noise = rng.standard_normal(length)
    if chance(rng, 0.55):
        noise = 0.85 * rng.standard_t(log_uniform(rng, 2.5, 12), length)
    if chance(rng, 0.15):
        skew = rng.uniform(-0.4, 0.4)
        noise += skew * (np.abs(noise) - 0.8)
    if chance(rng, 0.4):
        noise *= np.exp(rng.uniform(0.1, 0.7) * wander(rng, length, log_uniform(rng, 5, 300)))
    return noise


def wander(rng: Generator, length: int, steps: float, noise: Values | None = None) -> Values:
    """An autoregression that forgets over about `steps` steps."""
    kept = math.exp(-1 / steps)
    inputs = (rng.standard_normal(length) if noise is None else noise) * math.sqrt(1 - kept**2)
    inputs[0] = rng.standard_normal()
    return recur(inputs, kept)


def glide_slowly(rng: Generator, length: int, steps: float) -> Values:
    """Like `wander`, but half the time smooth, so that its direction lasts too."""
    if chance(rng, 0.5):
        return wander(rng, length, steps)
    return wander(rng, length, steps / 3, wander(rng, length, steps / 2)) / math.sqrt(steps / 2 + 1)


def swing(rng: Generator, length: int, period: float, turns: float) -> Values:
    """A cycle that loses its phase over about `turns` of its periods."""
    radius, lead_in = math.exp(-1 / (period * turns)), int(min(period * turns, 400))
    first, second = 2 * radius * math.cos(2 * math.pi / period), -(radius**2)
    variance = (1 - second) / ((1 + second) * ((1 - second) ** 2 - first**2))
    return recur(rng.standard_normal(length + lead_in), first, second)[lead_in:] / variance**0.5


def power_law(rng: Generator, length: int, exponent: float) -> Values:
    """Noise whose power falls with frequency to `exponent`. Its changes have a spread of 1."""
    frequencies = np.arange(1, length + 2)
    spectrum = np.fft.rfft(rng.standard_normal(2 * length)) * frequencies ** (-exponent / 2)
    noise = np.fft.irfft(spectrum)
    return (noise[:length] - noise.mean()) / np.diff(noise).std()


def jumps(rng: Generator, length: int, every: float) -> Values:
    """Zero, but for a heavy-tailed value once in `every` steps on average."""
    return np.where(rng.random(length) < 1 / every, rng.standard_t(4, length), 0)


def regimes(rng: Generator, length: int, every: float) -> Values:
    """A value that is drawn anew once in `every` steps on average."""
    number = np.cumsum(rng.random(length) < 1 / every)
    return rng.standard_normal(number[-1] + 1)[number]


def spells(rng: Generator, length: int, every: float, lasting: float) -> Bool[np.ndarray, " time"]:
    """True for runs of about `lasting` steps, which start once in `every` steps."""
    inside = np.zeros(length, bool)
    for start in rng.integers(length, size=rng.poisson(length / every)):
        inside[start : start + 1 + int(rng.exponential(lasting))] = True
    return inside


def standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() + 1e-9)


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


class Calendar(NamedTuple):
    """
    Attributes:
        seasons: the steps in the two shortest cycles, as a network is told them.
        year: the steps in a year.
        horizon: how far ahead such series are commonly forecast.
    """

    seasons: tuple[float, float]
    year: float
    horizon: int

    @property
    def day(self) -> float:
        return self.year / DAYS_A_YEAR


FIXED = {
    "yearly": Calendar((1, 0), 1, 7),
    "quarterly": Calendar((4, 0), 4, 10),
    "monthly": Calendar((12, 0), 12, 20),
    "weekly": Calendar((DAYS_A_YEAR / 7, 0), DAYS_A_YEAR / 7, 20),
    "business": Calendar((5, DAYS_A_YEAR * 5 / 7), DAYS_A_YEAR * 5 / 7, 30),
    "daily": Calendar((7, DAYS_A_YEAR), DAYS_A_YEAR, 48),
    "hourly": Calendar((24, 168), 24 * DAYS_A_YEAR, 60),
}


def draw_calendar(rng: Generator, name: str, length: int) -> Calendar:
    """One of FIXED, or `minutes`; or `nested`, `cyclic` or `plain`, with no dates."""
    if name in FIXED:
        return FIXED[name]
    if name == "minutes":
        day = int(rng.choice([48, 48, 48, 96, 96, 144, 144, 288, 288, 288, 720, 1440, 1440]))
        horizon = min(day * rng.choice([0.25, 1, 2]), rng.choice([36, 100, 300]))
        return Calendar((day, 7 * day), day * DAYS_A_YEAR, max(int(horizon), 24))
    if name == "nested":  # as hours within a year, or days within a rota
        first = round(log_uniform(rng, 3, 30))
        second = min(first * log_uniform(rng, 2, 120), max(length / 3, 2 * first))
        second = first * round(second / first) if chance(rng, 0.5) else second
        return Calendar((first, second), second, int(second))
    year = log_uniform(rng, 1, 400)
    if name == "plain":
        return Calendar((0, 0), year, 24)
    period = log_uniform(rng, 2, min(400, length / 3))
    if period < 4 or chance(rng, 0.6):
        period = round(period)
    return Calendar((period, 0), period, int(max(min(period * 1.5, 128), 12)))
