"""Alarms: how many false ones a user allows, how they follow from class probabilities, and how
well they match the true changes."""

import contextlib
import itertools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Float64, Int

from wavets.errors import WavetsError, warn
from wavets.tables.table import Table

THRESHOLDS = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997)
PERSISTENCES = (1, 2, 4, 8, 12, 16, 24, 32, 64, 128)
# A rule's false alarms count as this many standard errors more, by their scatter over stretches.
STANDARD_ERRORS, STRETCHES = 1.5, 10
DEFAULT_PERIOD_STEPS = 1000
# An alarm is lifted below this share of its threshold, so that a wavering risk raises only one.
RELEASE = 0.5
# An alarm counts as one more false one for each so many steps that it stays on with no event.
LONGEST_ALARM = 100
# An alarm that is on in over this share of the rows without an event says nothing.
MOST_IDLE = 0.5
ROUND_THRESHOLDS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.99)
POINT_COLUMNS = ["threshold", "sensitivity", "precision", "false_alarms", "lead_time"]
Regimes = Int[np.ndarray, " rows"]
Rows = Int[np.ndarray, " chosen"]
Mask = Bool[np.ndarray, " rows"]
Probabilities = Float[np.ndarray, "rows classes"]
Period = str | float | None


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
    for name, value in (("false_alarms", false_alarms), ("per, a number of rows,", per)):
        if value is not None and not (_is_number(value) and 0 < value < math.inf):
            raise WavetsError(f"{name} must be a number above 0, not {value!r}.")
    return float(false_alarms or 1) / float(per or DEFAULT_PERIOD_STEPS)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


class Events(NamedTuple):
    """The rows of the true events, of each that was caught and of its alarm, and of false ones."""

    onsets: Rows
    caught: Rows
    raised: Rows
    false: Rows

    @property
    def sensitivity(self) -> float:
        return len(self.caught) / max(len(self.onsets), 1)

    @property
    def precision(self) -> float:
        return len(self.caught) / (len(self.caught) + len(self.false) or np.nan)

    @property
    def f1(self) -> float:
        return 2 * len(self.caught) / max(len(self.onsets) + len(self.caught) + len(self.false), 1)


class AlarmRule(NamedTuple):
    """The regime changes once another class has held `threshold` for `persistence` steps.

    `quiet` is the class that is no event, for any `RiskRule` that takes its place.
    """

    threshold: float = 0.5
    persistence: int = 1
    quiet: int = 0

    def regimes(self, probabilities: Probabilities, position: Int[np.ndarray, " rows"]) -> Regimes:
        """The regime at each row, or -1 until the first has been established."""
        is_sure = probabilities.max(axis=1) >= self.threshold
        sure = np.where(is_sure, probabilities.argmax(axis=1), -1)
        run = np.arange(len(sure)) - _latest((position == 0) | (sure != np.roll(sure, 1))) + 1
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


class RiskRule(NamedTuple):
    """An alarm is on from a risk of `threshold`, until the risk falls below RELEASE of that.

    The risk is the probability of any class but `quiet`. The methods are those of `AlarmRule`.
    """

    threshold: float
    quiet: int

    def regimes(self, probabilities: Probabilities, position: Int[np.ndarray, " rows"]) -> Regimes:
        others = np.where(np.arange(probabilities.shape[1]) == self.quiet, -1, probabilities)
        is_on = self.is_on(risks_of(probabilities, self.quiet), position)
        return np.where(is_on, others.argmax(axis=1), self.quiet)

    def is_on(self, risks: Float[np.ndarray, " rows"], position: Int[np.ndarray, " rows"]) -> Mask:
        is_high = risks >= self.threshold
        return is_high[_latest(is_high | (risks < RELEASE * self.threshold) | (position == 0))]

    def step(
        self, state: tuple[int, int, int], probabilities: Float[np.ndarray, " classes"]
    ) -> tuple[int, int, int]:
        was_on = state[2] not in (-1, self.quiet)
        rule = self._replace(threshold=RELEASE * self.threshold) if was_on else self
        return -1, 0, int(rule.regimes(probabilities[None], np.zeros(1, int))[0])


Rule = AlarmRule | RiskRule


