"""Forecasts with covariates as rows arrive. Between refits, only the new rows are read."""

from typing import Any, NamedTuple

import jax
import numpy as np

from wavets.evaluation.forecaster import Columns, Levels
from wavets.forecast.blending import Sources
from wavets.forecast.covariates import windows
from wavets.forecast.covariates.adjusting import bare_corpus
from wavets.forecast.covariates.effects import Effects
from wavets.forecast.function import ForecastFunction, ForecastState
from wavets.forecast.predicting import Cutoffs, NetworkForecaster
from wavets.forecast.pretrained.base_forecaster import SHORT_PIECE_ROWS
from wavets.tables.holidays import holiday_columns
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.driver import PIECE_ROWS
from wavets.tasks.fitted import Fitted
from wavets.training.batches import Corpus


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
    """It forecasts after the end of each series, and updates `held`.

    Args:
        model: with covariates.
        held: by id.
        counts: by id, how many of the series' last rows are new.
        is_whole: whether it gets all the rows, and not only the last.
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
        series, stop, adjustment = (
            table.series[cutoff],
            table.position[cutoff] + 1,
            function.adjustment,
        )
        assert adjustment is not None
        id, whole = table.ids[series], corpus.only(series, table.rows_of(series))
        continued = self._continued(table, whole, series, stop) if id in self.held else None
        if continued is not None:
            held, (own, start) = self.held[id], continued
        elif self.is_whole:
            own, start, effects = whole, 0, adjustment.learned(self.params, whole, 0, stop)
            moved = windows.has_moved(own, slice(stop)).any(axis=0)
            anchors = (
                own.fields["origin"],
                own.fields["zeros"][:1],
                own.fields["events"].shape[1],
                table.times.min(),
            )
            held = Held(effects, 0, ForecastState(None, None), np.inf, moved, *anchors)
        else:
            raise Refit
        rows, new = np.arange(stop + function.distances[-1]), range(start, stop)
        stages = adjustment.stages(held.effects, own, 0, rows, held.seen - start)
        job = adjustment.job(self.params, own, 0, rows, np.array([stop - 1]), stages)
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
        fields["dense"] = (fields["dense"] + (fields["origin"].astype(float) - held.origin)).astype(
            dtype
        )
        own = corpus._replace(
            fields=fields
            | {"origin": held.origin, "zeros": held.zeros.repeat(len(fields["dense"]), 0)}
        )
        moved = windows.has_moved(own, slice(start - 1, stop)).any(axis=0)
        is_due = windows.scheduled_rows(held.seen + stop - start) > held.effects[0].rows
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
            each = [old] * bool(old) + (
                [super().predict_at(table, new, horizon, level)] if len(new) else []
            )
            parts.append(jax.tree.map(lambda *own: np.concatenate(own), *each))
            self.made[table.ids[series]] = parts[-1]
        return jax.tree.map(lambda *own: np.concatenate(own), *parts)
