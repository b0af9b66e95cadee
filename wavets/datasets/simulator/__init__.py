"""Simulated series of many kinds and paces, from which networks are pretrained."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator

from wavets.datasets.simulator import kinds, parts
from wavets.datasets.simulator.calendars import Calendar, draw_calendar
from wavets.datasets.simulator.parts import Values, chance, log_uniform

T = TypeVar("T")
KINDS = (
    *(kinds.economy, kinds.activity, kinds.counts, kinds.market),
    *(kinds.growth, kinds.signal, kinds.pattern, kinds.motif_sums),
)
# How common each of KINDS is at each pace.
SHARES = {
    "yearly": (82, 0, 3, 4, 4, 6, 1, 0),
    "quarterly": (82, 4, 4, 4, 2, 3, 1, 0),
    "monthly": (64, 5, 21, 3, 2, 3, 2, 0),
    "weekly": (52, 14, 12, 13, 4, 4, 1, 0),
    "business": (25, 30, 5, 33, 2, 4, 1, 0),
    "daily": (12, 60, 10, 6, 4, 6, 2, 0),
    "hourly": (3, 76, 7, 2, 1, 8, 3, 0),
    "intraday": (2, 66, 7, 4, 1, 16, 3, 1),
    "cyclic": (25, 35, 6, 2, 1, 7, 24, 0),
    "plain": (22, 2, 7, 12, 5, 42, 5, 5),
}


class Simulated(NamedTuple):
    values: Values  # NaN where missing
    calendar: Calendar


def simulate(rng: Generator, length: int, pace: str) -> Simulated:
    """One series of a random kind.

    Args:
        rng: the source of all its randomness.
        length: its rows, 8 or more.
        pace: a key of SHARES, such as `monthly`.
    """
    calendar = draw_calendar(rng, pace, length)
    kind = choose(rng, dict(zip(KINDS, SHARES[pace], strict=True)))
    values = kind(rng, length, calendar)
    if chance(rng, 0.03):
        values = -values
    return Simulated(_as_recorded(rng, values), calendar)


def choose(rng: Generator, shares: Mapping[T, float]) -> T:
    """A key, with a chance in proportion to its value."""
    edges = np.cumsum(list(shares.values()))
    return list(shares)[int(np.searchsorted(edges, rng.random() * edges[-1], side="right"))]


def _as_recorded(rng: Generator, values: Values) -> Values:
    """Rounded, with outages that read as zero, and with gaps."""
    length = len(values)
    if chance(rng, 0.12):
        grain = np.abs(np.diff(values)).mean() * log_uniform(rng, 0.05, 1.5) + 1e-12
        values = np.round(values / grain) * grain
    if length > 100 and chance(rng, 0.05):
        outages = parts.spells(rng, length, log_uniform(rng, 40, 500), log_uniform(rng, 0.3, 4))
        values = np.where(outages, 0, values)
    if chance(rng, 0.12):
        missing = rng.random(length) < log_uniform(rng, 0.005, 0.4)
        missing |= parts.spells(rng, length, log_uniform(rng, 60, 1000), log_uniform(rng, 1, 20))
        missing[0] = False
        values = np.where(missing, np.nan, values)
    return values
