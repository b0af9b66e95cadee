"""What recurs by the month, such as a closing run. Months differ in length, so no season has it.

A peak may keep its date, its distance from the month's end, or that in working days. Each of these
three rules gives a row a slot, which keeps the forecast's errors there in the last months. The rule
that has foreseen most is believed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from wavets.tables.clock import Clock, local_times
from wavets.tables.patterns import DAY, ONE_DAY, ONE_MONTH, ONE_SECOND, Weekly

RULES, EDGE_DAYS = 3, 3
SHOWN, MONTHS = 3, 5  # an effect has been shown once so many of the last months had it
# A day's slot is its date, from 0, or one of these: the last days, the last working days, the first
# working day, a closed day beside those, and the day after the last working day.
LAST, LAST_WORKING, FIRST_WORKING, CLOSED, DAY_AFTER, DAYS = 31, 34, 37, 38, 39, 40
MOST_ROWS_A_DAY = 288
Scalar = Float[Array, ""]


class Months(NamedTuple):
    errors: Float[Array, "slots months"]  # the newest first
    gains: Float[Array, " rules"]  # the error that each rule would have spared so far
    busy_date: Scalar  # from 1: today's, if its effect has begun

    @classmethod
    def start(cls, rows_a_day: int, dtype: jnp.dtype) -> "Months":
        shapes = (DAYS * max(rows_a_day, 1), MONTHS), (RULES,), ()
        return cls(*(jnp.zeros(shape, dtype) for shape in shapes))

    @property
    def is_daily(self) -> bool:
        return len(self.errors) == DAYS

    def after(
        self, slots: Int[Array, " rules"], error: Scalar, least: Scalar, is_seen: Bool[Array, ""]
    ) -> tuple["Months", Scalar]:
        """With the row's `error`, and the effect there: its slot's median, if over `least`."""
        is_seen, before = is_seen & (slots[0] >= 0), self.errors[slots]
        medians = jnp.sort(before)[:, SHOWN - 1]
        effects = jnp.where(is_seen & (jnp.abs(medians) > least), medians, 0)
        gains = jnp.abs(error) - jnp.abs(error - effects)
        effect = effects[jnp.argmax(self.gains + gains / 2)]  # the row itself settles a near tie
        after = jnp.where(is_seen, jnp.roll(before, 1, axis=1).at[:, 0].set(error), before)
        date = (slots[0] % DAYS + 1).astype(error.dtype)
        is_busy = (effect != 0) | (date == self.busy_date)
        new = Months(
            self.errors.at[slots].set(after), self.gains + gains, jnp.where(is_busy, date, 0)
        )
        return new, effect


def rows_a_day(clock: Clock) -> int:
    """As if it never closed. It is 0 unless the rows are from five minutes to a day apart."""
    if clock.unit == "numbers" or not clock.regular or round(clock.days, 1) > 7 / 4:
        return 0
    seconds = clock.days * DAY
    if isinstance(clock.pattern, Weekly):
        seconds = np.diff(clock.pattern.slots).min() * clock.step
    rows = round(DAY / seconds)
    return rows * (rows <= MOST_ROWS_A_DAY)


def slots_of(clock: Clock, times: pd.Index) -> Int[np.ndarray, "rows rules"]:
    """Of each time, by each rule; -1 where the clock has no `rows_a_day`."""
    if not (count := rows_a_day(clock)):
        return np.full((len(times), RULES), -1)
    local = local_times(times, clock.zone)
    day, month = local.astype("M8[D]"), local.astype("M8[M]")
    first, following = month.astype("M8[D]"), (month + ONE_MONTH).astype("M8[D]")
    weekdays = np.array(clock.pattern.slots) // DAY if isinstance(clock.pattern, Weekly) else []
    week = np.isin(range(7), weekdays if 0 < len(set(weekdays)) < 7 else range(5))

    date, left = (day - first) // ONE_DAY, (following - day) // ONE_DAY - 1
    behind, ahead = (
        np.busday_count(first, day, week),
        np.busday_count(day + ONE_DAY, following, week),
    )
    is_edge = (ahead < EDGE_DAYS) | (behind == 0)
    working = np.where(behind == 0, FIRST_WORKING, LAST_WORKING + ahead)
    working = np.where(np.is_busday(day, week), working, CLOSED)
    if count > 1 and clock.pattern is None:  # the forecast errs again at the midnight after a peak
        is_after = day - ONE_DAY == np.busday_offset(
            (day - ONE_DAY).astype("M8[M]") + ONE_MONTH, -1, "forward", week
        )
        working, is_edge = np.where(is_after, DAY_AFTER, working), is_edge | is_after
    days = [date, np.where(left < EDGE_DAYS, LAST + left, date), np.where(is_edge, working, date)]
    part = np.rint((local - day) / ONE_SECOND * count / DAY).astype(int) % count
    return np.column_stack(days) + DAYS * part[:, None]
