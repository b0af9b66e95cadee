"""The step between forecasts, where the user chooses it."""

import dataclasses
import datetime
import math
import numbers

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.errors import WavetsError
from wavets.tables.clock import NANOSECONDS_A_DAY, Clock
from wavets.tables.schema import Schema

Step = float | str | datetime.timedelta | np.timedelta64 | None


def with_step(schema: Schema, step: Step) -> Schema:
    """`schema`, for forecasts that lie `step` apart.

    A model that is told the times ahead reads the history as it is. For any other, the history is
    averaged over such steps first.
    """
    if step is None:
        return schema
    clock, size = schema.clock, _size(schema.clock, step)
    is_number = clock.unit == "numbers"
    if clock.regular and math.isclose(
        size, clock.step if is_number else clock.days * NANOSECONDS_A_DAY
    ):
        return schema
    amount = size if is_number else f"{size:.0f}ns"
    if schema.times_steps and schema.times_ahead:
        return dataclasses.replace(schema, step_ahead=amount)
    even = Clock("numbers" if is_number else "nanoseconds", size, zone=clock.zone)
    return dataclasses.replace(schema, resolution=amount, clock=even, fills_gaps=True)


def times_after(schema: Schema, times: pd.Index, steps: Int[np.ndarray, " rows"]) -> pd.Index:
    """Each time, its own number of forecast steps later."""
    if schema.step_ahead is None:
        return schema.clock.shift(times, steps)
    if isinstance(schema.step_ahead, str):
        return Clock("nanoseconds", float(pd.Timedelta(schema.step_ahead).value)).shift(
            times, steps
        )
    return Clock("numbers", schema.step_ahead).shift(times, steps)


def _size(clock: Clock, step: Step) -> float:
    """In the times' own unit if they are numbers, and else in nanoseconds."""
    is_duration = isinstance(step, datetime.timedelta | np.timedelta64)
    size, is_number = math.nan, False
    if not is_duration and isinstance(step, numbers.Real | str) and not isinstance(step, bool):
        size = float(pd.to_numeric(step, errors="coerce"))
        is_number = not math.isnan(size)
    if clock.unit == "numbers" and not is_number:
        raise WavetsError(
            f"The times are numbers, so step must be one in their unit, not {step!r}."
        )
    if clock.unit != "numbers":
        duration = pd.NaT if is_number else pd.to_timedelta(step, errors="coerce")
        if not isinstance(duration, pd.Timedelta):
            raise WavetsError(
                f"With these times, step must be a duration such as '1h', not {step!r}."
            )
        size = float(duration.value)
    if not 0 < size < math.inf:
        raise WavetsError(f"step must be above 0, not {step!r}.")
    return size
