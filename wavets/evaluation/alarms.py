"""Alarms: how many false ones a user allows, how they follow from class probabilities, and how
well they match the true changes."""

import itertools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from wavets.errors import WavetsError, warn
from wavets.tables.table import Table

THRESHOLDS = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997)
PERSISTENCES = (1, 2, 4, 8, 12, 16, 24, 32, 64, 128)
# A rule's false alarms count as this many standard errors more, by their scatter over stretches.
STANDARD_ERRORS, STRETCHES = 1.5, 10
DEFAULT_PERIOD_STEPS = 1000
EVENT_SCORES = (
    "changes",
    "detected",
    "false_alarms",
    "false_alarm_rate",
    "event_f1",
    "delay_steps",
    "delay_time",
)
Regimes = Int[np.ndarray, " rows"]


class RateCurve(NamedTuple):
    """The false alarms a row that were measured at each of some rising thresholds.

    Past the last, the rate is taken to fall by `decay` powers of e for each unit more.
    """

    thresholds: Float[np.ndarray, " thresholds"]
    rates: Float[np.ndarray, " thresholds"]
    decay: float

    def threshold_for(self, rate: float) -> float:
        """The lowest threshold that gives at most `rate` alarms a row."""
        beyond = max(np.log(self.rates[-1] / rate) / self.decay, 0)
        return float(np.interp(-np.log(rate), -np.log(self.rates), self.thresholds) + beyond)


def false_alarm_rate(false_alarms: Any, per: Any) -> float:
    """The alarms a row that a user's `false_alarms` and `per` allow. Either may be None."""
    allowed = _positive("false_alarms", false_alarms, 1)
    return allowed / _positive("per, a number of rows,", per, DEFAULT_PERIOD_STEPS)


def _positive(name: str, value: Any, default: float) -> float:
    if value is None:
        return default
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 0 < value < math.inf:
        raise WavetsError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


class AlarmRule(NamedTuple):
    """The regime changes once another class has held `threshold` for `persistence` steps."""

    threshold: float = 0.5
    persistence: int = 1

    def regimes(
        self, probabilities: Float[np.ndarray, "rows classes"], position: Int[np.ndarray, " rows"]
    ) -> Regimes:
        """The regime at each row, or -1 until the first has been established."""
        rows = np.arange(len(position))
        sure = np.where(
            probabilities.max(axis=1) >= self.threshold, probabilities.argmax(axis=1), -1
        )
        begins = (position == 0) | (sure != np.roll(sure, 1))
        run = rows - np.maximum.accumulate(np.where(begins, rows, 0)) + 1
        return _held(np.where(run >= self.persistence, sure, -1), position)

    def step(
        self, state: tuple[int, int, int], probabilities: Float[np.ndarray, " classes"]
    ) -> tuple[int, int, int]:
        """`regimes` for one row. The state is the likely class, its run so far, and the regime."""
        sure = int(probabilities.argmax()) if probabilities.max() >= self.threshold else -1
        was_sure, run, regime = state
        run = min(run + 1, self.persistence) if sure == was_sure else 1
        if sure >= 0 and run >= self.persistence:
            regime = sure
        return sure, run, regime


class Events(NamedTuple):
    changes: int
    pairs: list[tuple[int, int]]  # the row of a change, and of its alarm
    false: Int[np.ndarray, " alarms"]

    @property
    def f1(self) -> float:
        return 2 * len(self.pairs) / max(self.changes + len(self.pairs) + len(self.false), 1)


def change_rows(
    regimes: Regimes, position: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " changes"]:
    before = np.roll(regimes, 1)
    return np.flatnonzero((position > 0) & (regimes != before) & (before >= 0))


def true_regimes(table: Table) -> Regimes:
    """An unlabelled row stays in the regime before it."""
    return _held(table.class_codes, table.position)


def score_events(
    table: Table, detected: Regimes, scored: np.ndarray, tolerance: int, per: str | float | None
) -> dict[str, float]:
    """An alarm is true if it is the first for a change, and comes while the new regime lasts.

    It may be up to `tolerance` steps early. Only changes and alarms in `scored` rows count.
    """
    events, clock = (
        _events(table, true_regimes(table), detected, scored, tolerance),
        table.schema.clock,
    )
    pairs = events.pairs
    scores = {
        "changes": events.changes,
        "detected": len(pairs),
        "false_alarms": len(events.false),
        "false_alarm_rate": len(events.false) / _periods(table, scored, per),
    }
    if events.changes:
        scores["event_f1"] = events.f1
    if pairs:
        change, alarm = np.array(pairs).T
        elapsed = np.cumsum(table.elapsed) * clock.step
        scores["delay_steps"] = float(np.median(alarm - change))
        if clock.unit in ("numbers", "nanoseconds"):
            delay = np.median(elapsed[alarm] - elapsed[change])
            scores["delay_time"] = float(delay if clock.unit == "numbers" else delay / 1e9)
    return scores


