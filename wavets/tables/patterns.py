"""Times that come round with the week or the month, and how they are learned from a history.

A pattern is the slots that a cycle has: six weekdays, 48 opening hours, the 15th and the last
day. It numbers the slots of all cycles in order, so that closed times are no gap.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

ONE_SECOND = np.timedelta64(1, "s")
ONE_DAY, ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
A_MONDAY = np.datetime64("1970-01-05", "s")
DAY, WEEK = 86_400, 7 * 86_400
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
DAYS_A_YEAR = 365.2425  # the Gregorian mean
# Every minute of a week; and more than six dates a month follow the week instead.
MOST_WEEK_SLOTS, MOST_MONTH_SLOTS = 7 * 24 * 60, 6
# A slot of the week is closed if it is filled this seldom, and chance hardly explains that.
CLOSED_SHARE, CHANCE = 0.1, 0.05
# Holidays move some dates, so a rule of the month need only give this share of them.
RULE_SHARE, FEW_MONTHS = 0.7, 4
Rule = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Weekly:
    """`slots` are the seconds from Monday's midnight."""

    slots: tuple[int, ...]

    @functools.cached_property
    def _seconds(self) -> Int[np.ndarray, " slots"]:
        return np.array(self.slots)

    def cycles(self) -> dict[str, float]:
        """A day is a cycle only if most open days are equally long."""
        _, lengths = np.unique(self._seconds // DAY, return_counts=True)
        usual = int(np.bincount(lengths).argmax())
        day = {"day": float(usual)} if np.mean(lengths == usual) > 0.5 else {}
        return day | {"week": float(len(self.slots)), "year": len(self.slots) * DAYS_A_YEAR / 7}

    def times(self, places: Int[np.ndarray, " rows"]) -> np.ndarray:
        week, slot = np.divmod(places, len(self.slots))
        return A_MONDAY + (week * WEEK + self._seconds[slot]) * ONE_SECOND

    def places(self, times: np.ndarray) -> Float64[np.ndarray, " rows"]:
        """A time between two slots has a place between theirs."""
        week, second = np.divmod(_since_a_monday(times), WEEK)
        before = week * len(self.slots) + np.searchsorted(self._seconds, second, "right") - 1
        start, end = self.times(before), self.times(before + 1)
        return before + (times - start) / (end - start)

    @classmethod
    def learn(cls, times: np.ndarray, follows: Bool[np.ndarray, " rows"]) -> "Weekly | None":
        """Each usual time of day on every weekday, but for those that the history passes over."""
        seconds = _since_a_monday(times)
        # The spans that some series covers: an outage that many share is one piece of evidence.
        starts, ends = seconds[~follows], seconds[np.append(~follows[1:], True)]
        starts, ends = np.sort(starts), np.maximum.accumulate(ends[np.argsort(starts)])
        is_apart = starts[1:] > ends[:-1]
        starts, ends = starts[np.append(True, is_apart)], ends[np.append(is_apart, True)]
        seconds = pd.unique(seconds)
        times_of_day, counts = np.unique(seconds % DAY, return_counts=True)
        is_usual = counts > CLOSED_SHARE * np.quantile(counts, 0.9)
        times_of_day, counts = times_of_day[is_usual], counts[is_usual]
        if np.median(counts) < 2 or 7 * len(times_of_day) > MOST_WEEK_SLOTS:
            return None
        slots = (DAY * np.arange(7)[:, None] + times_of_day).ravel()
        filled = np.bincount(seconds % WEEK, minlength=WEEK)[slots]
        begun_later = len(starts) - np.searchsorted(np.sort(starts % WEEK), slots, "right")
        ended_earlier = np.searchsorted(np.sort(ends % WEEK), slots, "left")
        passed = (ends // WEEK - starts // WEEK + 1).sum() - begun_later - ended_earlier
        is_rare = filled <= CLOSED_SHARE * passed
        missed = passed - np.minimum(filled, passed)
        missing_rate = (missed[~is_rare].sum() + 0.5) / (passed[~is_rare].sum() + 1)
        is_closed = is_rare & (missed > 1) & (len(slots) * missing_rate**missed < CHANCE)
        is_weekend = slots >= 5 * DAY
        if not filled[is_weekend].any() and passed[is_weekend].all():  # once is proof enough
            is_closed |= is_weekend
        return None if is_closed.all() else cls(tuple(slots[~is_closed].tolist()))


def _since_a_monday(times: np.ndarray) -> Int[np.ndarray, " rows"]:
    return (times.astype("M8[s]") - A_MONDAY).astype(np.int64)


@dataclasses.dataclass(frozen=True)
class Monthly:
    """`slots` are keys of MONTH_RULES, in the order of their dates."""

    slots: tuple[str, ...]

    def cycles(self) -> dict[str, float]:
        return {"year": 12.0 * len(self.slots)}

    def times(self, places: Int[np.ndarray, " rows"]) -> np.ndarray:
        month, slot = np.divmod(places, len(self.slots))
        distinct, where = np.unique(month, return_inverse=True)
        dates = np.array([MONTH_RULES[name](distinct.astype("M8[M]")) for name in self.slots])
        return dates[slot, where]

    def places(self, times: np.ndarray) -> Float64[np.ndarray, " rows"]:
        """Those of the nearest slots, since a holiday moves a date without making it another."""
        if not len(times):
            return np.zeros(0)
        months = times.astype("M8[M]").astype(np.int64)
        count = len(self.slots)
        places = np.arange((months.min() - 1) * count, (months.max() + 2) * count)
        days = self.times(places).astype(np.int64)
        return np.rint(np.interp(times.astype("M8[D]").astype(np.int64), days, places))

    @classmethod
    def learn(cls, times: np.ndarray) -> "Monthly | None":
        """The fewest and plainest rules that give the history's dates, and few others."""
        days = np.sort(pd.unique(times.astype("M8[D]").astype(np.int64)))
        months = np.unique(days.astype("M8[D]").astype("M8[M]"))
        if len(days) > MOST_MONTH_SLOTS * len(months):
            return None
        names = list(MONTH_RULES)
        given = np.array([rule(months) for rule in MONTH_RULES.values()]).astype(np.int64)
        chances = ((given >= days[0]) & (given <= days[-1])).sum(axis=1)
        chosen: list[int] = []
        left = days
        while len(left) and len(chosen) < MOST_MONTH_SLOTS:
            hits = np.isin(given, left).sum(axis=1)
            hits[(hits < RULE_SHARE * chances) | (hits < min(2, len(days)))] = 0
            if not hits.any():
                break
            chosen.append(int(hits.argmax()))
            left = np.setdiff1d(left, given[chosen[-1]])
        # Among so many rules, some fit a part of any short history.
        spare = 0 if len(months) < FEW_MONTHS else (1 - RULE_SHARE) * len(days)
        if len(left) > spare:
            return None
        chosen.sort(key=lambda rule: given[rule].sum())
        if (np.diff(given[chosen].T.ravel()) <= 0).any():
            return None
        return cls(tuple(names[rule] for rule in chosen))


def day_of_month(months: np.ndarray, day: int | Int[np.ndarray, " rows"]) -> np.ndarray:
    """That day of each month, or the last day of one that is too short."""
    last = (months + ONE_MONTH).astype("M8[D]") - ONE_DAY
    return np.minimum(months.astype("M8[D]") + (day - 1) * ONE_DAY, last)


def _rule(
    day: int, roll: Literal["forward", "backward"], count: int = 0, weekdays: str = "1111100"
) -> Rule:
    """From a day of the month to the nearest of some weekdays, and then `count` of those on."""
    return lambda months: np.busday_offset(day_of_month(months, day), count, roll, weekdays)


def _month_rules() -> dict[str, Rule]:
    """Plainest first. Saved models hold these names."""
    rules: dict[str, Rule] = {"last day": functools.partial(day_of_month, day=31)}
    rules |= {f"day {day}": functools.partial(day_of_month, day=day) for day in range(1, 31)}
    rules["last business day"] = _rule(31, "backward")
    rules["business day 1"] = _rule(1, "forward")
    for weekday, name in enumerate(WEEKDAYS):
        only = "0" * weekday + "1" + "0" * (6 - weekday)
        rules[f"last {name}"] = _rule(31, "backward", 0, only)
        rules |= {f"{name} {n + 1}": _rule(1, "forward", n, only) for n in range(4)}
    for day in range(1, 31):
        rules[f"day {day} or the business day before"] = _rule(day, "backward")
        rules[f"day {day + 1} or the business day after"] = _rule(day + 1, "forward")
    rules |= {f"business day {n + 1}": _rule(1, "forward", n) for n in range(1, 15)}
    for n in range(1, 5):
        rules[f"business day {n + 1} from the end"] = _rule(31, "backward", -n)
        rules[f"day {n + 1} from the end"] = _rule(31, "backward", -n, "1111111")
    return rules


MONTH_RULES = _month_rules()
