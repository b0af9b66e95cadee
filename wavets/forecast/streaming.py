"""Forecasts from a stream. With covariates, its state is each series' last rows.

Their effects are solved from a window of rows, robustly, so no running sums could stand for it.
Between refits only the new rows are read. What is held for that is made again, and is not saved.
"""

import contextlib
import dataclasses
import heapq
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from wavets.errors import DataWarning, WavetsError
from wavets.evaluation.forecaster import Columns, Cutoffs, Levels, long_frame
from wavets.forecast.covariates.adjusting import (
    MOST_UNLEARNED_ROWS,
    READ_ROWS,
    bare_corpus,
    has_moved,
    job_of,
    scheduled_rows,
    stages_of,
)
from wavets.forecast.covariates.effects import REACH, Effects
from wavets.forecast.covariates.roles import warn_of_unread
from wavets.forecast.function import Blend, ForecastFunction, ForecastState, Sources
from wavets.forecast.predicting import NetworkForecaster, from_origin
from wavets.forecast.pretrained.pipeline import SHORT_PIECE_ROWS
from wavets.streams.stream import Entries, StreamState, from_json, to_json
from wavets.tables.frames import ID, TIME, categories_of
from wavets.tables.future import check_size, next_steps, rows_ahead
from wavets.tables.holidays import holiday_columns
from wavets.tables.kinds import Data
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.tables.tidy import Tidy
from wavets.tasks import driver
from wavets.tasks.contract import Pretrainable
from wavets.tasks.driver import PIECE_ROWS
from wavets.tasks.fitted import Fitted
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus

STREAM_REMEDY = "name it as known when the model is fitted or the stream is opened"


class ForecastStreamHandler(StreamHandler):
    """A step's outputs are the fields of a Blend, as `[number, target, horizon]`."""

    def __init__(self, forecaster: NetworkForecaster, horizon: int | None, level: Levels) -> None:
        super().__init__(forecaster.model, forecaster.params)
        self.forecaster = forecaster
        self.level = forecaster.check_levels(level)
        self.horizon = forecaster.horizon_of(horizon)
        self.function = forecaster.function(self.horizon)
        direct = 1 if self.function.own is None else self.function.own.steps_ahead
        self.ahead = math.ceil(self.horizon / direct) * direct

    def start(self, corpus: Corpus) -> ForecastState:
        return self.function.start(self.params, corpus)

    def step(self, state: ForecastState, corpus: Corpus, is_wanted: Array) -> tuple[Any, Array]:
        state, sources = self.function.step(self.params, corpus, state, is_wanted)
        mean, spread, floor, offsets = self.function.blend(self.params, sources)
        rows = [mean, 0 * mean if spread is None else spread]
        if floor is not None:
            rows += [floor, jnp.moveaxis(offsets[0], -1, 0)]
        return state, jnp.concatenate(rows)

    def has_stood_still(self, state: ForecastState, target: int) -> bool:
        running = state.base and state.base.past.running
        return running is not None and bool(running.low[target] == running.high[target])

    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        check_size(len(table.ids) * self.horizon * table.targets.shape[1], "Lower the horizon.")
        warn_of_unread(table.schema, future, STREAM_REMEDY)
        ahead, values = rows_ahead(table, self.horizon, future)
        if (ahead[TIME].to_numpy() != next_steps(table, self.horizon)[TIME].to_numpy()).any():
            raise WavetsError(
                f"A stream forecasts the next steps of {table.schema.clock}. The future has other "
                "times."
            )
        keys = {key: pd.Index(ahead[key]) for key in (ID, TIME)}
        if future is None:
            return Plan(table.last_row, keys)
        return Plan(table.last_row, keys, values.reshape(len(table.ids), self.horizon, -1))

    def frame(self, plan: Plan, outputs: Outputs, origins: Origins) -> pd.DataFrame:
        return long_frame(plan.keys, self.model.schema.targets, **self._columns(outputs, origins))

    def row(self, outputs: Outputs, origins: Origins, time: Any) -> dict[Any, Any]:
        return {name: column[0] for name, column in self._columns(outputs, origins).items()}

    def row_of_frame(self, frame: pd.DataFrame) -> dict[Any, Any]:
        values = frame.drop(columns=[ID, TIME, "variable"])
        return {name: values[name].to_numpy().reshape(self.horizon, -1) for name in values}

    def _columns(self, outputs: Outputs, origins: Origins) -> Columns:
        """NaN for a target that has had no value yet, unless its series is one of a cohort."""
        targets = len(self.model.schema.targets)
        origins = np.nan_to_num(origins) if self.model.schema.is_cohort else origins
        numbers = outputs.astype(np.float64).reshape(len(outputs), -1, targets, self.horizon)
        blend = Blend(numbers[:, 0], None if self.function.own is None else numbers[:, 1])
        if self.function.base is not None:
            blend = blend._replace(floor=numbers[:, 2], offsets=np.moveaxis(numbers[:, 3:], 1, -1))
        return self.forecaster.in_user_units(from_origin(blend, origins[:, :targets]), self.level)


