"""Simulated series of many kinds and paces, from which networks are pretrained."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from wavets.datasets.simulator import kinds, parts
from wavets.datasets.simulator.parts import Calendar, Values, chance, choose, log_uniform, season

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
    "minutes": (2, 66, 7, 4, 1, 16, 3, 1),
    "nested": (25, 35, 6, 2, 1, 7, 24, 0),
    "cyclic": (25, 35, 6, 2, 1, 7, 24, 0),
    "plain": (22, 2, 7, 12, 5, 42, 5, 5),
}
OPERATIONS = (
    *(kinds.shop, kinds.demand, kinds.appliances, kinds.body),
    *(kinds.concentration, kinds.compound),
)
# The percent of series that are drawn from each of OPERATIONS. The rest are of KINDS.
OPERATION_SHARES = {
    "yearly": (0, 0, 0, 0, 0, 4),
    "quarterly": (0, 0, 0, 0, 0, 4),
    "monthly": (1, 0, 0, 0, 1, 4),
    "weekly": (14, 0, 0, 0, 5, 3),
    "business": (8, 0, 0, 0, 4, 2),
    "daily": (20, 0, 2, 1, 9, 2),
    "hourly": (0, 30, 10, 4, 13, 0),
    "minutes": (0, 23, 24, 23, 12, 0),
    "nested": (0, 0, 0, 0, 5, 0),
    "cyclic": (0, 0, 5, 2, 2, 5),
    "plain": (0, 0, 10, 14, 4, 5),
}


class Simulated(NamedTuple):
    values: Values  # NaN where missing
    calendar: Calendar


def simulate(rng: Generator, length: int, pace: str) -> Simulated:
    """One series of a random kind, which may begin late or stop.

    Args:
        rng: the source of all its randomness.
        length: its rows, 8 or more.
        pace: a key of SHARES, such as `monthly`.
    """
    calendar, own = parts.draw_calendar(rng, pace, length), OPERATION_SHARES[pace]
    rest = np.array(SHARES[pace]) * (1 - sum(own) / 100)
    kind = choose(rng, dict(zip(OPERATIONS + KINDS, (*own, *rest), strict=True)))
    values = kind(rng, length, calendar)
    if pace == "nested":
        slow = season(rng, length, calendar.year, rng.uniform(1.2, 4), log_uniform(rng, 0.01, 0.3))
        values = values + values.std() * log_uniform(rng, 0.3, 6) * slow
    if chance(rng, 0.03):
        values = -values
    return Simulated(_as_recorded(rng, _with_ends(rng, values)), calendar)


def _with_ends(rng: Generator, values: Values) -> Values:
    """A shop may close or a sensor stick, for long or for good. The first rows may be off."""
    time = np.arange(len(values))
    if chance(rng, 0.05 if len(values) > 150 else 0.012):
        stop = int(len(values) * rng.uniform(0.2, 0.95))
        lasting = np.inf if chance(rng, 0.6) else log_uniform(rng, 5, 200)
        is_stopped = (time >= stop) & (time < stop + lasting)
        values = np.where(is_stopped, 0 if chance(rng, 0.7) else values[stop], values)
    if chance(rng, 0.02):
        wrong = values[0] + rng.normal() * 30 * np.abs(np.diff(values)).mean()
        values = np.where(time < log_uniform(rng, 0.3, 12), rng.choice([0, wrong]), values)
    return values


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
