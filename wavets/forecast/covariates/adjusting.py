"""Forecast a series without its covariates' effects, and add those back.

Effects are learned on the host, on one schedule, and held between. So a forecast, a backtest and a
stream agree, and a gradient is that of the forecast with its effects as they are.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from wavets.core.sequences import STEP_FIELDS
from wavets.forecast.covariates import effects as parts
from wavets.forecast.covariates.effects import REACH, Course, Effects, Window
from wavets.forecast.covariates.regression import History, learn
from wavets.forecast.covariates.windows import (
    LEADER_ROWS,
    MOST_ROWS,
    READ_ROWS,
    Relatives,
    history_of,
    learned_rows,
    window_of,
    zeros_of,
)
from wavets.forecast.params import ForecastParams
from wavets.forecast.pretrained.pipeline import BaseForecaster
from wavets.forecast.pretrained.settings import NO_FLOOR, QuantileForecast, is_zero
from wavets.tables.seasons import plain_season
from wavets.tasks import driver
from wavets.training.batches import Corpus

# The network is given about this many rows in a call, which bounds the memory of a backtest.
ROWS_A_CALL, JOBS_A_CALL = 2**18, 64


class Stage(NamedTuple):
    """One regression of one target. Related series have two: the shared one, then their own."""

    effects: Effects
    window: Window
    course: Course


class Job(NamedTuple):
    """Forecasts from some rows of one series, which share their effects."""

    series: int
    origins: np.ndarray  # among the rows read
    residuals: np.ndarray  # [row, target]; NaN where missing
    floors: np.ndarray  # [origin, target]
    stages: list[list[Stage]]  # of each target


@dataclasses.dataclass(frozen=True)
class Adjustment:
    """The base forecaster, with covariates.

    Attributes:
        base: what forecasts the series without their effects.
        related: whether the series learn from one another. Only `at_rows` lets them.
    """

    base: BaseForecaster
    related: bool = False

    def at_rows(
        self, params: ForecastParams, corpus: Corpus, rows: driver.Rows
    ) -> tuple[QuantileForecast, Any]:
        """The forecasts after the sorted `rows`; with the detail `components`, less their effects.

        Those come second, for the known columns, the past ones, the events and the other series.
        """
        waiting: list[Job] = []
        answers, size = [], 0
        for job in itertools.chain(self._jobs(params, corpus, rows), [None]):
            if waiting and (job is None or size > ROWS_A_CALL or len(waiting) == JOBS_A_CALL):
                answers += self._answered(params, corpus, waiting)
                waiting, size = [], 0
            if job is not None:
                waiting.append(job)
                size += len(job.residuals)
        return jax.tree.map(lambda *each: np.concatenate(each), *answers)

    def learned(
        self, params: ForecastParams, corpus: Corpus, series: int, seen: int
    ) -> list[Effects]:
        """Each target's effects, for a forecast after so many rows of one series."""
        (stop,) = learned_rows(corpus, series, np.array([max(seen, 1)]))
        rows = np.arange(max(stop - MOST_ROWS, 0), stop)
        histories = (history_of(params, corpus, series, rows, x) for x in range(self.base.targets))
        return [learn([history], self._seasons(history))[0] for history in histories]

    def held(self, params: ForecastParams, corpus: Corpus, lengths: np.ndarray) -> Effects:
        """`learned` for every series, as `[series, target, ...]` for `at_last_row`."""
        each = [self.learned(params, corpus, *place) for place in enumerate(lengths)]
        each = [jax.tree.map(lambda *x: np.stack(x), *own) for own in each]
        stacked = jax.tree.map(lambda *x: np.stack(x), *each)
        return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), stacked)

    def held_in_program(self, params: ForecastParams, corpus: Corpus, rows: int) -> Effects:
        """`held` for one series, whose arrays JAX may be tracing. It calls back to the host."""

        def held(zero: Any, corpus: Corpus) -> Effects:
            own = ForecastParams({}, {"zero": np.asarray(zero)})
            return self.held(own, jax.tree.map(np.asarray, corpus), np.array([rows]))

        given = (params.base["zero"], corpus)
        if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given)):
            return held(*given)
        shapes = held(*jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), given))
        return jax.pure_callback(
            held, shapes, *jax.lax.stop_gradient(given), vmap_method="sequential"
        )

    def at_last_row(
        self, params: ForecastParams, corpus: Corpus, lengths: Any, extent: driver.Extent
    ) -> QuantileForecast:
        """The forecast after the first `lengths` rows of each series, with `params.effects`."""
        assert params.effects is not None
        corpus, distances = jax.tree.map(jnp.asarray, corpus), self.base.distances
        series, targets = jnp.arange(len(lengths)), jnp.arange(self.base.targets)
        rows = np.arange(extent.rows + distances[-1], dtype=np.int32)

        def read(effects: Effects, series: Any, target: Any) -> tuple[Any, Any, Course]:
            window = window_of(corpus, series, rows, target, self.base.targets, jnp)
            course = parts.course_of(effects, window, jnp)
            residual = parts.without_effects(effects, course, window.target, jnp)
            return window.target, jnp.where(jnp.isnan(window.target), np.nan, residual), course

        def restore(effects: Effects, course: Course, origin: Any, quantiles: Any) -> Any:
            return parts.with_effects(
                effects, course, origin[None], distances, quantiles[None], jnp
            )[0]

        values, residuals, courses = jax.vmap(jax.vmap(read, (0, None, 0)), (0, 0, None))(
            params.effects, series, targets
        )
        origins, last = corpus.fields["origin"][:, : len(targets)], jnp.maximum(lengths - 1, 0)
        flat = jax.lax.collapse(residuals.swapaxes(1, 2), 0, 2)
        bare = bare_corpus(flat, series * len(rows), origins, jnp)
        forecast = driver.over_series(self.base, params, bare, lengths, extent)
        restored = jax.vmap(jax.vmap(restore, (0, 0, None, 0)))
        quantiles = restored(params.effects, courses, last, forecast.quantiles)
        zeros = zeros_of(params, origins, jnp)
        floor = jax.vmap(functools.partial(floors_of, xp=jnp))(values.swapaxes(1, 2), zeros)[
            series, last
        ][..., None]
        return forecast._replace(quantiles=jnp.maximum(quantiles, floor[..., None]), floor=floor)

    def job(
        self,
        params: ForecastParams,
        corpus: Corpus,
        series: int,
        rows: np.ndarray,
        origins: np.ndarray,
        stages: list[list[Stage]],
    ) -> Job:
        """For forecasts from `origins`, which like `rows` are positions in the series."""
        count = origins[-1] + 1 - rows[0]
        residuals = np.stack([residual_of(own[-1])[:count] for own in stages], axis=1)
        values = np.stack([own[0].window.target[:count] for own in stages], axis=1)
        zeros = zeros_of(params, corpus.fields["origin"][series, None, : len(stages)], np)[0]
        floors = floors_of(values, zeros, np)[origins - rows[0]]
        return Job(series, origins - rows[0], residuals, floors, stages)

    def restored(self, job: Job, forecast: QuantileForecast) -> tuple[QuantileForecast, Any]:
        """From the forecasts of a job's residuals to what `at_rows` gives."""
        quantiles, distances, shares = np.array(forecast.quantiles, float), self.base.distances, []
        for target, stages in enumerate(job.stages):
            floor, by_column = job.floors[:, target, None], 0
            for stage in reversed(stages):
                own = parts.with_effects(
                    stage.effects, stage.course, job.origins, distances, quantiles[:, target], np
                )
                quantiles[:, target] = own
                if self.base.detail == "components":
                    shown = stages[0].window.past.shape[1]
                    by_column += _by_column(
                        stage, job.origins, distances, own[..., parts.MEDIAN], floor, shown
                    )
            shares.append(by_column)
        quantiles = np.maximum(quantiles, job.floors[..., None, None])
        effects = np.stack(shares, axis=1) if self.base.detail == "components" else None
        if effects is not None:
            quantiles -= effects.sum(axis=-1, keepdims=True)
        return forecast._replace(quantiles=quantiles, floor=job.floors[..., None]), effects

    def _jobs(self, params: ForecastParams, corpus: Corpus, rows: driver.Rows) -> Iterator[Job]:
        owners = np.searchsorted(corpus.first_row, rows, side="right") - 1
        targets = self.base.targets
        relatives = [
            Relatives(params, corpus, x, self._seasons) for x in range(targets * self.related)
        ]
        for series, own in pd.Series(rows - corpus.first_row[owners]).groupby(owners):
            stops = learned_rows(corpus, series, own.to_numpy() + 1)
            for stop, positions in own.groupby(stops):
                origins = positions.to_numpy()
                read = np.arange(
                    max(stop - READ_ROWS, 0), origins[-1] + self.base.distances[-1] + 1
                )
                if self.related:
                    stages = [self._related_stages(each, series, read, stop) for each in relatives]
                else:
                    stages = self.stages(
                        self.learned(params, corpus, series, stop), corpus, series, read
                    )
                yield self.job(params, corpus, series, read, origins, stages)

    def stages(
        self,
        learned: list[Effects],
        corpus: Corpus,
        series: int,
        rows: np.ndarray,
        skipped: int = 0,
    ) -> list[list[Stage]]:
        """Along these rows of a series, of which the corpus lacks the first `skipped`."""
        windows = [
            window_of(corpus, series, rows, x, len(learned), np) for x in range(len(learned))
        ]
        windows = [window._replace(position=rows + skipped) for window in windows]
        return [[_stage(*each)] for each in zip(learned, windows, strict=True)]

    def _related_stages(
        self, relatives: Relatives, series: int, rows: np.ndarray, stop: int
    ) -> list[Stage]:
        history = relatives.history(series, rows)
        shared = _stage(relatives.shared(series, stop), history.window)
        if stop >= LEADER_ROWS:
            history = relatives.with_leaders(history, series, rows)
        window = history.window._replace(target=residual_of(shared))
        learned = slice(max(stop - MOST_ROWS, 0) - rows[0], stop - rows[0])
        history = history._replace(window=Window(*(x[learned] for x in window)))
        return [shared, _stage(learn([history], self._seasons(history))[0], window)]

    def _answered(self, params: ForecastParams, corpus: Corpus, jobs: list[Job]) -> list:
        first = np.cumsum([0, *(len(job.residuals) for job in jobs[:-1])], dtype=np.int32)
        origins = corpus.fields["origin"][[job.series for job in jobs], : self.base.targets]
        bare = bare_corpus(np.concatenate([job.residuals for job in jobs]), first, origins, np)
        rows = [start + job.origins for start, job in zip(first, jobs, strict=True)]
        forecasts = self.base.at_rows(params, bare, np.concatenate(rows))
        edges = itertools.pairwise(np.cumsum([0, *map(len, rows)]))
        pieces = (jax.tree.map(lambda x, at=slice(*ends): x[at], forecasts) for ends in edges)
        return list(map(self.restored, jobs, pieces))

    def _seasons(self, history: History) -> tuple[float, float]:
        network = self.base.network
        if network.seasons[0] or not network.finds_seasons:
            return network.seasons
        return float(plain_season([history.window.target], len(history.window.target))), 0.0


