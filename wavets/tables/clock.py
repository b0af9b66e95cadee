"""How a data set counts time: its step, its gaps, and the time stamps still to come."""

import dataclasses
import datetime
import functools
import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

from wavets.errors import WavetsError
from wavets.tables import patterns
from wavets.tables.dates import as_compact, compact_format, from_compact
from wavets.tables.patterns import DAY, DAYS_A_YEAR, ONE_DAY, ONE_MONTH, Monthly, Weekly

# A clock is regular if this share of its intervals are one step, to within JITTER steps.
REGULAR_SHARE, JITTER = 0.6, 0.1
# And if this share of them are a whole number of steps, which leaves room for a few stray rows.
ON_GRID_SHARE = 0.98
# Five minutes, so that the hour by which the clocks change is no jitter in a daily series.
MOST_JITTER_NANOSECONDS = 300e9
# A longer gap is shortened by multiples of this many rows, which keeps the phase of a day and a
# week at any usual step: it is two weeks of minutes.
LONGEST_GAP = 20_160
# But for one outage, gaps may hold this many rows a real row. Each counts up to the second number.
MOST_FILLING, COUNTED_GAP = 3, 1024
NANOSECONDS_A_DAY = 86_400e9
UNIT_DAYS = {"nanoseconds": 1 / NANOSECONDS_A_DAY, "days": 1.0, "months": DAYS_A_YEAR / 12}
CYCLE_DAYS = {"day": 1.0, "week": 7.0, "year": DAYS_A_YEAR}
# The units whose steps go from one slot of a pattern to the next. Two patterns have names.
PATTERN_UNITS: dict[str, Any] = {"week_days": Weekly, "week_times": Weekly, "month_days": Monthly}
NAMED_PATTERNS: dict[str, Weekly | Monthly] = {
    "business_days": Weekly(tuple(range(0, 5 * DAY, DAY))),
    "month_ends": Monthly(("last day",)),
}
LAST_NANOSECOND_DAY = np.datetime64(pd.Timestamp.max.date())
PAST_NANOSECONDS = (
    "Times in nanoseconds end in April 2262, and these go further. Lower the horizon, or hold the "
    "times in microseconds with .dt.as_unit('us')."
)
Follows = Bool[np.ndarray, " rows"]