class Refit(Exception):
    """A series' effects are due to be learned anew, which takes all its rows."""


class Held(NamedTuple):
    """What a stream keeps of one series from a refit on. Its rows alone can make it again."""

    effects: list[Effects]
    seen: int
    state: ForecastState
    floor: Any
    has_moved: np.ndarray  # each known column
    origin: np.ndarray  # these four are of the corpus that the effects were learned from
    zeros: np.ndarray
    events: int
    earliest: Any


class Continuing(NetworkForecaster):
    """It forecasts after the end of each series, and updates what is `held` of it.

    `counts` says how many of a series' last rows are new. Unless `is_whole`, it gets only the last.
    """

    def __init__(
        self, model: Fitted, held: dict[Any, Held], counts: dict[Any, int], is_whole: bool
    ) -> None:
        super().__init__(model)
        self.held, self.new_rows, self.is_whole = held, counts, is_whole

    def sources_of(
        self, function: ForecastFunction, table: Table, corpus: Corpus, cutoffs: Cutoffs
    ) -> Sources:
        each = [self._go_on(function, table, corpus, cutoff) for cutoff in cutoffs]
        return jax.tree.map(lambda *own: np.concatenate(own), *each)

    def _go_on(
        self, function: ForecastFunction, table: Table, corpus: Corpus, cutoff: int
    ) -> Sources:
        series = table.series[cutoff]
        stop = table.position[cutoff] + 1
        adjustment = function.adjustment
        assert adjustment is not None
        id, whole = table.ids[series], corpus.only(series, table.rows_of(series))
        continued = self._continued(table, whole, series, stop) if id in self.held else None
        if continued is not None:
            held, (own, start) = self.held[id], continued
        elif self.is_whole:
            first = table.times.min()
            own, start, effects = whole, 0, adjustment.learned(self.params, whole, 0, stop)
            moved, fields = has_moved(own, slice(stop)).any(axis=0), own.fields
            anchors = fields["origin"], fields["zeros"][:1], fields["events"].shape[1]
            held = Held(effects, 0, ForecastState(None, None), np.inf, moved, *anchors, first)
        else:
            raise Refit
        rows, new = np.arange(stop + function.distances[-1]), range(start, stop)
        stages = stages_of(held.effects, own, 0, rows, held.seen - start)
        job = job_of(self.params, own, 0, rows, np.array([stop - 1]), stages)
        job = job._replace(floors=np.minimum(job.floors, held.floor))
        bare = bare_corpus(job.residuals, own.first_row, held.origin[:, : len(stages)], np)
        base_state, base = driver.go_on(
            adjustment.base, self.params, bare, new, SHORT_PIECE_ROWS, held.state.base
        )
        own_state, fitted = None, None
        if function.own is not None:
            own_state, fitted = driver.go_on(
                function.own, self.params, own, new, PIECE_ROWS[1], held.state.own
            )
        state = ForecastState(base_state, own_state)
        self.held[id] = held._replace(seen=held.seen + len(new), state=state, floor=job.floors)

        # The caller measures from the origin of the rows that it has.
        shift = (held.origin - whole.fields["origin"].astype(float))[:, : len(stages), None]
        base, _ = adjustment.restored(job, base)
        base = base._replace(quantiles=base.quantiles + shift[..., None], floor=base.floor + shift)
        if fitted is not None:
            means = {"mean": fitted.mean, "linear": fitted.linear}
            fitted = fitted._replace(**jax.tree.map(lambda x: x + shift, means))
        return Sources(base, fitted)

    def _continued(
        self, table: Table, corpus: Corpus, series: int, stop: int
    ) -> tuple[Corpus, int] | None:
        """One series in the terms of its held effects, and its first new row; None for a refit."""
        id, rows = table.ids[series], table.rows_of(series)
        held, fields = self.held[id], dict(corpus.fields)
        start = np.flatnonzero(table.source_rows[rows][:stop] >= 0)[-self.new_rows[id] - 1] + 1
        if country := table.schema.holidays:
            times = table.times[rows].insert(0, held.earliest)
            fields["events"] = holiday_columns(country, times, table.schema.clock)[1][1:]
            if fields["events"].shape[1] != held.events:  # a later year has brought another holiday
                return None
        known, dtype = fields["covariates"].shape[1], fields["dense"].dtype
        fields["covariates"] = fields["covariates"] + (held.zeros - fields["zeros"])[:, :known]
        shift = fields["origin"].astype(float) - held.origin
        fields["dense"], fields["origin"] = (fields["dense"] + shift).astype(dtype), held.origin
        fields["zeros"] = held.zeros.repeat(len(fields["dense"]), 0)
        own = corpus._replace(fields=fields)
        moved = has_moved(own, slice(start - 1, stop)).any(axis=0)
        is_due = scheduled_rows(held.seen + stop - start) > held.effects[0].rows
        if is_due or (moved > held.has_moved).any():
            return None
        return own, int(start)