class Episodes:
    """The true events of a table, each a run of rows that are not `quiet`, to judge alarms by.

    Only the events and the alarms in a method's `scored` rows count.

    Attributes:
        truth: the regime of each row.
        periods: how many periods `per` each row lasts, from its series' first label on.
        onsets: the first row of each event.
        free: the row after the series' event before it, or else its first row.
        window: the number of the event that an alarm in each row would catch, or -1. It opens
            `tolerance` rows before the event, and closes at its end.
        is_quiet: whether a row is labelled, and in no event's window.
    """

    def __init__(self, table: Table, quiet: int, per: Period, tolerance: int) -> None:
        self.table, self.quiet, self.per, self.tolerance = table, quiet, per, tolerance
        self.truth, rows = true_regimes(table), np.arange(len(table.values))
        self.periods = (self.truth >= 0) * _row_periods(table, per)
        is_event = (self.truth >= 0) & (self.truth != quiet)
        follows_event = np.roll(is_event, 1) & (table.position > 0)
        self.onsets = np.flatnonzero(is_event & ~follows_event)
        self.free = _latest((table.position == 0) | (follows_event & ~is_event))[self.onsets]
        latest = np.searchsorted(self.onsets, rows, "right") - 1
        opens = np.append(np.maximum(self.onsets - tolerance, self.free), len(rows))
        self.window = np.select([is_event, rows >= opens[latest + 1]], [latest, latest + 1], -1)
        self.is_quiet = (self.window < 0) & (self.truth >= 0)

    def periods_in(self, scored: Mask) -> float:
        return max(float(self.periods[scored].sum()), 1e-12)

    def events(self, rule: Rule, detected: Regimes, scored: Mask) -> Events:
        """Of the regimes that `rule` has `detected`."""
        if isinstance(rule, RiskRule):
            return self._warnings((detected >= 0) & (detected != self.quiet), scored)
        return self._changes(detected, scored)

    def _changes(self, detected: Regimes, scored: Mask) -> Events:
        """An alarm is true if it is the first for a change, and comes while the new regime lasts.

        It may be up to `tolerance` steps early.
        """
        table, truth = self.table, self.truth
        changes, alarms = change_rows(truth, table.position), change_rows(detected, table.position)
        alarms = alarms[scored[alarms] & (truth[alarms] >= 0)]
        ends = np.append(changes[1:], len(truth))
        ends = np.minimum(ends, table.last_row[table.series[changes]] + 1)
        unmatched, pairs = set(alarms), []
        for change, end in zip(changes[scored[changes]], ends[scored[changes]], strict=True):
            earliest = max(change - self.tolerance, table.first_row[table.series[change]])
            for alarm in alarms[np.searchsorted(alarms, earliest) : np.searchsorted(alarms, end)]:
                if alarm in unmatched and detected[alarm] == truth[change]:
                    unmatched.remove(alarm)
                    pairs.append((change, alarm))
                    break
        caught, raised = np.array(pairs, int).reshape(-1, 2).T
        return Events(changes[scored[changes]], caught, raised, np.array(sorted(unmatched), int))

    def _warnings(self, is_on: Mask, scored: Mask) -> Events:
        """An event is caught if an alarm is on in its window. One that catches none is false."""
        raised = _latest((self.table.position == 0) | ~np.roll(is_on, 1))
        catching = np.flatnonzero(is_on & (self.window >= 0))
        numbers, firsts = np.unique(self.window[catching], return_index=True)
        caught, alarms = self.onsets[numbers], raised[catching[firsts]].clip(self.free[numbers])

        idle = np.flatnonzero(is_on & self.is_quiet)
        so_far = np.arange(len(idle)) - np.searchsorted(raised[idle], raised[idle])
        is_true = np.isin(raised[idle], raised[catching])
        false = idle[(so_far % LONGEST_ALARM == 0) & ~(is_true & (so_far == 0))]
        onsets, counts = self.onsets[scored[self.onsets]], scored[caught]
        return Events(onsets, caught[counts], alarms[counts], false[scored[false]])

    def scores(self, events: Events, scored: Mask) -> dict[str, float]:
        """Those that are defined."""
        scores = {
            "changes": len(events.onsets),
            "detected": len(events.caught),
            "false_alarms": len(events.false),
            "false_alarm_rate": len(events.false) / self.periods_in(scored),
        }
        if len(events.onsets):
            scores |= {"sensitivity": events.sensitivity, "event_f1": events.f1}
        if len(events.caught) or len(events.false):
            scores["precision"] = events.precision
        if len(events.caught):
            scores["delay_steps"] = float(np.median(events.raised - events.caught))
            unit = self.table.schema.clock.unit
            delay = time_between(self.table, events.caught, events.raised).median()
            if unit in ("numbers", "nanoseconds"):
                scores["delay_time"] = float(delay if unit == "numbers" else delay.total_seconds())
        return scores

    def operating_points(
        self, probabilities: Probabilities, rule: Rule, scored: Mask, thresholds: Any = None
    ) -> pd.DataFrame:
        """See `StepClassifier.operating_points`."""
        risks, schema = risks_of(probabilities, self.quiet), self.table.schema
        if not scored[self.onsets].any():
            raise WavetsError(
                f"The data has no event to count: no row has a {schema.label!r} other than "
                f"{schema.classes[self.quiet]!r}."
            )
        if thresholds is not None:
            given = [with_threshold(rule, x).threshold for x in np.ravel(thresholds).tolist()]
            return self.points(risks, scored, given)[POINT_COLUMNS]
        own = [rule.threshold] if isinstance(rule, RiskRule) else []
        points = self.points(risks, scored, np.union1d(self.thresholds(risks, scored), own))
        # Alarms that run together are fewer, which is no trade that anyone would make.
        rates, tells = points["false_alarms"], points["idle"] <= MOST_IDLE
        is_kept = np.where(tells, rates <= rates.where(tells).cummin(), False)
        is_kept |= ~tells & (rates >= rates.where(is_kept | ~tells, 0)[::-1].cummax()[::-1])
        is_kept |= points["threshold"].isin(own)
        return points.loc[is_kept, POINT_COLUMNS].reset_index(drop=True)

    def thresholds(self, risks: np.ndarray, scored: Mask) -> np.ndarray:
        """Round ones, and ones that crowd where the quiet rows' risks end. Each is reached."""
        quiet, eventful = risks[scored & self.is_quiet], risks[scored & (self.window >= 0)]
        found = np.quantile(np.append(eventful, risks[scored].max()), np.linspace(0, 1, 11))
        if len(quiet):
            found = np.append(found, np.quantile(quiet, 1 - np.geomspace(1, 1 / len(quiet), 50)))
        places = 10 ** (2 - np.floor(np.log10(np.minimum(found, 1 - found).clip(1e-9))))
        round_ones = [x for x in ROUND_THRESHOLDS if found.min() < x < found.max()]
        return np.union1d(np.floor(found * places) / places, round_ones)

    def points(self, risks: np.ndarray, scored: Mask, thresholds: Any) -> pd.DataFrame:
        """POINT_COLUMNS, and the shares of the `idle` and of the `warned` rows under alarm."""
        periods, points = self.periods_in(scored), []
        parts = scored & self.is_quiet, scored & (self.window >= 0)
        for threshold in thresholds:
            is_on = RiskRule(threshold, self.quiet).is_on(risks, self.table.position)
            events = self._warnings(is_on, scored)
            shares = [(is_on & rows).sum() / max(rows.sum(), 1) for rows in parts]
            lead = time_between(self.table, events.raised, events.caught).median()
            rate = len(events.false) / periods
            points.append((threshold, events.sensitivity, events.precision, rate, lead, *shares))
        return pd.DataFrame(points, columns=[*POINT_COLUMNS, "idle", "warned"])


