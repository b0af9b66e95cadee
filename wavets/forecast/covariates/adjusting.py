"""Forecast a series without its covariates' effects, and add those back.

Effects are learned on the host, on one schedule, and held between. So a forecast, a backtest and a
stream agree, and a gradient is that of the forecast with its effects as they are.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from wavets.core.sequences import STEP_FIELDS
from wavets.forecast.covariates import effects as parts
from wavets.forecast.covariates.effects import REACH, Columns, Course, Effects, Window
from wavets.forecast.covariates.regression import History, learn, link_of
from wavets.forecast.params import ForecastParams
from wavets.forecast.pretrained.pipeline import BaseForecaster
from wavets.forecast.pretrained.settings import MEDIAN, NO_FLOOR, QuantileForecast, is_zero
from wavets.tables.seasons import plain_season
from wavets.tasks import driver
from wavets.training.batches import Corpus

# Effects are learned from about a year of hours at most. The network reads as much before that.
MOST_ROWS, READ_ROWS = 8192, 16_384
# They are learned anew each time a series has grown by a 32nd to a 64th, or by this many rows.
GROWTH, MOST_UNLEARNED_ROWS = 32, 128
# Shared effects are learned from this many of the longest series, and from so many rows of each.
DONORS, DONOR_ROWS = 32, 1024
# Each series may follow any of this many others, evenly chosen, and as many of its other targets.
LEADERS = 60
# In fewer rows than this, one of so many would too often seem to lead.
LEADER_ROWS = 64
# The network is given about this many rows in a call, which bounds the memory of a backtest.
ROWS_A_CALL, JOBS_A_CALL = 2**18, 64


class Stage(NamedTuple):
    """One regression of one target. Related series have two: the shared one, then their own."""

    effects: Effects
    window: Window
    course: Course

    @classmethod
    def of(cls, effects: Effects, window: Window) -> "Stage":
        return cls(effects, window, parts.course_of(effects, window, np))

    def residual(self, xp: Any = np) -> Any:
        """The target without the effects, and NaN in its gaps."""
        is_gap, effect = xp.isnan(self.window.target), self.course.known + self.course.past
        left = self.effects.link.moved(xp.where(is_gap, 0, self.window.target), -effect, xp)
        return xp.where(is_gap, np.nan, left)


class Job(NamedTuple):
    """Forecasts from some rows of one series, which share their effects."""

    series: int
    origins: np.ndarray  # among the rows read
    residuals: np.ndarray  # [row, target]; NaN where missing
    floors: np.ndarray  # [origin, target]
    stages: list[list[Stage]]  # of each target


def scheduled_rows(seen: Any) -> Any:
    """For each count of rows seen, the last one at which the schedule learns."""
    step = np.minimum(2 ** np.log2(np.maximum(seen // GROWTH, 1)).astype(int), MOST_UNLEARNED_ROWS)
    return seen // step * step


def learned_rows(corpus: Corpus, series: int, seen: np.ndarray) -> np.ndarray:
    """How many of a series' first `seen` rows teach its effects: also any column's first event."""
    rows = slice(corpus.first_row[series], corpus.first_row[series] + seen.max())
    firsts = np.sort(np.append(0, has_moved(corpus, rows).argmax(axis=0) + 1))
    return np.maximum(scheduled_rows(seen), firsts[np.searchsorted(firsts, seen, side="right") - 1])


def has_moved(corpus: Corpus, rows: slice) -> Any:
    """Where the known columns differ from their first row, a blank counting as 0."""
    known, zeros = corpus.fields["covariates"][rows], corpus.fields["zeros"][rows]
    values = np.nan_to_num(np.where(np.isnan(known), zeros[:, : known.shape[1]], known))
    return values != values[0]


def window_of(corpus: Corpus, series: Any, rows: Any, target: Any, targets: int, xp: Any) -> Window:
    """One of the `targets`, at these positions of a series. Past its end they mean nothing."""
    fields = corpus.fields
    at = xp.minimum(corpus.first_row[series] + rows, len(fields["dense"]) - 1)
    values = xp.where(fields["observed"][at], fields["dense"][at], np.nan)
    known, events = fields["covariates"][at], fields["events"][at]
    arrays = (values[:, target], known, values[:, targets:], events)
    return Window._make([*(x.astype(float) if xp is np else x for x in arrays), xp.asarray(rows)])


def history_of(
    params: ForecastParams, corpus: Corpus, series: int, rows: np.ndarray, target: int
) -> History:
    """`window_of`, to learn from."""
    targets = params.base["zero"].shape[1]
    window = window_of(corpus, series, rows, target, targets, np)
    zero = zeros_of(params, corpus.fields["origin"][series, None, :targets], np)[0, target]
    zeros = corpus.fields["zeros"][corpus.first_row[series]].astype(float)
    known = window.known.shape[1]
    past = zeros[known:] - corpus.fields["origin"][series, targets:]
    return History(window, float(zero), zeros[:known], past)


def zeros_of(params: ForecastParams, origins: Any, xp: Any) -> Any:
    """Where the user's zero lies among the values of each series and target."""
    rounded, rest = xp.asarray(params.base["zero"], origins.dtype)
    return (rounded[None] - origins) + rest[None]


