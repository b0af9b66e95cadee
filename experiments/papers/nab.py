"""The standard score of the Numenta Anomaly Benchmark (Lavin and Ahmad, 2015)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

# The benchmark's own numbers: its period of probation, and the cost of a false alarm.
IGNORED_SHARE, MOST_IGNORED_ROWS, FALSE_ALARM_COST = 0.15, 750, 0.11


class Tally(NamedTuple):
    earned: float
    windows: int
    found: int
    false_alarms: int


def tally(alarms: Sequence[int], windows: Sequence[range], rows: int) -> Tally:
    """What the sorted `alarms` of one series earn, given its sorted anomalous `windows`."""
    alarms = [row for row in alarms if row >= min(int(IGNORED_SHARE * rows), MOST_IGNORED_ROWS)]
    earned, found = 0.0, 0
    for window in windows:
        first = next((row for row in alarms if row in window), None)
        found += first is not None
        earned += (
            -1 if first is None else _credit((first - window.stop) / len(window)) / _credit(-1)
        )
    outside = [row for row in alarms if not any(row in window for window in windows)]
    for row in outside:
        passed = [window for window in windows if window.stop <= row]
        distance = (row - passed[-1][-1]) / max(len(passed[-1]) - 1, 1) if passed else math.inf
        earned += FALSE_ALARM_COST * _credit(distance)
    return Tally(earned, len(windows), found, len(outside))


def standard_score(earned: float, windows: int) -> float:
    """0 for raising no alarm, and 100 for one at the first row of each window."""
    return 100 * (earned + windows) / (2 * windows)


def _credit(position: float) -> float:
    return -1 if position > 3 else 2 / (1 + math.exp(5 * position)) - 1