def with_threshold(rule: Rule, threshold: Any) -> Rule:
    """`rule`, or one that raises its alarms at the risk that a user gave."""
    if threshold is None:
        return rule
    if not _is_number(threshold) or not 0 <= threshold <= 1:
        raise WavetsError(f"threshold must be a risk from 0 to 1, not {threshold!r}.")
    return RiskRule(float(threshold), rule.quiet)


def risks_of(probabilities: Probabilities, quiet: int) -> Float64[np.ndarray, " rows"]:
    return np.delete(probabilities, quiet, axis=1).sum(axis=1, dtype=np.float64)


def quiet_class(table: Table) -> int:
    """0 or False. Of other classes, the one in which most series begin or, of a few, most rows."""
    classes, rows = table.schema.classes, np.flatnonzero(table.is_labelled)
    if classes == (0, 1):
        return 0
    firsts = rows[np.unique(table.series[rows], return_index=True)[1]]
    starts, counts = (np.bincount(table.class_codes[x], None, len(classes)) for x in (firsts, rows))
    return int(np.argmax(starts + 5 * counts / len(rows)))


def change_rows(regimes: Regimes, position: Int[np.ndarray, " rows"]) -> Rows:
    before = np.where(position > 0, np.roll(regimes, 1), -1)
    return np.flatnonzero((regimes != before) & (before >= 0) & (regimes >= 0))