def choose_rule(
    table: Table,
    probabilities: Float[np.ndarray, "rows classes"],
    scored: np.ndarray,
    false_alarms: float,
    per: str | float | None,
    tolerance: int,
) -> AlarmRule:
    """The rule with the best event F1, and then the least delay, within the false-alarm rate.

    The `scored` rows are the validation rows. They are few, so a rule has to keep the rate with a
    margin, and on the other rows too: what a rule does even to those, it will do to new ones.
    """
    truth = true_regimes(table)
    if not scored[change_rows(truth, table.position)].any():
        warn(
            "The validation rows hold no change of regime, so the alarm rule is not calibrated: "
            "it follows the likeliest class. Raise data.validation_share."
        )
        return AlarmRule()

    parts = [(rows, _periods(table, rows, per)) for rows in (scored, ~scored) if rows.any()]

    def rank(rule: AlarmRule) -> tuple[float, ...]:
        detected, rates, events = rule.regimes(probabilities, table.position), [], []
        for rows, periods in parts:
            events.append(_events(table, truth, detected, rows, tolerance))
            rates.append(_cautious_count(events[-1].false, rows) / periods)
        delays = [float(alarm - change) for change, alarm in events[0].pairs] or [np.inf]
        f1 = float(np.mean([each.f1 for each in events]))
        return max(max(rates) - false_alarms, 0), -f1, float(np.median(delays))

    rules = [AlarmRule(*pair) for pair in itertools.product(THRESHOLDS, PERSISTENCES)]
    best = min(rules, key=rank)
    excess, minus_f1, _ = rank(best)
    if excess > 0 or minus_f1 == 0:
        warn(
            f"No alarm rule finds changes within {false_alarms:g} false alarms per "
            f"{period_name(per)}."
        )
    return best


def _events(
    table: Table, truth: Regimes, detected: Regimes, scored: np.ndarray, tolerance: int
) -> Events:
    changes, alarms = change_rows(truth, table.position), change_rows(detected, table.position)
    alarms = alarms[scored[alarms] & (truth[alarms] >= 0)]
    ends = np.minimum(np.append(changes[1:], len(truth)), table.last_row[table.series[changes]] + 1)
    unmatched, pairs = set(alarms), []
    for change, end in zip(changes[scored[changes]], ends[scored[changes]], strict=True):
        earliest = max(change - tolerance, table.first_row[table.series[change]])
        for alarm in alarms[np.searchsorted(alarms, earliest) : np.searchsorted(alarms, end)]:
            if alarm in unmatched and detected[alarm] == truth[change]:
                unmatched.remove(alarm)
                pairs.append((change, alarm))
                break
    return Events(int(scored[changes].sum()), pairs, np.array(sorted(unmatched), int))


def _cautious_count(alarms: Int[np.ndarray, " alarms"], scored: np.ndarray) -> float:
    """How many there are, plus a margin. Alarms come in bursts, so their scatter sets it."""
    rows = np.flatnonzero(scored)
    stretch = np.searchsorted(rows, alarms) * STRETCHES // len(rows)
    variance = STRETCHES * np.bincount(stretch, minlength=STRETCHES).var(ddof=1)
    return len(alarms) + STANDARD_ERRORS * float(np.sqrt(max(variance, len(alarms))))


def period_name(per: str | float | None) -> str:
    if per is None:
        return f"{DEFAULT_PERIOD_STEPS} steps"
    return per if isinstance(per, str) else f"{per:g} units of time"


def _periods(table: Table, scored: np.ndarray, per: str | float | None) -> float:
    """How many periods `per` the scored rows last."""
    if per is None:
        return scored.sum() / DEFAULT_PERIOD_STEPS
    steps = _period_steps(table, per)
    if not steps > 0:
        raise WavetsError(
            f"alarm.per is {per!r}. It must be a duration such as '1h' where the times are time "
            "stamps, and a positive number where they are numbers."
        )
    return max(table.elapsed[scored].sum() / steps, 1e-12)


def _period_steps(table: Table, per: str | float) -> float:
    """The clock's steps in the period `per`, or NaN if that is no length of time on this clock."""
    clock = table.schema.clock
    if clock.unit == "numbers":
        return np.nan if isinstance(per, str) else per / clock.step
    if not isinstance(per, str):  # it counts in the last digits of dates such as 20240131
        is_numbered = table.times.dtype.kind in "iuf"
        usual = np.diff(table.times)[table.position[1:] > 0] if is_numbered else []
        return per / np.median(usual) if len(usual) else np.nan
    try:
        return pd.Timedelta(per) / pd.Timedelta(days=1) / clock.days
    except ValueError:
        return np.nan


def _held(values: Regimes, position: Int[np.ndarray, " rows"]) -> Regimes:
    """Each -1 replaced by the last other value of its series."""
    rows = np.arange(len(values))
    return values[np.maximum.accumulate(np.where((values >= 0) | (position == 0), rows, 0))]
