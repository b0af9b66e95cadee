"""Data whose frequency is not the model's, or not the same in all its series.

A model has one `Clock`. So a frame of daily and monthly series is cut into a frame for each
frequency, and the results are joined again. A `Table` of them all keeps each series' own steps.
"""

import dataclasses
from collections.abc import Callable, Container

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

from wavets.errors import WavetsError, listing, warn
from wavets.tables.clock import JITTER, ON_GRID_SHARE, REGULAR_SHARE, Clock, are_dates, as_stamps
from wavets.tables.frames import ID
from wavets.tables.schema import Schema
from wavets.tables.tidy import Tidy

# Intervals within this share of a series' step are even. Months of 28 and 31 days differ by 0.1.
EVEN = 0.15
# So few intervals may be even, or all be long, by chance.
FEW_INTERVALS = 8
# A week is 7 days and a month 4.3 weeks, while a gap is seldom that many steps.
COARSER = 4
# New data is finer than the model's if this share of its intervals is under this part of a step.
FINER_SHARE, FINER_STEP = 0.1, 0.75
# How many series are searched for a calendar of their own. It bounds the time on data full of gaps.
MOST_SEARCHES = 16
SHORTEST_MONTHLY_STEP = 10  # in days
ROUNDING = 1e-6  # of times held as floats, as a share of a step
Intervals = Float64[np.ndarray, " intervals"]
PerSeries = Float64[np.ndarray, " series"]
Labels = Int[np.ndarray, " series"]
Clocks = list[tuple[Clock, pd.Index]]  # each with the ids of its series


class NothingToForecast(WavetsError):
    """No series of a frame can be forecast. Those of another frequency still may be."""


class OutOfRange(WavetsError):
    """The values of the series `ids` overflow in the network."""

    ids: pd.Index


def joined_answers(questions: list[Callable[[], pd.DataFrame]]) -> pd.DataFrame:
    """The answers for the parts that `split_by_frequency` gave, in the order of their ids."""
    results, failures = [], []
    for ask in questions:
        try:
            results.append(ask())
        except NothingToForecast as error:
            failures.append(error)
    if not results:
        raise failures[0]
    for failure in failures:
        warn(f"{failure} Only the others are forecast.")
    if len(results) == 1:
        return results[0]
    joined = pd.concat([result for result in results if len(result)] or results[:1])
    joined = joined.sort_values(ID, kind="stable", ignore_index=True)
    # Such as the error of an attribution, of which the worst holds for the whole.
    joined.attrs = {key: max(each.attrs[key] for each in results) for key in results[0].attrs}
    return joined


def split_by_frequency(tidy: Tidy) -> list[Tidy]:
    """The series of each frequency. Most data has one, and comes back as it is."""
    intervals = _intervals(tidy) if len(tidy.ids) > 1 else np.zeros(0)
    if not len(intervals) or np.ptp(intervals) <= ROUNDING * intervals.max():
        return [tidy]
    # Only the distinct times count.
    keys = dataclasses.replace(tidy, frame=tidy.frame[[]]).take(np.flatnonzero(~tidy.is_repeat))
    labels = _by_step(keys, intervals)
    if np.ptp(labels) == 0 and are_dates(keys.times):
        labels = _by_calendar(keys)
    if np.ptp(labels) == 0:
        return [tidy]
    parts = (tidy.only(np.flatnonzero(labels == label)) for label in np.unique(labels))
    return [each for part in parts for each in split_by_frequency(part)]


def mixed_frequencies(tidy: Tidy) -> str | None:
    """A sentence that says so, if the series differ in frequency."""
    shown = [f"{listing(part.ids, 2)}: {part.clock}" for part in _mixed_parts(tidy)[:4]]
    return f"The series differ in frequency ({'; '.join(shown)})" if shown else None


def of_main_step(tidy: Tidy) -> Tidy:
    """The series with the step that most rows have, whatever their calendars."""
    if not (parts := _mixed_parts(tidy)):
        return tidy
    steps = [np.median(_intervals(part)) for part in parts]
    main = steps[np.argmax([len(part.times) for part in parts])]
    ids = [x.ids for x, step in zip(parts, steps, strict=True) if np.isclose(step, main, rtol=0.01)]
    return tidy.only(np.flatnonzero(tidy.ids.isin(np.concatenate(ids))))