class Relatives:
    """One target of all the series of a corpus, lined up by its field `clock`.

    They share effects, and may lead one another. Each series reads a bounded sample of the others,
    so the cost grows in line with their number.
    """

    def __init__(
        self,
        params: ForecastParams,
        corpus: Corpus,
        target: int,
        learn: Callable[[list[History]], Effects],
    ) -> None:
        self.params, self.corpus, self.target, self.learn = params, corpus, target, learn
        self.clock, self.targets = corpus.fields["clock"], params.base["zero"].shape[1]
        self.values = np.where(corpus.fields["observed"], corpus.fields["dense"], np.nan)
        stops = np.append(corpus.first_row[1:], len(self.clock))
        self.leaders = _evenly(len(stops), LEADERS)
        self.by_time = np.full((self.clock.max() + 1, len(self.leaders)), np.nan)
        for place, leader in enumerate(self.leaders):
            rows = slice(corpus.first_row[leader], stops[leader])
            self.by_time[self.clock[rows], place] = self.values[rows, target]
        self._shared_until = functools.lru_cache(256)(self._learn_shared)

    def history(self, series: int, rows: np.ndarray) -> History:
        return history_of(self.params, self.corpus, series, rows, self.target)

    def shared(self, series: int, stop: int) -> Effects:
        """The donors' weights, at the size and the medians of a series' first `stop` rows."""
        time = self.clock[self.corpus.first_row[series] + stop - 1] + 1
        effects = self._shared_until(int(scheduled_rows(time)))
        own = self.history(series, np.arange(max(stop - DONOR_ROWS, 0), stop))
        power = effects.link.power
        is_positive = np.nanmin(own.window.target, initial=np.inf) >= own.zero
        link = link_of(own, power < 1 or is_positive)._replace(power=power)
        changes: dict[str, Any] = {"rows": stop, "link": link, "most_doubt": 0}
        for role in ("known", "past"):
            donors = getattr(effects, role)
            blank = np.where(np.isnan(donors.blank), np.nan, getattr(own, f"{role}_zeros"))
            (columns,) = Columns.of([getattr(own.window, role)], [blank])
            changes[role] = columns._replace(gain=donors.gain, seen=donors.seen)
        return effects._replace(**changes)

    def stages(self, series: int, rows: np.ndarray, stop: int) -> list[Stage]:
        """Along these rows of a series: the shared effects, and its own on what those leave."""
        window, zero, known_zeros, past_zeros = self.history(series, rows)
        shared = Stage.of(self.shared(series, stop), window)
        window = window._replace(target=shared.residual())
        if stop >= LEADER_ROWS:  # other series, and its own other targets, join the past columns
            at = np.minimum(self.corpus.first_row[series] + rows, len(self.clock) - 1)
            own = np.delete(self.values[at, : self.targets], self.target, axis=1)[:, :LEADERS]
            others = np.hstack([self.by_time[self.clock[at]][:, self.leaders != series], own])
            window = window._replace(past=np.hstack([window.past, others]))
            past_zeros = np.append(past_zeros, np.full(others.shape[1], np.nan))
        learned = slice(max(stop - MOST_ROWS, 0) - rows[0], stop - rows[0])
        history = History(Window(*(x[learned] for x in window)), zero, known_zeros, past_zeros)
        return [shared, Stage.of(self.learn([history]), window)]

    def _learn_shared(self, time: int) -> Effects:
        """From the rows before this number of the clock."""
        counts = np.add.reduceat(self.clock < time, self.corpus.first_row, dtype=np.int32)
        longest = np.argsort(-np.minimum(counts, DONOR_ROWS), kind="stable")
        longest = longest[: np.sum(2 * counts >= min(counts.max(), DONOR_ROWS))]
        histories = [
            self.history(series, np.arange(max(counts[series] - DONOR_ROWS, 0), counts[series]))
            for series in longest[_evenly(len(longest), DONORS)]
        ]
        return self.learn(histories)


