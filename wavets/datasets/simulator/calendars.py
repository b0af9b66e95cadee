"""The paces at which simulated series are sampled."""

from typing import NamedTuple

from numpy.random import Generator

from wavets.datasets.simulator.parts import chance, log_uniform
from wavets.datasets.simulator.seasons import DAYS_A_YEAR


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
    """One of FIXED, `intraday` or `minutes`; or `nested`, `cyclic` or `plain`, with no dates."""
    if name in FIXED:
        return FIXED[name]
    if name == "intraday":
        day = int(rng.choice([4, 6, 8, 12, 48, 48, 96, 96, 144, 288]))
        return Calendar((day, 7 * day), day * DAYS_A_YEAR, max(min(2 * day, 128), 24))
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