def _mixed_parts(tidy: Tidy) -> list[Tidy]:
    """The series of each frequency, if there are several and not all of them are irregular."""
    parts = split_by_frequency(tidy)
    clocks = {part.clock for part in parts if len(parts) > 1}
    return parts if len(clocks) > 1 and any(clock.regular for clock in clocks) else []


def with_fitting_clock(schema: Schema, tidy: Tidy) -> tuple[Schema, Clocks]:
    """The training data's clock, unless these times are plainly of another kind or frequency.

    With it come the series that keep a clock of their own beside that one.
    """
    clock, times, follows = schema.clock, tidy.times, tidy.follows
    if not clock.reads(times):
        if schema.calendar or schema.times_steps or schema.prediction_time is not None:
            raise WavetsError(
                f"The model reads times with a step of {clock}, but these are {times.dtype}."
            )
        return at_clock(schema, _own_clock(clock, tidy)), []
    if schema.has_own_steps and (parts := _mixed_parts(tidy)):
        # A fitted model, which reads `times_ahead`, takes another calendar's closed days for gaps.
        return schema, [
            (part.clock, part.ids)
            for part in parts
            if part.clock != clock
            and (part.clock.regular or schema.fills_gaps)
            and (not schema.times_ahead or _has_other_step(clock, part))
        ]
    if own := other_clock(schema, tidy):
        return at_clock(schema, own), []
    if schema.fills_gaps and clock.unit != "numbers" and clock.days >= SHORTEST_MONTHLY_STEP:
        own = Clock.infer(times, follows, clock.zone)  # it may know their days of the month
        is_alike = own.regular and abs(own.days / clock.days - 1) < 0.01
        if is_alike and own.misses(times, follows) < clock.misses(times, follows):
            return at_clock(schema, own), []
    if schema.has_own_steps and not schema.fills_gaps and _are_long_and_even(_steps(clock, tidy)):
        return schema, [(Clock.infer(times, follows, clock.zone), tidy.ids)]
    return schema, []


def at_clock(schema: Schema, clock: Clock) -> Schema:
    return dataclasses.replace(schema, clock=clock, fills_gaps=schema.fills_gaps and clock.regular)


def other_clock(schema: Schema, tidy: Tidy) -> Clock | None:
    """That of series of one frequency, if the model counts rows of another."""
    clock = schema.clock
    is_other = schema.fills_gaps and clock.reads(tidy.times) and _has_other_step(clock, tidy)
    return _own_clock(clock, tidy) if is_other else None


def require_step(clock: Clock, tidy: Tidy, running: Container) -> None:
    """Refuse a stream's new series of another step. Among the `running` ones, it may be gaps."""
    for part in split_by_frequency(tidy) if clock.reads(tidy.times) else ():
        if _has_other_step(clock, part):
            message = f"Series {listing(part.ids, 3)} have a step of {part.clock}"
            refuse_or_warn(f"{message}, but the stream's is {clock}.", part, running)


def refuse_or_warn(message: str, rows: Tidy, running: Container) -> None:
    """A few rows may only seem to have another frequency, and must not stop a stream that runs."""
    message += " Open a stream for each frequency, from a model of that step or a pretrained one."
    if any(id not in running for id in rows.ids[np.bincount(rows.series) > FEW_INTERVALS]):
        raise WavetsError(message)
    warn(message)


def _own_clock(trained: Clock, tidy: Tidy) -> Clock:
    own = Clock.infer(tidy.times, tidy.follows, trained.zone)
    warn(f"The model was trained on a step of {trained}, but this data has {own}.")
    return own


def _has_other_step(clock: Clock, tidy: Tidy) -> bool:
    """Whether many times lie between the clock's steps, or none follows at its step."""
    steps = _steps(clock, tidy)
    if (steps < FINER_STEP).sum() > max(FINER_SHARE * len(steps), 1):
        return True
    is_never_next = len(steps) > FEW_INTERVALS and not (np.abs(steps - 1) < 0.5).any()
    return is_never_next or _are_long_and_even(steps)


def _are_long_and_even(steps: Intervals) -> bool:
    return len(steps) > 1 and bool(COARSER <= steps.min() > steps.max() / (1 + EVEN))


def _steps(clock: Clock, tidy: Tidy) -> Intervals:
    """Between the distinct times of each series, by this clock."""
    return clock.elapsed(tidy.times)[tidy.follows & ~tidy.is_repeat]