def _evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


@dataclasses.dataclass(frozen=True)
class Adjustment:
    """The `base` forecaster, with covariates."""

    base: BaseForecaster
    related: bool = False  # whether the series learn from one another, which only `at_rows` allows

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
        return [self._learn([history]) for history in histories]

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
        fixed = jax.lax.stop_gradient(given)
        return jax.pure_callback(held, shapes, *fixed, vmap_method="sequential")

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
            return window.target, Stage(effects, window, course).residual(jnp), course

        def restore(effects: Effects, course: Course, at: Any, quantiles: Any) -> Any:
            whole = parts.with_effects(effects, course, at[None], distances, quantiles[None], jnp)
            return whole[0]

        read_all = jax.vmap(jax.vmap(read, (0, None, 0)), (0, 0, None))
        values, residuals, courses = read_all(params.effects, series, targets)
        origins, last = corpus.fields["origin"][:, : len(targets)], jnp.maximum(lengths - 1, 0)
        flat = jax.lax.collapse(residuals.swapaxes(1, 2), 0, 2)
        bare = bare_corpus(flat, series * len(rows), origins, jnp)
        forecast = driver.over_series(self.base, params, bare, lengths, extent)
        restored = jax.vmap(jax.vmap(restore, (0, 0, None, 0)))
        quantiles = restored(params.effects, courses, last, forecast.quantiles)
        zeros = zeros_of(params, origins, jnp)
        floors = jax.vmap(functools.partial(floors_of, xp=jnp))(values.swapaxes(1, 2), zeros)
        floor = floors[series, last][..., None]
        return forecast._replace(quantiles=jnp.maximum(quantiles, floor[..., None]), floor=floor)

    def restored(self, job: Job, forecast: QuantileForecast) -> tuple[QuantileForecast, Any]:
        """From the forecasts of a job's residuals to what `at_rows` gives."""
        quantiles, ahead = np.array(forecast.quantiles, float), (job.origins, self.base.distances)
        shares: list = [0] * len(job.stages)
        for target, stages in enumerate(job.stages):
            floor, past = job.floors[:, target, None], stages[0].window.past.shape[1]
            own = quantiles[:, target]
            for stage in reversed(stages):
                own[:] = parts.with_effects(stage.effects, stage.course, *ahead, own, np)
                if self.base.detail == "components":
                    shares[target] += _by_column(stage, *ahead, own[..., MEDIAN], floor, past)
        quantiles = np.maximum(quantiles, job.floors[..., None, None])
        effects = np.stack(shares, axis=1) if self.base.detail == "components" else None
        if effects is not None:
            quantiles -= effects.sum(axis=-1, keepdims=True)
        return forecast._replace(quantiles=quantiles, floor=job.floors[..., None]), effects

    def _jobs(self, params: ForecastParams, corpus: Corpus, rows: driver.Rows) -> Iterator[Job]:
        owners = np.searchsorted(corpus.first_row, rows, side="right") - 1
        related = range(self.base.targets if self.related else 0)
        relatives = [Relatives(params, corpus, target, self._learn) for target in related]
        for series, own in pd.Series(rows - corpus.first_row[owners]).groupby(owners):
            for stop, positions in own.groupby(learned_rows(corpus, series, own.to_numpy() + 1)):
                origins, furthest = positions.to_numpy(), self.base.distances[-1]
                read = np.arange(max(stop - READ_ROWS, 0), origins[-1] + furthest + 1)
                if relatives:
                    stages = [each.stages(series, read, stop) for each in relatives]
                else:
                    learned = self.learned(params, corpus, series, stop)
                    stages = stages_of(learned, corpus, series, read)
                yield job_of(params, corpus, series, read, origins, stages)

    def _answered(self, params: ForecastParams, corpus: Corpus, jobs: list[Job]) -> list:
        first = np.cumsum([0, *(len(job.residuals) for job in jobs[:-1])], dtype=np.int32)
        origins = corpus.fields["origin"][[job.series for job in jobs], : self.base.targets]
        bare = bare_corpus(np.concatenate([job.residuals for job in jobs]), first, origins, np)
        rows = [start + job.origins for start, job in zip(first, jobs, strict=True)]
        forecasts = self.base.at_rows(params, bare, np.concatenate(rows))
        edges = itertools.pairwise(np.cumsum([0, *map(len, rows)]))
        pieces = (jax.tree.map(lambda x, at=slice(*ends): x[at], forecasts) for ends in edges)
        return list(map(self.restored, jobs, pieces))

    def _learn(self, histories: list[History]) -> Effects:
        network, target = self.base.network, histories[0].window.target
        is_told = network.seasons[0] or not network.finds_seasons
        seasons = network.seasons if is_told else (float(plain_season([target], len(target))), 0.0)
        return learn(histories, seasons)


