"""Forecasts from a stream. With covariates, its state is each series' last rows.

Their effects are solved from a window of rows, robustly, so no running sums could stand for it.
Between refits the networks read only the new rows. What is held for that is not saved.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Columns, Cutoffs, Levels, long_frame
from wavets.forecast.covariates.adjusting import MOST_UNLEARNED_ROWS, READ_ROWS, learned_rows
from wavets.forecast.covariates.effects import Effects
from wavets.forecast.covariates.roles import warn_of_unread
from wavets.forecast.function import Blend, ForecastFunction, Sources
from wavets.forecast.predicting import NetworkForecaster, from_origin
from wavets.streams.stream import Entries, StreamState, from_json, require_later, to_json
from wavets.tables.frames import ID, TIME, categories_of
from wavets.tables.future import check_size, next_steps, rows_ahead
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

    def start(self, corpus: Corpus) -> Sources:
        return self.function.start(self.params, corpus)

    def step(self, state: Sources, corpus: Corpus, is_wanted: Array) -> tuple[Any, Array]:
        state, sources = self.function.step(self.params, corpus, state, is_wanted)
        mean, spread, floor, offsets = self.function.blend(self.params, sources)
        rows = [mean, 0 * mean if spread is None else spread]
        if floor is not None:
            rows += [floor, jnp.moveaxis(offsets[0], -1, 0)]
        return state, jnp.concatenate(rows)

    def has_stood_still(self, state: Sources, target: int) -> bool:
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


class Held(NamedTuple):
    """What a stream has worked out for one series. It serves while its rows stay as they were."""

    cutoffs: Cutoffs
    sources: Sources  # of the forecasts after those
    effects: list[Effects]  # at the last of those, as are the networks' states
    state: Sources
    digests: dict[int, Any]  # by the count of rows: up to that cutoff, and of all


class Continuing(NetworkForecaster):
    """It takes each series alone, and goes on from what is `held` by id and horizon."""

    def __init__(self, model: Fitted, held: dict[Any, dict[int, Held]]) -> None:
        super().__init__(model.replaced(schema=dataclasses.replace(model.schema, related=False)))
        self.held = held

    def sources_of(
        self, function: ForecastFunction, table: Table, corpus: Corpus, cutoffs: Cutoffs
    ) -> Sources:
        each, horizon = [], len(function.distances)
        for series in np.unique(table.series[cutoffs]):
            own = table.position[cutoffs[table.series[cutoffs] == series]]
            alone = corpus.only(series, table.rows_of(series))
            held = self.held.setdefault(table.ids[series], {})
            held[horizon] = self._go_on(function, alone, own, held.get(horizon))
            each.append(held[horizon].sources)
        return jax.tree.map(lambda *own: np.concatenate(own), *each)

    def _go_on(
        self, function: ForecastFunction, corpus: Corpus, cutoffs: Cutoffs, held: Held | None
    ) -> Held:
        made, new, stop = [], cutoffs, int(cutoffs[-1]) + 1
        rows, effects, state = range(stop), None, Sources(None, None)
        if held is not None:
            same = [count for count, x in held.digests.items() if x == self._digest(corpus, count)]
            asked, seen = len(held.cutoffs), int(held.cutoffs[-1]) + 1
            # A search for anomalies asks for every row's forecast again.
            if len(same) == len(held.digests) and np.array_equal(held.cutoffs, cutoffs[:asked]):
                made, new = [held.sources], cutoffs[asked:]
            if not len(new):
                return held
            is_due = learned_rows(corpus, 0, np.array([stop])) != held.effects[0].rows
            if seen in same and seen < stop and not is_due:
                rows, effects, state = range(seen, stop), held.effects, held.state
        if len(new) > 1:
            made.append(function.at_rows(self.params, corpus, new[:-1]))

        params, own, adjustment = self.params, function.own, function.adjustment
        assert adjustment is not None
        effects = effects or adjustment.learned(params.base, corpus, 0, stop)
        base_state, base = adjustment.go_on(params.base, corpus, rows, effects, state.base)
        own_state, fitted = None, None
        if own is not None:
            own_state, fitted = driver.go_on(own, params, corpus, rows, PIECE_ROWS[1], state.own)
        sources = jax.tree.map(lambda *each: np.concatenate(each), *made, Sources(base, fitted))
        digests = {x: self._digest(corpus, x) for x in (stop, len(corpus.fields["dense"]))}
        return Held(cutoffs, sources, effects, Sources(base_state, own_state), digests)

    def _digest(self, corpus: Corpus, rows: int) -> tuple[Schema, int]:
        return self.schema, hash(tuple(x[:rows].tobytes() for x in corpus.fields.values()))


# The column whose first value counts the rows that a series has had before those kept.
DROPPED = "wavets_dropped"
Rows = dict[Any, pd.DataFrame]  # by id


class Windows(StreamState):
    """Each update is a forecast, or a search for anomalies, from the rows kept."""

    handler: Any  # of forecasts, or of anomalies

    def __init__(self, handler: StreamHandler) -> None:
        super().__init__(handler)
        self._rows: Rows = {}
        self._held: dict[Any, dict[int, Held]] = {}

    def update(self, frame: pd.DataFrame, future: Data) -> tuple[StreamState, pd.DataFrame]:
        new = self._by_series(frame)
        rows = {id: self._joined(id, own) for id, own in new.items()}
        history = Tidy.of(pd.concat(rows.values(), ignore_index=True), self.schema)
        model = self._model_for(history) if self.model.was_open else self.model
        handler, forecaster = self.handler, Continuing(model, self._held)
        if isinstance(self.handler, ForecastStreamHandler):
            warn_of_unread(model.schema, future, STREAM_REMEDY)
            result = forecaster.forecast(history, handler.horizon, handler.level, future)
        else:
            counts = {id: len(own) for id, own in new.items()}
            result = handler.among_last(forecaster, history, counts, future)
        if TIME not in history.frame:  # the rows were numbered from the first that is kept
            dropped = {id: own[DROPPED].iloc[0] for id, own in rows.items()}
            result[TIME] += result[ID].map(dropped).astype(int)
        self.model = model
        for id, own in rows.items():
            # Whole steps of the schedule are dropped, so the effects are learned at the same rows.
            spare = max(len(own) - READ_ROWS, 0) // MOST_UNLEARNED_ROWS * MOST_UNLEARNED_ROWS
            self._rows[id] = own
            if spare:
                self._rows[id] = own.iloc[spare:].assign(**{DROPPED: own[DROPPED].iloc[0] + spare})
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
            last = pd.Index(self._rows[id][TIME].iloc[-1:])
            each[id] = own.assign(**{TIME: schema.clock.following(last, np.arange(len(own)) + 1)})
        return each

    def _joined(self, id: Any, new: pd.DataFrame) -> pd.DataFrame:
        if id not in self._rows:
            return new.assign(**{DROPPED: 0})
        old, schema = self._rows[id], self.schema
        if TIME in new:
            last, time = old[TIME].iloc[-1], new[TIME].iloc[0]
            if not (schema.merges_repeats and time == last):
                require_later(id, last, time)
        rows = pd.concat([old, new.assign(**{DROPPED: 0})], ignore_index=True)
        # The one row that gave a static value may be dropped.
        return rows.assign(**{name: rows[name].ffill() for name in self.schema.static})

    def _model_for(self, history: Tidy) -> Fitted:
        """An open model goes by the clock and the categories of these series and the longest."""
        longest = max(self._rows, key=lambda id: len(self._rows[id]), default=history.ids[0])
        if longest not in history.ids:
            both = pd.concat([self._rows[longest], history.frame], ignore_index=True)
            history = Tidy.of(both, self.schema)
        task = self.model.task_as(Pretrainable, "open model")
        schema, frame = task.reclocked(self.schema, history), history.frame
        categories = {x: categories_of(frame[x]) or old for x, old in schema.categories.items()}
        return task.bound(self.model, dataclasses.replace(schema, categories=categories))