def moves(table: Table, rule: Rule, regimes: Regimes) -> pd.DataFrame:
    """The classes `from` and `to` which the rule's `regimes` change, indexed by the table's row."""
    first = rule.quiet if isinstance(rule, RiskRule) else -1  # which may be left in the first row
    before = np.where(table.position > 0, np.roll(regimes, 1), first)
    rows = np.flatnonzero((regimes != before) & (before >= 0) & (regimes >= 0))
    names = pd.Index(table.schema.classes)
    return pd.DataFrame({"from": names[before[rows]], "to": names[regimes[rows]]}, rows)


def true_regimes(table: Table) -> Regimes:
    """An unlabelled row stays in the regime before it."""
    return _held(table.class_codes, table.position)


def time_between(table: Table, starts: Any, ends: Any) -> pd.Series:
    """From each row to the other, or NaN: in the data's own unit, or for time stamps Timedeltas."""
    clock, steps = table.schema.clock, pd.Series(np.cumsum(table.elapsed))
    between = pd.Series(ends).map(steps) - pd.Series(starts).map(steps)
    if clock.unit == "numbers":
        return between * clock.step
    return pd.to_timedelta(between * clock.days, "D").dt.round("us")


def choose_rule(
    table: Table,
    probabilities: Probabilities,
    validates: Mask,
    is_warning: bool,
    false_alarms: float,
    per: Period,
    tolerance: int,
) -> Rule:
    """A `RiskRule` if `is_warning`, or if events are rare and no `AlarmRule` finds half of them."""
    episodes = Episodes(table, quiet_class(table), per, tolerance)
    settings = episodes, probabilities, validates, false_alarms
    rule, keeps_rate = (_choose_threshold if is_warning else _choose_persistence)(*settings)

    def found(rule: Rule) -> float:
        detected = rule.regimes(probabilities, table.position)
        return episodes.events(rule, detected, np.ones_like(validates)).sensitivity

    is_rare = np.mean(table.class_codes[table.is_labelled] == episodes.quiet) > 2 / 3
    if not is_warning and is_rare and found(rule) < 0.5:
        other, is_allowed = _choose_threshold(*settings)
        if not found(rule) or (is_allowed, found(other)) > (keeps_rate, found(rule)):
            rule, keeps_rate = other, is_allowed
    if not keeps_rate or not found(rule):
        warn(
            f"No alarm rule finds the events within {false_alarms:g} false alarms per "
            f"{period_name(per)}. `operating_points` shows what each threshold gives."
        )
    return rule