@dataclasses.dataclass(frozen=True)
class Clock:
    """One step is `step` of `unit`. Days and patterns follow local time.

    Attributes:
        unit: `numbers`, or a key of UNIT_DAYS, PATTERN_UNITS or NAMED_PATTERNS. All but the first
            also read dates that are written as whole numbers.
        regular: whether most times are one step apart, and the others a whole number of steps.
        slots: those of the pattern, for one of PATTERN_UNITS.
        zone: whose local time counts. Without one, that of the times at hand does.
    """

    unit: str = "numbers"
    step: float = 1.0
    regular: bool = True
    slots: tuple = ()
    zone: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", tuple(self.slots))  # JSON gives a list

    @classmethod
    def infer(cls, times: pd.Index, follows: Follows, zone: str | None = None) -> "Clock":
        """An even step, unless a learned pattern tells better which time comes next.

        Args:
            times: sorted within each series.
            follows: false on the first row of each series.
            zone: whose local time counts, if not that of the times.
        """
        if not are_dates(times):
            unit = "nanoseconds" if isinstance(times, pd.TimedeltaIndex) else "numbers"
            return cls(unit)._fitted(times, follows)
        times, zone = as_stamps(times), zone or _zone_name(times)
        local = local_times(times, zone)
        clocks = [cls(unit, zone=zone)._fitted(times, follows) for unit in _units(local, follows)]
        best = next((clock for clock in clocks if clock.regular), clocks[-1])
        misses = best.misses(times, follows)
        # From 28 February, only a pattern knows whether the 28th, the 30th or the 31st is next.
        is_month_end = best.unit == "months" and pd.DatetimeIndex(local).day.max() >= 28
        if not (misses or is_month_end):
            return best
        for unit, slots in _patterns(local, follows, has_days=best.unit != "nanoseconds"):
            learned = cls(unit, slots=slots, zone=zone)._fitted(times, follows)
            needed = 0 if is_month_end or unit == "business_days" else 1  # more times foreseen
            if unit == "month_days" and len(slots) > 1:
                needed = 2 if follows.sum() > 4 else 1  # weekly times with a gap fit four Mondays
            elif unit == "week_times" and follows.sum() < 8:
                needed = 2  # one missing row is no closed hour
            if learned.regular and misses - learned.misses(times, follows) >= needed:
                return learned
        return best

    def _fitted(self, times: pd.Index, follows: Follows) -> "Clock":
        """With the usual interval as its step."""
        intervals = self.elapsed(times)[follows]
        intervals = intervals[intervals > 0]
        if not len(intervals):
            return self
        step = float(np.quantile(intervals, 0.5, method="lower"))
        if self.pattern:
            step = max(float(round(step)), 1.0)
        steps = intervals / step
        on_grid = (np.abs(steps - steps.round()) < JITTER) & (steps > 0.5)
        gaps = np.minimum(steps.round() - 1, COUNTED_GAP)
        filling = (gaps.sum() - gaps.max()) / len(gaps)
        is_steady = np.mean(np.abs(steps - 1) < JITTER) >= REGULAR_SHARE
        is_regular = bool(is_steady and on_grid.mean() > ON_GRID_SHARE and filling <= MOST_FILLING)
        return dataclasses.replace(self, step=step, regular=is_regular)

    def misses(self, times: pd.Index, follows: Follows) -> int:
        return int(self.is_missed(times, follows).sum())

    def is_missed(self, times: pd.Index, follows: Follows) -> Bool[np.ndarray, " intervals"]:
        """Whether each time that follows another is not the one that it expects there."""
        if self.unit == "nanoseconds":
            errors = np.abs(self.elapsed(times)[follows] - 1) * self.step
            return errors > min(JITTER * self.step, MOST_JITTER_NANOSECONDS)
        rows = np.flatnonzero(follows)
        return self.shift(times[rows - 1], np.ones(len(rows), int)) != times[rows]

    @functools.cached_property
    def pattern(self) -> Weekly | Monthly | None:
        if self.unit in PATTERN_UNITS:
            return PATTERN_UNITS[self.unit](self.slots)
        return NAMED_PATTERNS.get(self.unit)

    def __str__(self) -> str:
        if self.unit == "numbers":
            span = f"{self.step:g}"
        elif self.unit == "nanoseconds":
            span = str(pd.Timedelta(self.step)).removeprefix("0 days ")
        elif self.unit == "month_days":
            every = "month" if self.step == 1 else f"{self.step / len(self.slots):g} months"
            span = f"{' and '.join(self.slots)} of every {every}"
        elif self.unit in PATTERN_UNITS:
            span = f"{len(self.slots) / self.step:g} {self.unit.removeprefix('week_')} a week"
        else:
            name = self.unit.replace("_", " ")
            span = f"1 {name[:-1]}" if self.step == 1 else f"{self.step:g} {name}"
        return span if self.regular else f"irregular, typically {span}"

    def reads(self, times: pd.Index) -> bool:
        if isinstance(times, pd.TimedeltaIndex):
            return self.unit == "nanoseconds"
        if self.unit == "numbers":
            return not isinstance(times, pd.DatetimeIndex)
        return are_dates(times)

    def counts(self, times: pd.Index) -> np.ndarray:
        """Times as numbers of the unit. Whole numbers stay whole, so differences are exact."""
        if self.unit == "numbers":
            return _numbers(times)
        if self.unit == "nanoseconds":
            # Outside 1677 to 2262 this wraps round, which leaves the differences exact.
            stamps = as_stamps(times)
            return stamps.asi8 * (np.timedelta64(1, stamps.unit) // np.timedelta64(1, "ns"))
        counted = self._counted(local_times(times, self.zone))
        if self.pattern:
            return self.pattern.places(np.where(np.isnat(counted), np.datetime64(0, "D"), counted))
        return (counted if self.unit == "days" else counted.astype("M8[M]")).astype(np.int64)

    def _counted(self, local: np.ndarray) -> np.ndarray:
        """A clock that counts days leaves each time's hour as it is."""
        return local if self.unit == "week_times" else local.astype("M8[D]")

    def elapsed(self, times: pd.Index) -> Float64[np.ndarray, " rows"]:
        """The steps from the time before to each time."""
        counts = self.counts(times)
        return np.diff(counts, prepend=counts[:1]) / self.step

    def between(self, earlier: Any, later: Any) -> float:
        """`elapsed` for one pair of times. An Index is made only where the calendar is needed."""
        if self.unit == "numbers":
            return (later - earlier) / self.step
        if self.unit == "nanoseconds" and not isinstance(earlier, numbers.Real):
            return (later - earlier).value / self.step
        if getattr(earlier, "tz", None) and getattr(later, "tz", None):
            earlier = earlier.tz_convert(later.tz)
        pair = pd.Index([earlier, later])
        if not self.reads(pair):
            raise WavetsError(f"The time {later!r} is not of the kind of the last, {earlier!r}.")
        return self.elapsed(pair)[1]

    def after(self, time: Any) -> Any:
        """`shift` for one time and one step."""
        if self.unit == "numbers":
            return time + (int(self.step) if self.step.is_integer() else self.step)
        if self.unit == "nanoseconds" and not isinstance(time, numbers.Real):
            return time + pd.Timedelta(_as_durations(np.array(self.step))[()])
        return self.shift(pd.Index([time]), np.ones(1, int)).tolist()[0]

    def following(self, times: pd.Index, steps: Int[np.ndarray, " steps"]) -> pd.Index:
        """Each time at each of these steps later."""
        return self.shift(times.repeat(len(steps)), np.tile(steps, len(times)))

    def shift(self, times: pd.Index, steps: Int[np.ndarray, " rows"]) -> pd.Index:
        """Each time, its own number of steps later."""
        amount = steps * (int(self.step) if self.step.is_integer() else self.step)
        if self.unit == "numbers":
            return times + amount
        if self.unit == "nanoseconds":
            stamps = as_stamps(times)
            try:
                later = stamps + _as_durations(amount)
            except (OverflowError, pd.errors.OutOfBoundsDatetime):
                raise WavetsError(PAST_NANOSECONDS) from None
            is_exact = (later.as_unit(stamps.unit) == later).all()
            return stamps_like(later.as_unit(stamps.unit) if is_exact else later, times)
        local = local_times(times, self.zone)
        counted = self._counted(local)
        if self.pattern:
            places = np.floor(self.pattern.places(counted)).astype(np.int64)
            moved = np.where(amount == 0, counted, self.pattern.times(places + amount))
        elif self.unit == "days":
            moved = counted + amount * ONE_DAY
        else:
            month = counted.astype("M8[M]")
            day = (counted - month) // ONE_DAY + 1
            moved = patterns.day_of_month(month + amount * ONE_MONTH, day)
        if local.dtype == "M8[ns]" and (moved.astype("M8[D]") >= LAST_NANOSECOND_DAY).any():
            raise WavetsError(PAST_NANOSECONDS)
        stamps = pd.DatetimeIndex(local + (moved - counted))
        if getattr(times, "tz", None) is None:
            return stamps_like(stamps, times)
        zone, summer = self.zone or times.tz, np.ones(len(stamps), bool)
        stamps = stamps.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
        return stamps.tz_convert(times.tz)

    @property
    def days(self) -> float:
        """The mean length of a step."""
        if self.pattern:
            return DAYS_A_YEAR / self.pattern.cycles()["year"] * self.step
        return UNIT_DAYS[self.unit] * self.step

    def cycles(self) -> dict[str, float]:
        """The steps in a day, a week and a year, shortest first, where there are at least three."""
        if self.unit == "numbers":
            return {}
        if self.pattern:
            steps = {name: slots / self.step for name, slots in self.pattern.cycles().items()}
        else:
            steps = {name: days / self.days for name, days in CYCLE_DAYS.items()}
        return {name: count for name, count in steps.items() if count > 2.99}


def even_clock(like: Clock, step: Any) -> Clock:
    """For the same times. `step` is a number where those are, and else a duration."""
    if like.unit == "numbers":
        return Clock("numbers", float(step))
    return Clock("nanoseconds", float(pd.tseries.frequencies.to_offset(step).nanos), zone=like.zone)


def _as_durations(nanoseconds: np.ndarray) -> np.ndarray:
    """In microseconds if that is exact, since a sum takes the finer unit and its shorter range."""
    whole = nanoseconds.astype(np.int64)
    return whole.astype("m8[ns]") if (whole % 1000).any() else (whole // 1000).astype("m8[us]")


def missing_steps(elapsed: Float64[np.ndarray, "*rows"]) -> Int[np.ndarray, "*rows"]:
    """How many rows stand for those that a regular clock skipped."""
    skipped = np.maximum(np.rint(elapsed) - 1, 0)
    return np.where(skipped > 0, (skipped - 1) % LONGEST_GAP + 1, 0).astype(np.int64)


def _units(local: np.ndarray, follows: Follows) -> list[str]:
    """The even units that may fit, coarsest first. Each series may have its own day and hour."""
    days = local.astype("M8[D]")
    if np.diff(local - days)[follows[1:]].any():
        return ["nanoseconds"]
    dates = pd.DatetimeIndex(days)
    day, is_last = dates.day.to_numpy(), dates.is_month_end
    gaps = np.diff(days)[follows[1:]] // ONE_DAY
    if not gaps.any():  # one time a series
        return ["months" if ((day == 1) | is_last).all() else "days"]
    change = np.diff(day)
    is_same_day = (change == 0) | (is_last[1:] & (change < 0)) | (is_last[:-1] & (change > 0))
    shortest = gaps[gaps > 0].min()
    is_about_same_day = len(gaps) > 4 and np.ptp(day) < 6 and (gaps % shortest).any()
    if shortest >= 26 and (is_same_day[follows[1:]].all() or is_about_same_day):
        return ["months", "days"]
    return ["days"]


def _patterns(local: np.ndarray, follows: Follows, has_days: bool) -> list[tuple[str, tuple]]:
    """The unit and slots of each pattern that the times may follow."""
    gaps = np.diff(local)[follows[1:]] / ONE_DAY
    usual_gap = np.median(gaps[gaps > 0]) if gaps.any() else np.inf
    found: dict[str, Weekly | Monthly | None] = {}
    if usual_gap < 7 and has_days:
        found["week_days"] = Weekly.learn(local.astype("M8[D]"), follows)
    elif 1 / DAY <= usual_gap < 7:
        found["week_times"] = Weekly.learn(local, follows)
    if usual_gap > 4 and has_days:
        found["month_days"] = Monthly.learn(local)
    names = {pattern: name for name, pattern in NAMED_PATTERNS.items()}
    return [
        (names[pattern], ()) if has_days and pattern in names else (unit, pattern.slots)
        for unit, pattern in found.items()
        if pattern
    ]


def are_dates(times: pd.Index) -> bool:
    """Time stamps, or whole numbers such as 20240131."""
    if isinstance(times, pd.DatetimeIndex):
        return True
    return times.dtype.kind in "iuf" and compact_format(_numbers(times.dropna())) is not None


def as_stamps(times: pd.Index) -> pd.Index:
    """Whole-number dates as time stamps. Time stamps and durations stay as they are."""
    if times.dtype.kind in "mM":
        return times
    if times.dtype.kind not in "iuf":
        raise TypeError("The times are not all of one kind.")
    return from_compact(_numbers(times.fillna(times.min())))


def stamps_like(stamps: pd.Index, times: pd.Index) -> pd.Index:
    """The inverse of `as_stamps`."""
    if times.dtype.kind in "mM":
        return stamps
    return pd.Index(as_compact(stamps, like=_numbers(times)))


def _zone_name(times: pd.Index) -> str | None:
    """A name from which pandas can make the times' zone again."""
    if (zone := getattr(times, "tz", None)) is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    file = str(getattr(zone, "_filename", ""))  # dateutil
    return file.partition("zoneinfo/")[2] or None


def local_times(times: pd.Index, zone: str | None) -> np.ndarray:
    """What the clock shows in `zone`, or else in the times' own."""
    stamps = as_stamps(times)
    if zone and stamps.tz is not None:
        stamps = stamps.tz_convert(zone)
    return stamps.tz_localize(None).to_numpy()


def _numbers(times: pd.Index) -> np.ndarray:
    return times.to_numpy(np.float64 if times.dtype.kind == "f" else np.int64)
