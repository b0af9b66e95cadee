"""Simulated series that know where they are anomalous."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from wavets.datasets.simulator import parts, seasons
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
    cycle = seasons.season(rng, length, period, rng.uniform(1, 3), drift=0)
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