def _choose_threshold(
    episodes: Episodes, probabilities: Probabilities, validates: Mask, false_alarms: float
) -> tuple[Rule, bool]:
    """The lowest within the false-alarm rate, or else the highest that catches one, and which.

    The rate must hold on all the rows. The validation rows expose a network that has overfitted,
    but their few alarms may pass it by a standard error.
    """
    quiet, scored, periods = episodes.quiet, episodes.truth >= 0, episodes.periods_in(validates)
    risks = risks_of(probabilities, quiet)
    thresholds = episodes.thresholds(risks, scored)
    points = episodes.points(risks, scored, thresholds)
    counts = episodes.points(risks, validates, thresholds)["false_alarms"] * periods
    rates = np.maximum(points["false_alarms"], (counts - np.sqrt(counts)) / periods)
    allowed = points[(rates <= false_alarms) & (points["idle"] <= MOST_IDLE)]
    if allowed.empty:
        catches = points["sensitivity"] >= min(points["sensitivity"].max(), 1e-9)
        return RiskRule(float(thresholds[catches][-1]), quiet), False
    best = allowed[allowed["sensitivity"] == 1]
    if best.empty:
        return RiskRule(float(allowed["threshold"].min()), quiet), True
    # Once every event is caught, false alarms buy nothing.
    best = best[best["false_alarms"] == best["false_alarms"].min()]
    merit = best["warned"] - best["idle"]
    ties = best.loc[merit == merit.max(), "threshold"]
    return RiskRule(float(ties.iloc[len(ties) // 2]), quiet), True


def _choose_persistence(
    episodes: Episodes, probabilities: Probabilities, validates: Mask, false_alarms: float
) -> tuple[Rule, bool]:
    """The best event F1, and then the least delay, and whether it keeps the false-alarm rate.

    The validation rows are few, so a rule has to keep the rate with a margin, and on the other
    rows too: what a rule does even to those, it will do to new ones.
    """
    parts = [(rows, episodes.periods_in(rows)) for rows in (validates, ~validates) if rows.any()]

    def rank(rule: AlarmRule) -> tuple[float, ...]:
        detected, rates, events = rule.regimes(probabilities, episodes.table.position), [], []
        for rows, periods in parts:
            events.append(episodes.events(rule, detected, rows))
            rates.append(_cautious_count(events[-1].false, rows) / periods)
        events = [each for each in events if len(each.onsets)] or events
        delays = events[0].raised - events[0].caught
        f1 = float(np.mean([each.f1 for each in events]))
        return max(max(rates) - false_alarms, 0), -f1, np.median(delays) if len(delays) else np.inf

    ranks = {x: rank(AlarmRule(*x)) for x in itertools.product(THRESHOLDS, PERSISTENCES)}
    best = min(ranks, key=lambda x: (ranks[x][1] == 0, *ranks[x]))  # one that finds something
    return AlarmRule(*best, episodes.quiet), ranks[best][0] == 0


def _cautious_count(alarms: Int[np.ndarray, " alarms"], scored: np.ndarray) -> float:
    """How many there are, plus a margin. Alarms come in bursts, so their scatter sets it."""
    rows = np.flatnonzero(scored)
    stretch = np.searchsorted(rows, alarms) * STRETCHES // len(rows)
    variance = STRETCHES * np.bincount(stretch, minlength=STRETCHES).var(ddof=1)
    return len(alarms) + STANDARD_ERRORS * float(np.sqrt(max(variance, len(alarms))))


def period_name(per: Period) -> str:
    if per is None:
        return f"{DEFAULT_PERIOD_STEPS} steps"
    return per if isinstance(per, str) else f"{per:g} units of time"


def _row_periods(table: Table, per: Period) -> Float64[np.ndarray, " rows"] | float:
    """How many periods `per` each row lasts."""
    if per is None:
        return 1 / DEFAULT_PERIOD_STEPS
    clock, steps = table.schema.clock, np.nan
    if isinstance(per, str):
        with contextlib.suppress(ValueError):
            if clock.unit != "numbers":
                steps = pd.Timedelta(per) / pd.Timedelta(days=1) / clock.days
    elif clock.unit == "numbers":
        steps = per / clock.step
    elif table.times.dtype.kind in "iuf":  # it counts in the last digits of dates such as 20240131
        steps = per / pd.Series(np.diff(table.times)[table.position[1:] > 0]).median()
    if not steps > 0:
        raise WavetsError(
            f"alarm.per is {per!r}. It must be a duration such as '1h' where the times are time "
            "stamps, and a positive number where they are numbers."
        )
    return table.elapsed / steps


def _held(values: Regimes, position: Int[np.ndarray, " rows"]) -> Regimes:
    """Each -1 replaced by the last other value of its series."""
    return values[_latest((values >= 0) | (position == 0))]


def _latest(is_marked: Mask) -> Int[np.ndarray, " rows"]:
    """The last marked row at or before each."""
    return np.maximum.accumulate(np.where(is_marked, np.arange(len(is_marked)), 0))