def stages_of(
    learned: list[Effects], corpus: Corpus, series: int, rows: np.ndarray, skipped: int = 0
) -> list[list[Stage]]:
    """Along these rows of a series, of which the corpus lacks the first `skipped`."""
    windows = (window_of(corpus, series, rows, x, len(learned), np) for x in range(len(learned)))
    each = zip(learned, windows, strict=True)
    return [[Stage.of(own, window._replace(position=rows + skipped))] for own, window in each]


def job_of(
    params: ForecastParams,
    corpus: Corpus,
    series: int,
    rows: np.ndarray,
    origins: np.ndarray,
    stages: list[list[Stage]],
) -> Job:
    """For forecasts from `origins`, which like `rows` are positions in the series."""
    count = origins[-1] + 1 - rows[0]
    residuals = np.stack([own[-1].residual()[:count] for own in stages], axis=1)
    values = np.stack([own[0].window.target[:count] for own in stages], axis=1)
    zeros = zeros_of(params, corpus.fields["origin"][series, None, : len(stages)], np)[0]
    floors = floors_of(values, zeros, np)[origins - rows[0]]
    return Job(series, origins - rows[0], residuals, floors, stages)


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


def floors_of(values: Any, zeros: Any, xp: Any) -> Any:
    """At each row, the user's zero if no value so far has been below it."""
    is_negative = (values < zeros[None]) & ~is_zero(values, zeros[None])
    has_none = (xp.cumsum(is_negative, axis=0) > 0) | xp.isnan(zeros)[None]
    return xp.where(has_none, NO_FLOOR, zeros[None])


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
    count, events = known.shape[1], known.shape[1] + past
    owners = np.append(np.arange(events), np.full(others.shape[1] - past, events + 1))
    shares = np.zeros((*median.shape, events + 2))
    for owner in {*owners[effects.chosen_known], *owners[count + effects.chosen_past], events}:
        columns = (known * (owners[:count] != owner), others * (owners[count:] != owner))
        own = window._replace(events=window.events * (owner != events))
        course = parts.course_of(effects, own, np, columns)
        change = parts.effect_ahead(effects, course, origins - first, distances, np) - whole
        without = effects.link.moved(median, change, np)
        shares[..., owner] = np.maximum(median, floor) - np.maximum(without, floor)
    return shares