def _intervals(tidy: Tidy) -> Intervals:
    """The same in any one unit, for times that may have no clock in common."""
    stamps = as_stamps(tidy.times) if are_dates(tidy.times) else tidy.times
    numbers = stamps.asi8 if stamps.dtype.kind in "mM" else stamps.to_numpy(np.float64)
    return np.diff(numbers)[(tidy.follows & ~tidy.is_repeat)[1:]]


def _total(keys: Tidy, counted: Bool[np.ndarray, " intervals"]) -> PerSeries:
    """How many of each series' intervals are counted."""
    return np.bincount(keys.series[keys.follows], counted, len(keys.ids))


def _by_step(keys: Tidy, intervals: Intervals) -> Labels:
    """Regular series go by their step. The others join those on whose steps they fall."""
    owners = keys.series[keys.follows]

    def of_each(values: np.ndarray, statistic: str, **options: str) -> np.ndarray:
        found = pd.Series(values).groupby(owners).agg(statistic, **options)
        return found.reindex(range(len(keys.ids))).to_numpy()

    step = of_each(intervals, "quantile", interpolation="lower")
    errors = np.abs(intervals / step[owners] - 1)
    counts, even = np.bincount(keys.series) - 1, _total(keys, errors < EVEN)
    finer = _total(keys, intervals < FINER_STEP * step[owners])
    is_seldom_finer = finer <= (1 - ON_GRID_SHARE) * counts
    is_steady = (even >= np.maximum(REGULAR_SHARE * counts, 2)) & is_seldom_finer
    # Among mostly irregular series, a short one is even by chance.
    is_usual = 2 * is_steady.sum() >= (counts >= 2).sum()
    is_regular = is_steady & (is_usual | (even >= FEW_INTERVALS))

    labels = np.full(len(keys.ids), -1)
    jitter = of_each(np.where(errors < EVEN, errors, 0), "max")
    labels[is_regular] = _clusters(step[is_regular], 2 * jitter[is_regular] + ROUNDING)
    shortest, longest = of_each(intervals, "min"), of_each(intervals, "max")
    for label in reversed(range(labels.max() + 1)):
        is_member = labels == label
        usual = np.median(step[is_member])
        reach = max(COARSER * usual, longest[is_member].max())
        is_near = (labels < 0) & (shortest > FINER_STEP * usual) & (shortest <= reach)
        if is_near.any():  # those join that only have gaps by this clock, if it stays regular
            clock = keys.only(np.flatnonzero(is_member)).clock
            steps = _steps(clock, keys)
            is_off = (np.abs(steps - steps.round()) >= JITTER) | (steps < 0.5)
            joins = is_near & (_total(keys, is_off) <= (1 - ON_GRID_SHARE) * counts)
            if keys.only(np.flatnonzero(is_member | joins)).clock.regular or not clock.regular:
                labels[joins] = label

    is_left = (labels < 0) & (counts > 0)
    mean = of_each(intervals, "mean")[is_left]
    labels[is_left] = labels.max() + 1 + _clusters(mean, np.full(len(mean), COARSER - 1))
    labels[labels < 0] = np.bincount(labels[labels >= 0]).argmax()  # one row shows no frequency
    return labels


def _clusters(steps: PerSeries, tolerances: PerSeries) -> Labels:
    """Numbers from the finest up. A step joins the next if it is within either's tolerance."""
    distinct, which = np.unique(steps, return_inverse=True)
    widest = np.zeros(len(distinct))
    np.maximum.at(widest, which, tolerances)
    is_apart = distinct[1:] / distinct[:-1] - 1 > np.maximum(widest[1:], widest[:-1])
    return np.append(0, np.cumsum(is_apart))[which]


def _by_calendar(keys: Tidy) -> Labels:
    """1 for those with a calendar of their own, such as business days among daily series."""
    misses = _total(keys, keys.clock.is_missed(keys.times, keys.follows))
    shares = misses / np.bincount(keys.series)
    for leader in np.argsort(-shares * (misses >= 2), kind="stable")[:MOST_SEARCHES]:
        if misses[leader] < 2:
            break
        alone = keys.only(np.array([leader]))
        is_calendar = alone.clock.pattern is not None or len(alone.times) > FEW_INTERVALS
        if is_calendar and alone.clock.regular and alone.clock != keys.clock:
            own_misses = _total(keys, alone.clock.is_missed(keys.times, keys.follows))
            moves = own_misses <= np.minimum(misses / 2, misses - 2)
            if moves.any() and not moves.all():
                return moves.astype(int)
    return np.zeros(len(keys.ids), int)
