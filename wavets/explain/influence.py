"""Influence as frames, in the user's own names, times and units."""

import contextlib
import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.errors import WavetsError, listing, require_choice
from wavets.evaluation.forecaster import check_count, long_frame
from wavets.explain import paths
from wavets.explain.gradients import MAX_VALUES, Map, Predictions
from wavets.tables.dates import parse_times
from wavets.tables.frames import TIME
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.tasks.contract import Causal
from wavets.tasks.fitted import Fitted
from wavets.training.compilation import optimization_for, optimization_level
from wavets.training.progress import with_progress

# Short series share a backward pass, until it keeps this many values.
BLOCK_VALUES = 2**22
MAX_MATRIX_STEPS = 10_000
MATRIX_CHUNK = 32
# Work of more backward passes than this shows a progress bar.
LONG_WORK_PASSES = 32
# The most `AttributionTarget.work` that suits a low optimisation level, and a medium one.
OPTIMIZATION_WORK = (2**25, 2**30)


class Explainer(Predictions):
    """Their influence by any method, for as many series as there are."""

    @classmethod
    def of(
        cls,
        model: Fitted,
        table: Table,
        at: int = -1,
        target: Any = None,
        step: int = 1,
        future: pd.DataFrame | None = None,
        time: Any = None,
    ) -> Self:
        """For a table of the model's columns. The rest is as in `CausalModel.influence`."""
        step = check_count("step", step)
        if time is not None and at != -1:
            raise WavetsError("Give either `at`, which counts rows, or `time`, and not both.")
        seen = _rows_seen(table, at) if time is None else _rows_until(table, time)
        attribution = model.task_as(Causal, "influence").attribution_target(model, target, step)
        return cls(model, attribution.context(table, seen, future), seen, attribution)

    @classmethod
    def at_ends(cls, model: Fitted, table: Table) -> Self:
        """Of the model's default attribution target, after the last row of each series."""
        attribution = model.task_as(Causal, "influence").attribution_target(model)
        return cls(model, table, table.lengths, attribution)

    def influence(self, method: str = "gradient", measured: bool = False) -> pd.DataFrame:
        """See `CausalModel.influence`."""
        require_choice("method", method, paths.PASSES)
        pieces, shortfalls = [], []
        with self._compiling(paths.PASSES[method], method):
            for block in self._blocks(parts=1):
                if method == "gradient":
                    (shares,) = block.gradients()
                elif method == "importance":
                    shares = paths.importance(block)[0].sum(axis=0)
                else:
                    shares, shortfall = paths.integrated(block)
                    shortfalls.append(shortfall)
                if measured:
                    pieces.append(block._measured(shares))
                else:
                    pieces.append(block._frame(self.model.learns_in_context, influence=shares))
        frame = pd.concat(pieces, ignore_index=True)
        frame.attrs = {"completeness_error": max(shortfalls)} if shortfalls else {}
        return frame

    def by_level(self, method: str | None = None) -> pd.DataFrame:
        """See `CausalModel.influence_by_level`."""
        # A label's gradient is steepest at the finest level, whichever level decides it.
        method = method or ("gradient" if self.attribution.signal else "importance")
        require_choice("method", method, ("gradient", "importance"))
        names = self.attribution.levels
        if not names:
            raise WavetsError(
                "This model reads no wavelet levels, so its influence does not split by level. "
                "The configs wrnn, lru and mingru do."
            )
        pieces = []
        with self._compiling(2 * len(names), method):
            for block in self._blocks(parts=len(names)):
                if method == "importance":
                    columns = {"influence": paths.importance(block)[0]}
                else:
                    whole = block.level_gradients()
                    learned = block.level_gradients(True) if self.attribution.signal else whole
                    columns = {"influence": whole, "learned": learned}
                for i, name in enumerate(names):
                    pieces.append(block._frame(False, **{k: x[i] for k, x in columns.items()}))
                    pieces[-1].insert(3, "level", name)
        return pd.concat(pieces, ignore_index=True)

    def matrix(self, variable: str | None = None) -> pd.DataFrame:
        """See `CausalModel.influence_matrix`."""
        names, length = self.model.schema.features(*STEP_ROLES), int(self.seen[0])
        variable = variable or self.attribution.signal or names[0]
        require_choice("variable", variable, names)
        if len(self.table.ids) > 1:
            raise WavetsError(
                f"The matrix is for one series, and the data has {len(self.table.ids)}. Pass one."
            )
        if length > MAX_MATRIX_STEPS:
            raise WavetsError(
                f"The matrix is limited to {MAX_MATRIX_STEPS:,} steps, and the series has "
                f"{length:,}."
            )
        refits = self.model.learns_in_context
        if not self.attribution.has_matrix and not refits:
            raise WavetsError(
                "The matrix is for predictions made at every row, up to model.horizon steps ahead."
            )
        # With covariates each row has effects of its own, and so a pass of its own.
        chunk = 1 if refits else max(min(MAX_VALUES // self.cost, MATRIX_CHUNK, length), 1)
        matrix, stops = np.zeros((length, length), np.float32), range(length, 0, -chunk)
        with self._compiling(length):
            for stop in with_progress(stops, "pass", len(stops) > LONG_WORK_PASSES):
                earlier = dataclasses.replace(self, seen=np.array([stop]), pad_to=length)
                maps = earlier.gradients("last" if refits else "latest", range(chunk))
                matrix[max(stop - chunk, 0) : stop] = maps[-stop:, :length, names.index(variable)]
        is_real = self.table.source_rows[:length] >= 0
        times = self.table.times[:length][is_real]
        if not is_real.all():
            matrix = matrix[np.ix_(is_real, is_real)]
        return pd.DataFrame(matrix, times.rename("cutoff"), times.rename(TIME), copy=False)

    def _compiling(
        self, passes: int, method: str = "gradient"
    ) -> contextlib.AbstractContextManager[None]:
        """For that many backward passes over every series."""
        work = self.attribution.work(self.model, int(self.seen.max())) * len(self.seen) * passes
        if method == "importance":  # at the low level its passes would take a tenth of a second
            work = max(work, OPTIMIZATION_WORK[1])
        return optimization_level(optimization_for(work, OPTIMIZATION_WORK))

    def _blocks(self, parts: int) -> Iterator[Self]:
        """Explainers of as many series as one pass can hold, with `parts` gradients each."""
        if self.cost > MAX_VALUES:
            most = MAX_VALUES * int(self.seen.max()) // self.cost
            raise WavetsError(
                f"With this model, influence is limited to {most:,} steps of a series. Pass only "
                "its last ones."
            )
        size = max(BLOCK_VALUES // (self.cost * parts), 1)
        block_of_series = np.arange(len(self.seen)) // size
        count = block_of_series[-1] + 1
        for number in with_progress(range(count), "pass", count > LONG_WORK_PASSES):
            chosen = block_of_series == number
            table = self.table.head(np.where(chosen, self.table.lengths, 0))
            yield dataclasses.replace(self, table=table, seen=self.seen[chosen])

    def _frame(self, with_future: bool, **columns: Map) -> pd.DataFrame:
        """A row for each of the user's values, and `with_future` for those known in advance."""
        table, schema = self.table, self.model.schema
        names, is_real = schema.features(*STEP_ROLES, "static"), table.source_rows >= 0
        real_rows = np.maximum.reduceat(table.position * is_real, table.first_row) + 1
        is_future = with_future & (table.position >= real_rows[table.series])
        is_given = is_real[:, None] | np.outer(is_future, np.isin(names, schema.features("known")))
        # Adding 0 turns -0.0 into 0.0.
        values = {name: column + 0.0 for name, column in columns.items()}
        rows = long_frame(table.keys(slice(None)), names, **values)
        return rows[(self.is_listed & is_given).ravel()]

    def _measured(self, influence: Map) -> pd.DataFrame:
        """A row for each measurement that was seen, with its value.

        A seldom-changing feature is listed where it changes, with the influence of its repeats too.
        """
        table, schema = self.table, self.model.schema
        values = np.where(self.is_measured, self.values, np.nan)
        for column in map(schema.features(*STEP_ROLES).index, schema.features("changing")):
            own = pd.Series(values[:, column])
            before = own.groupby(table.series).ffill().groupby(table.series).shift()
            is_new = own.notna() & own.ne(before)
            runs = np.cumsum(is_new.to_numpy() | (table.position == 0))
            influence[:, column] = np.bincount(runs, influence[:, column])[runs]
            values[:, column] = own.where(is_new)
        return self._frame(False, value=values, influence=influence).dropna(subset="value")


def _rows_seen(table: Table, at: int) -> Int[np.ndarray, " series"]:
    """How many rows lead up to each series' row `at`. The user's count leaves out filled gaps."""
    real = np.flatnonzero(table.source_rows >= 0)
    counts = np.bincount(table.series[real])
    fewest = counts.min()
    if not isinstance(at, numbers.Integral) or not -fewest <= at < fewest:
        shortest = listing([table.ids[counts.argmin()]])
        raise WavetsError(f"at is {at!r}, but series {shortest} has the rows 0 to {fewest - 1}.")
    first = np.cumsum(counts) - counts
    return table.position[real[first + at % counts]] + 1


def _rows_until(table: Table, time: Any) -> Int[np.ndarray, " series"]:
    """How many rows lead up to each series' last one at or before `time`."""
    try:
        is_number = table.times.dtype.kind in "iuf"
        limit: Any = float(time) if is_number else parse_times(pd.Series([time], name="time"))[0]
        if getattr(table.times, "tz", None) is not None and limit.tz is None:
            limit = limit.tz_localize(table.times.tz)
        is_seen = table.times <= limit
    except (AttributeError, TypeError, ValueError):
        raise WavetsError(
            f"time is {time!r}, but the data's times are like {table.times[0]}."
        ) from None
    counts = np.where(is_seen & (table.source_rows >= 0), table.position + 1, 0)
    seen = np.maximum.reduceat(counts, table.first_row)
    if not seen.all():
        raise WavetsError(f"Series {listing(table.ids[seen == 0], 5)} have no row up to {time}.")
    return seen