def bare_corpus(targets: Any, first_row: Any, origins: Any, xp: Any) -> Corpus:
    """Targets and nothing else, as in a plain forecast, whose compiled programs then serve."""
    nothing = np.zeros((len(targets), 0), origins.dtype)
    fields = dict.fromkeys(STEP_FIELDS, xp.asarray(nothing)) | {
        "dense": targets.astype(origins.dtype),
        "observed": ~xp.isnan(targets),
        "present": xp.asarray(nothing > 0),
        "origin": origins,
        "static_dense": origins[:, :0],
    }
    return Corpus(fields, first_row)


def residual_of(stage: Stage) -> np.ndarray:
    effects, window, course = stage
    return parts.without_effects(effects, course, window.target, np) + 0 * window.target


def floors_of(values: Any, zeros: Any, xp: Any) -> Any:
    """At each row, the user's zero if no value so far has been below it."""
    is_negative = (values < zeros[None]) & ~is_zero(values, zeros[None])
    return xp.where(
        (xp.cumsum(is_negative, axis=0) > 0) | xp.isnan(zeros)[None], NO_FLOOR, zeros[None]
    )


def _stage(effects: Effects, window: Window) -> Stage:
    return Stage(effects, window, parts.course_of(effects, window, np))


def _by_column(
    stage: Stage,
    origins: np.ndarray,
    distances: range,
    median: np.ndarray,
    floor: np.ndarray,
    past: int,
) -> np.ndarray:
    """How far each column moves the forecasts by not being at its median.

    The last two are the events, and the other series: the past columns after the first `past`.
    """
    effects, first = stage.effects, max(origins[0] - REACH, 0)
    whole = parts.effect_ahead(effects, stage.course, origins, distances, np)
    window = Window(*(x[first:] for x in stage.window))
    known, others = effects.columns(window, np)
    count = known.shape[1]
    owners = np.append(np.arange(count + past), np.full(others.shape[1] - past, count + past + 1))
    shares = np.zeros((*median.shape, count + past + 2))
    for owner in {
        *owners[effects.chosen_known],
        *owners[count + effects.chosen_past],
        count + past,
    }:
        columns = (known * (owners[:count] != owner), others * (owners[count:] != owner))
        own = window._replace(events=window.events * (owner != count + past))
        course = parts.course_of(effects, own, np, columns)
        change = parts.effect_ahead(effects, course, origins - first, distances, np) - whole
        shares[..., owner] = np.maximum(median, floor) - np.maximum(
            effects.link.moved(median, change, np), floor
        )
    return shares
