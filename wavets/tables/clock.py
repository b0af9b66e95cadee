"""How a data set counts time: its step, its gaps, and the time stamps still to come."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

# A clock is regular if this share of its intervals are one step, to within JITTER steps.
REGULAR_SHARE, JITTER = 0.6, 0.1
# A gap is filled with at most this many missing rows, and all gaps with this many a real row.
LONGEST_GAP, MOST_FILLING = 1024, 3
NANOSECONDS_A_DAY = 86_400e9
DAYS_A_YEAR = 365.2425
ONE_DAY, ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
UNIT_DAYS = {
    "nanoseconds": 1 / NANOSECONDS_A_DAY,
    "days": 1.0,
    "business_days": 1.4,
    "months": DAYS_A_YEAR / 12,
    "month_ends": DAYS_A_YEAR / 12,
}
CYCLE_DAYS = {"day": 1.0, "week": 7.0, "year": DAYS_A_YEAR}


@dataclasses.dataclass(frozen=True)
class Clock:
    """One step is `step` of `unit`: `numbers`, or a key of UNIT_DAYS.

    Days follow the wall clock.
    """

    unit: str = "numbers"
    step: float = 1.0
    regular: bool = True

    @classmethod
    def infer(cls, times: pd.Index, follows: Bool[np.ndarray, " rows"]) -> "Clock":
        """From sorted times. `follows` is false on the first row of each series."""
        clocks = [cls._fit(unit, times, follows) for unit in _possible_units(times)]
        return next((clock for clock in clocks if clock.regular), clocks[-1])

    @classmethod
    def _fit(cls, unit: str, times: pd.Index, follows: Bool[np.ndarray, " rows"]) -> "Clock":
        intervals = cls(unit).elapsed(times)[follows]
        intervals = intervals[intervals > 0]
        if not len(intervals):
            return cls(unit)
        step = float(np.quantile(intervals, 0.5, method="lower"))
        steps = intervals / step
        on_grid = (np.abs(steps - steps.round()) < JITTER) & (steps > 0.5)
        filling = np.minimum(steps.round() - 1, LONGEST_GAP).mean()
        is_steady = np.mean(np.abs(steps - 1) < JITTER) >= REGULAR_SHARE and on_grid.mean() > 0.98
        return cls(unit, step, bool(is_steady and filling <= MOST_FILLING))

    def __str__(self) -> str:
        span = f"{self.step:g} {self.unit.replace('_', ' ').removesuffix('s' * (self.step == 1))}"
        if self.unit in ("numbers", "nanoseconds"):
            span = f"{self.step:g}" if self.unit == "numbers" else str(pd.Timedelta(self.step))
        return span.removeprefix("0 days ") if self.regular else f"irregular, typically {span}"

    def reads(self, times: pd.Index) -> bool:
        if isinstance(times, pd.TimedeltaIndex):
            return self.unit == "nanoseconds"
        return (self.unit != "numbers") == isinstance(times, pd.DatetimeIndex)

    def counts(self, times: pd.Index) -> np.ndarray:
        """Times as numbers of the unit. Whole numbers stay whole, so differences are exact."""
        if self.unit == "numbers":
            return times.to_numpy(np.float64 if times.dtype.kind == "f" else np.int64)
        if self.unit == "nanoseconds":
            return times.as_unit("ns").asi8
        days = _wall(times).astype("M8[D]")
        if self.unit == "business_days":
            return np.busday_count(np.datetime64(0, "D"), days)
        return (days if self.unit == "days" else days.astype("M8[M]")).astype(np.int64)

    def elapsed(self, times: pd.Index) -> Float64[np.ndarray, " rows"]:
        """The steps from the time before to each time."""
        counts = self.counts(times)
        return np.diff(counts, prepend=counts[:1]) / self.step

    def between(self, earlier: Any, later: Any) -> float:
        """`elapsed` for one pair of times. An Index is made only where the calendar is needed."""
        if self.unit in ("numbers", "nanoseconds"):
            return (
                later - earlier if self.unit == "numbers" else (later - earlier).value
            ) / self.step
        return self.elapsed(pd.DatetimeIndex([earlier, later]))[1]

    def after(self, time: Any) -> Any:
        """`shift` for one time and one step."""
        if self.unit == "numbers":
            return time + (int(self.step) if self.step.is_integer() else self.step)
        if self.unit == "nanoseconds":
            return time + pd.Timedelta(int(self.step))
        return self.shift(pd.Index([time]), np.ones(1, int))[0]

    def shift(self, times: pd.Index, steps: Int[np.ndarray, " rows"]) -> pd.Index:
        """Each time, its own number of steps later."""
        amount = steps * (int(self.step) if self.step.is_integer() else self.step)
        if self.unit == "numbers":
            return times + amount
        if self.unit == "nanoseconds":
            later = times + pd.to_timedelta(amount, "ns")
            return (
                later.as_unit(times.unit) if (later.as_unit(times.unit) == later).all() else later
            )
        wall = _wall(times)
        days = wall.astype("M8[D]")
        if self.unit == "days":
            moved = days + amount * ONE_DAY
        elif self.unit == "business_days":
            moved = np.busday_offset(days, amount, roll="backward")
        else:
            month = days.astype("M8[M]")
            target = month + amount * ONE_MONTH
            moved = (target + ONE_MONTH).astype("M8[D]") - ONE_DAY
            if self.unit == "months":
                moved = np.minimum(moved, target.astype("M8[D]") + (days - month))
        later = pd.DatetimeIndex(wall + (moved - days))
        summer = np.ones(len(later), bool)
        return later.tz_localize(times.tz, ambiguous=summer, nonexistent="shift_forward")

    @property
    def days(self) -> float:
        """The mean length of a step."""
        return UNIT_DAYS[self.unit] * self.step

    def cycles(self) -> dict[str, float]:
        """The steps in a day, a week and a year, where there are at least three."""
        if self.unit == "numbers":
            return {}
        return {
            name: days / self.days for name, days in CYCLE_DAYS.items() if days / self.days > 2.99
        }


def missing_steps(elapsed: Float64[np.ndarray, "*rows"]) -> Int[np.ndarray, "*rows"]:
    """How many rows a regular clock skipped."""
    return np.clip(np.rint(elapsed) - 1, 0, LONGEST_GAP).astype(np.int64)


def calendar_features(
    times: pd.Index, cycles: tuple[str, ...]
) -> Float64[np.ndarray, "rows features"]:
    """The first two harmonics of each time's place in its day, week or year, by the wall clock."""
    if not cycles:
        return np.zeros((len(times), 0))
    days = (_wall(times) - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    turns = np.array([harmonic / CYCLE_DAYS[name] for name in cycles for harmonic in (1, 2)])
    angles = 2 * np.pi * days[:, None] * turns
    return np.hstack([np.sin(angles), np.cos(angles)])


def _wall(times: pd.DatetimeIndex) -> np.ndarray:
    return times.tz_localize(None).to_numpy()


def _possible_units(times: pd.Index) -> list[str]:
    """Coarsest first."""
    if not isinstance(times, pd.DatetimeIndex):
        return ["nanoseconds" if isinstance(times, pd.TimedeltaIndex) else "numbers"]
    wall = _wall(times)
    time_of_day = wall - wall.astype("M8[D]")
    if (time_of_day != time_of_day[0]).any():
        return ["nanoseconds"]
    days = np.unique(wall.astype("M8[D]"))
    dates, units = pd.DatetimeIndex(days), ["days"]
    is_daily = len(days) > 1 and np.median(np.diff(days).astype(int)) < 2
    if is_daily and dates.day_of_week.max() < 5 and (np.diff(dates.day_of_week) < 0).any():
        units.insert(0, "business_days")
    if dates.is_month_end.all():
        units.insert(0, "month_ends")
    elif dates.day.nunique() == 1 or (
        len(days) > 5
        and np.diff(days).astype(int).min() >= 26
        and dates.day.max() - dates.day.min() < 6
    ):
        units.insert(0, "months")
    return units