class Remembering(NetworkForecaster):
    """For the one-step forecasts of every row. It makes only those that are not in `made`."""

    def __init__(self, model: Fitted, made: dict[Any, Columns]) -> None:
        super().__init__(model)
        self.made = made

    def predict_at(
        self, table: Table, cutoffs: Cutoffs, horizon: int, level: Levels = None
    ) -> Columns:
        parts = []
        for series in np.unique(table.series[cutoffs]):
            old = self.made.get(table.ids[series])
            new = cutoffs[table.series[cutoffs] == series][len(old["forecast"]) if old else 0 :]
            each = [old] if old else []
            if len(new):
                each.append(super().predict_at(table, new, horizon, level))
            parts.append(jax.tree.map(lambda *own: np.concatenate(own), *each))
            self.made[table.ids[series]] = parts[-1]
        return jax.tree.map(lambda *own: np.concatenate(own), *parts)


# The column whose first value counts the rows that a series has had before those kept.
DROPPED = "wavets_dropped"
Rows = dict[Any, pd.DataFrame]  # by id


class Windows(StreamState):
    """Each update is a forecast, or a search for anomalies, from the rows kept."""

    handler: Any  # of forecasts, or of anomalies

    def __init__(self, handler: StreamHandler) -> None:
        super().__init__(handler)
        self._rows: Rows = {}
        self._held: dict[Any, Any] = {}

    def update(self, frame: pd.DataFrame, future: Data) -> tuple[StreamState, pd.DataFrame]:
        new = self._by_series(frame)
        rows = {id: self._joined(id, own) for id, own in new.items()}
        counts = {id: len(own) for id, own in new.items()}
        held = {id: self._held[id] for id in new if self._follows_on(id, new[id])}
        model, result = self.model, None
        if len(held) == len(new) and isinstance(self.handler, ForecastStreamHandler):
            last = {id: own.iloc[-REACH - counts[id] :] for id, own in rows.items()}
            moved = dict(held)
            # Any complaint may be of the last rows alone, so all of them decide.
            with (
                contextlib.suppress(Refit, WavetsError, DataWarning),
                warnings.catch_warnings(action="error", category=DataWarning),
            ):
                result = self._forecast(Continuing(model, moved, counts, False), rows, last, future)
                held = moved
        if result is None:
            model = self._model_for(rows)
            held = held if model.schema == self.schema else {}
            if not isinstance(self.handler, ForecastStreamHandler):
                history = pd.concat(rows.values(), ignore_index=True)
                result = self.handler.among_last(Remembering(model, held), history, counts, future)
                result = _renumbered(result, rows, rows)
            else:
                result = self._forecast(Continuing(model, held, counts, True), rows, rows, future)
        if model.schema != self.schema:
            self._held = {}
        self.model = model
        for id, own in rows.items():
            # Whole steps of the schedule are dropped, so the effects are learned at the same rows.
            spare = max(len(own) - READ_ROWS, 0) // MOST_UNLEARNED_ROWS * MOST_UNLEARNED_ROWS
            self._rows[id], self._held[id] = own, held.get(id)
            if spare:
                self._rows[id] = own.iloc[spare:].assign(**{DROPPED: own[DROPPED].iloc[0] + spare})
                self._held[id] = None
        return self, result

    def forget(self, id: Any) -> bool:
        self._held.pop(id, None)
        return self._rows.pop(id, None) is not None

    def stored(self) -> tuple[Entries, Entries]:
        rows = pd.concat(self._rows.values()) if self._rows else pd.DataFrame()
        texts, arrays = dict.fromkeys(rows), {}
        for place, (name, column) in enumerate(rows.items()):
            if column.dtype.kind not in "biuf":
                texts[name] = list(map(to_json, column))
            elif column.hasnans:
                arrays[str(place)] = column.to_numpy(float, na_value=np.nan)
            else:  # whole numbers stay whole, since they may be ids or times
                arrays[str(place)] = np.array(column.tolist())
        return {"window": texts}, {"window": arrays}

    def restore(self, manifest: Entries, arrays: Entries) -> None:
        self.model = self.model.replaced(schema=Schema.from_dict(manifest["schema"]))
        columns = {
            name: arrays["window"][str(place)] if cells is None else list(map(from_json, cells))
            for place, (name, cells) in enumerate(manifest["window"].items())
        }
        self._rows = dict(iter(pd.DataFrame(columns).groupby(ID))) if columns else {}

    def _forecast(
        self, forecaster: Continuing, rows: Rows, read: Rows, future: Data
    ) -> pd.DataFrame:
        handler, history = self.handler, pd.concat(read.values(), ignore_index=True)
        warn_of_unread(forecaster.schema, future, STREAM_REMEDY)
        result = forecaster.forecast(history, handler.horizon, handler.level, future)
        return _renumbered(result, rows, read)

    def _follows_on(self, id: Any, new: pd.DataFrame) -> bool:
        """Whether what is held still holds: no new category, merged row or change of the clocks."""
        categories = self.schema.categories.items()
        has_new = any(set(new[name].dropna()) - set(old) for name, old in categories if name in new)
        if self._held.get(id) is None or has_new:
            return False
        if TIME not in new:
            return True
        times = [self._rows[id][TIME].iloc[-1], *new[TIME]]
        offsets = {time.utcoffset() for time in times if isinstance(time, pd.Timestamp)}
        return len(set(times)) == len(times) and len(offsets) < 2

    def _by_series(self, frame: pd.DataFrame) -> Rows:
        """The new rows of each series, with the model's columns. Untimed ones follow on."""
        schema = self.schema
        is_timed = schema.time is not None and (schema.time in frame or TIME in frame)
        tidy = Tidy.of(frame, schema if is_timed else schema.untimed())
        keys = {ID: tidy.ids[tidy.series]} | ({TIME: tidy.times} if is_timed else {})
        rows = tidy.frame.iloc[tidy.order][schema.needed_columns()].assign(**keys)
        each = dict(iter(rows.groupby(ID, observed=True)))
        for id, own in each.items() if schema.time is not None and not is_timed else ():
            if id not in self._rows:
                raise WavetsError(f"The first rows of series {id!r} need their times.")
            last = pd.Index(self._rows[id][TIME].iloc[-1:]).repeat(len(own))
            each[id] = own.assign(**{TIME: schema.clock.shift(last, np.arange(1, len(own) + 1))})
        return each

    def _joined(self, id: Any, new: pd.DataFrame) -> pd.DataFrame:
        if id not in self._rows:
            return new.assign(**{DROPPED: 0})
        old, schema = self._rows[id], self.schema
        if TIME in new:
            last, time = old[TIME].iloc[-1], new[TIME].iloc[0]
            is_binned = schema.resolution is not None or schema.variable
            merges = is_binned or schema.repeats in ("mean", "sum")
            try:
                is_in_order = time > last or (merges and time == last)
            except TypeError:
                raise WavetsError(
                    f"The time {time!r} of series {id!r} is not of the kind of its last, {last!r}."
                ) from None
            if not is_in_order:
                raise WavetsError(
                    f"Series {id!r} has reached {last}, so its next time cannot be {time}."
                )
        rows = pd.concat([old, new.assign(**{DROPPED: 0})], ignore_index=True)
        # Marks for missing are told now, by all the rows kept, since only the last may be read.
        untimed = schema.untimed()
        rows = Tidy.of(rows, untimed).screened(untimed).frame
        # The one row that gave a static value may be dropped, or not be read again.
        return rows.assign(**{name: rows[name].ffill() for name in self.schema.static})

    def _model_for(self, rows: dict[Any, pd.DataFrame]) -> Fitted:
        """An open model goes by the clock and the categories of these series and the longest."""
        model = self.model
        if not model.was_open:
            return model
        longest = heapq.nlargest(1, self._rows.items(), key=lambda item: len(item[1]))
        history = pd.concat((dict(longest) | rows).values(), ignore_index=True)
        task = model.task_as(Pretrainable, "open model")
        schema = task.reclocked(model.schema, Tidy.of(history, model.schema))
        categories = {x: categories_of(history[x]) or old for x, old in schema.categories.items()}
        return task.bound(model, dataclasses.replace(schema, categories=categories))


def _renumbered(result: pd.DataFrame, rows: Rows, read: Rows) -> pd.DataFrame:
    """Rows without times were numbered from the first that was `read`."""
    if TIME in next(iter(rows.values())):
        return result
    skipped = {id: own[DROPPED].iloc[0] + len(own) - len(read[id]) for id, own in rows.items()}
    return result.assign(**{TIME: result[TIME] + result[ID].map(skipped).astype(int)})
