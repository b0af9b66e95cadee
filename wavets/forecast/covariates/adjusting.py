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

from wavets.cells.base import Params
from wavets.core.sequences import STEP_FIELDS
from wavets.forecast.covariates.effects import REACH, Columns, Course, Effects, Window, course_of
from wavets.forecast.covariates.regression import learn, link_of
from wavets.forecast.pretrained.pipeline import SHORT_PIECE_ROWS, BaseForecaster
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


class Job(NamedTuple):
    """Forecasts from some rows of one series, which share their effects."""

    series: int
    origins: np.ndarray  # among the rows read
    courses: list[list[Course]]  # of each target: of any shared effects, and then of its own

    @property
    def residuals(self) -> np.ndarray:
        """As `[row, target]`, up to the last origin."""
        return np.stack([own[-1].residual[: self.origins[-1] + 1] for own in self.courses], axis=1)


def scheduled_rows(seen: Any) -> Any:
    """For each count of rows seen, the last one at which the schedule learns."""
    step = np.minimum(2 ** np.log2(np.maximum(seen // GROWTH, 1)).astype(int), MOST_UNLEARNED_ROWS)
    return seen // step * step


def learned_rows(corpus: Corpus, series: int, seen: np.ndarray) -> np.ndarray:
    """How many of a series' first `seen` rows teach its effects: also any column's first event."""
    rows = slice(corpus.first_row[series], corpus.first_row[series] + seen.max())
    known, zeros = corpus.fields["covariates"][rows], corpus.fields["zeros"][rows]
    values = np.nan_to_num(np.where(np.isnan(known), zeros[:, : known.shape[1]], known))
    firsts = np.sort(np.append(0, (values != values[0]).argmax(axis=0) + 1))
    return np.maximum(scheduled_rows(seen), firsts[np.searchsorted(firsts, seen, side="right") - 1])


def window_of(
    params: Params, corpus: Corpus, target: Any, series: Any, rows: Any, xp: Any = np
) -> Window:
    """One target, at these positions of a series. Past its end they mean nothing."""
    fields, origin = corpus.fields, corpus.fields["origin"][series]
    at = xp.minimum(corpus.first_row[series] + rows, len(fields["dense"]) - 1)
    values = xp.where(fields["observed"][at], fields["dense"][at], np.nan)
    known, zeros, targets = fields["covariates"][at], fields["zeros"][at], params["zero"].shape[1]
    rounded, rest = xp.asarray(params["zero"], origin.dtype)[:, target]
    own, zero = values[:, target], xp.full(len(rows), (rounded - origin[target]) + rest)
    is_negative = ((own < zero) & ~is_zero(own, zero)) | xp.isnan(zero)
    window = Window(
        *(own, known, values[:, targets:], fields["events"][at], None, zero),
        known_zeros=zeros[:, : known.shape[1]],
        past_zeros=zeros[:, known.shape[1] :] - origin[None, targets:],
        floor=xp.where(xp.cumsum(is_negative) > 0, NO_FLOOR, zero),
    )
    window = jax.tree.map(lambda x: x.astype(float), window) if xp is np else window
    return window._replace(position=xp.asarray(rows))


class Relatives:
    """One target of all the series of a corpus, lined up by its field `clock`.

    They share effects, and may lead one another. Each series reads a bounded sample of the others,
    so the cost grows in line with their number.
    """

    def __init__(
        self, params: Params, corpus: Corpus, target: int, learn: Callable[[list[Window]], Effects]
    ) -> None:
        self.corpus, self.target, self.learn = corpus, target, learn
        self.window = functools.partial(window_of, params, corpus, target)
        self.clock, self.targets = corpus.fields["clock"], params["zero"].shape[1]
        self.values = np.where(corpus.fields["observed"], corpus.fields["dense"], np.nan)
        stops = np.append(corpus.first_row[1:], len(self.clock))
        self.leaders = _evenly(len(stops), LEADERS)
        self.by_time = np.full((self.clock.max() + 1, len(self.leaders)), np.nan)
        for place, leader in enumerate(self.leaders):
            rows = slice(corpus.first_row[leader], stops[leader])
            self.by_time[self.clock[rows], place] = self.values[rows, target]
        self._shared_until = functools.lru_cache(256)(self._learn_shared)

    def shared(self, series: int, stop: int) -> Effects:
        """The donors' weights, at the size and the medians of a series' first `stop` rows."""
        time = self.clock[self.corpus.first_row[series] + stop - 1] + 1
        effects = self._shared_until(int(scheduled_rows(time)))
        own, power = self.window(series, _last(DONOR_ROWS, stop)), effects.link.power
        link = link_of(own, power < 1 or own.is_positive)._replace(power=power)
        changes: dict[str, Any] = {"rows": stop, "link": link, "most_doubt": 0}
        for role in ("known", "past"):
            donors = getattr(effects, role)
            blank = np.where(np.isnan(donors.blank), np.nan, getattr(own, f"{role}_zeros")[0])
            (columns,) = Columns.of([getattr(own, role)], [blank])
            changes[role] = columns._replace(gain=donors.gain, seen=donors.seen)
        return effects._replace(**changes)

    def courses(self, series: int, rows: np.ndarray, stop: int) -> list[Course]:
        """Along these rows of a series: the shared effects, and its own on what those leave."""
        shared = course_of(self.shared(series, stop), self.window(series, rows), np)
        window = shared.window._replace(target=shared.residual)
        if stop >= LEADER_ROWS:  # other series, and its own other targets, join the past columns
            at = np.minimum(self.corpus.first_row[series] + rows, len(self.clock) - 1)
            own = np.delete(self.values[at, : self.targets], self.target, axis=1)[:, :LEADERS]
            others = np.hstack([self.by_time[self.clock[at]][:, self.leaders != series], own])
            zeros = np.hstack([window.past_zeros, np.nan * others])
            window = window._replace(past=np.hstack([window.past, others]), past_zeros=zeros)
        learned = window.rows(max(stop - MOST_ROWS, 0) - rows[0], stop - rows[0])
        return [shared, course_of(self.learn([learned]), window, np)]

    def _learn_shared(self, time: int) -> Effects:
        """From the rows before this number of the clock."""
        counts = np.add.reduceat(self.clock < time, self.corpus.first_row, dtype=np.int32)
        longest = np.argsort(-np.minimum(counts, DONOR_ROWS), kind="stable")
        longest = longest[: np.sum(2 * counts >= min(counts.max(), DONOR_ROWS))]
        donors = longest[_evenly(len(longest), DONORS)]
        return self.learn([self.window(x, _last(DONOR_ROWS, counts[x])) for x in donors])


def _last(most: int, stop: int) -> np.ndarray:
    return np.arange(max(stop - most, 0), stop)


def _evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


@dataclasses.dataclass(frozen=True)
class Adjustment:
    """The `base` forecaster, with covariates."""

    base: BaseForecaster
    related: bool = False  # whether the series learn from one another, which only `at_rows` allows

    def at_rows(self, params: Params, corpus: Corpus, rows: driver.Rows) -> QuantileForecast:
        """The forecasts after the sorted `rows`.

        With the detail `components` they have the effects of the known columns, the past ones, the
        events and the other series.
        """
        answers, waiting = [], []
        for job in self._jobs(params, corpus, rows):
            waiting.append(job)
            if len(waiting) == JOBS_A_CALL or sum(x.origins[-1] + 1 for x in waiting) > ROWS_A_CALL:
                answers += self._answered(params, corpus, waiting)
                waiting = []
        answers += self._answered(params, corpus, waiting) if waiting else []
        return jax.tree.map(lambda *each: np.concatenate(each), *answers)

    def go_on(
        self, params: Params, corpus: Corpus, rows: range, learned: list[Effects], state: Any
    ) -> tuple[Any, QuantileForecast]:
        """`driver.go_on`, under effects that were `learned` before."""
        first, read = max(rows.start - REACH, 0), np.arange(rows.stop + self.base.distances[-1])
        windows = (window_of(params, corpus, x, 0, read).rows(first) for x in range(len(learned)))
        courses = [[course_of(*each, np)] for each in zip(learned, windows, strict=True)]
        new = range(rows.start - first, rows.stop - first)
        job = Job(0, np.array(new[-1:]), courses)
        bare = bare_corpus(job.residuals, corpus.first_row, corpus.fields["origin"], np)
        state, forecast = driver.go_on(self.base, params, bare, new, SHORT_PIECE_ROWS, state)
        return state, self._restored(job, forecast)

    def learned(self, params: Params, corpus: Corpus, series: int, seen: int) -> list[Effects]:
        """Each target's effects, for a forecast after so many rows of one series."""
        rows = _last(MOST_ROWS, *learned_rows(corpus, series, np.array([max(seen, 1)])))
        windows = (window_of(params, corpus, x, series, rows) for x in range(self.base.targets))
        return [self._learn([window]) for window in windows]

    def held(self, params: Params, corpus: Corpus, lengths: np.ndarray) -> Effects:
        """`learned` as `[series, target, ...]`. If JAX is tracing, it calls back to the host."""

        def held(zero: Any, corpus: Corpus) -> Effects:
            corpus = jax.tree.map(np.asarray, corpus)
            each = [self.learned({"zero": zero}, corpus, *place) for place in enumerate(lengths)]
            each = [jax.tree.map(lambda *x: np.stack(x), *own) for own in each]
            stacked = jax.tree.map(lambda *x: np.stack(x), *each)
            return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), stacked)

        given = (params["zero"], corpus)
        if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given)):
            return held(*given)
        shapes = held(*jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), given))
        fixed = jax.lax.stop_gradient(given)
        return jax.pure_callback(held, shapes, *fixed, vmap_method="sequential")

    def at_last_row(
        self, params: Params, corpus: Corpus, lengths: Any, extent: driver.Extent, held: Any
    ) -> QuantileForecast:
        """The forecast after the first `lengths` rows of each series, with the effects `held`."""
        corpus, distances = jax.tree.map(jnp.asarray, corpus), self.base.distances
        series, targets = jnp.arange(len(lengths)), jnp.arange(self.base.targets)
        rows = np.arange(extent.rows + distances[-1], dtype=np.int32)

        def read(effects: Effects, series: Any, target: Any) -> Course:
            return course_of(effects, window_of(params, corpus, target, series, rows, jnp), jnp)

        def restore(course: Course, at: Any, forecast: Any) -> QuantileForecast:
            quantiles = course.restored(at, distances, forecast.quantiles[None], jnp)[0]
            floor = course.window.floor[at]
            return forecast._replace(quantiles=jnp.maximum(quantiles, floor[0]), floor=floor)

        courses = jax.vmap(jax.vmap(read, (0, None, 0)), (0, 0, None))(held, series, targets)
        residuals = jax.lax.collapse(courses.residual.swapaxes(1, 2), 0, 2)
        bare = bare_corpus(residuals, series * len(rows), corpus.fields["origin"], jnp)
        forecast = driver.over_series(self.base, params, bare, lengths, extent)
        last = jnp.maximum(lengths - 1, 0)[:, None]
        return jax.vmap(jax.vmap(restore, (0, None, 0)))(courses, last, forecast)

    def _jobs(self, params: Params, corpus: Corpus, rows: driver.Rows) -> Iterator[Job]:
        owners = np.searchsorted(corpus.first_row, rows, side="right") - 1
        related = range(self.base.targets if self.related else 0)
        relatives = [Relatives(params, corpus, target, self._learn) for target in related]
        for series, own in pd.Series(rows - corpus.first_row[owners]).groupby(owners):
            for stop, positions in own.groupby(learned_rows(corpus, series, own.to_numpy() + 1)):
                origins, furthest = positions.to_numpy(), self.base.distances[-1]
                read = np.arange(max(stop - READ_ROWS, 0), origins[-1] + furthest + 1)
                if relatives:
                    courses = [each.courses(series, read, stop) for each in relatives]
                else:
                    courses = [
                        [course_of(effects, window_of(params, corpus, target, series, read), np)]
                        for target, effects in enumerate(self.learned(params, corpus, series, stop))
                    ]
                yield Job(series, origins - read[0], courses)

    def _answered(self, params: Params, corpus: Corpus, jobs: list[Job]) -> list[QuantileForecast]:
        first = np.cumsum([0, *(job.origins[-1] + 1 for job in jobs[:-1])], dtype=np.int32)
        origins = corpus.fields["origin"][[job.series for job in jobs]]
        bare = bare_corpus(np.concatenate([job.residuals for job in jobs]), first, origins, np)
        rows = [start + job.origins for start, job in zip(first, jobs, strict=True)]
        forecasts = self.base.at_rows(params, bare, np.concatenate(rows))
        edges = itertools.pairwise(np.cumsum([0, *map(len, rows)]))
        pieces = (jax.tree.map(lambda x, at=slice(*ends): x[at], forecasts) for ends in edges)
        return list(map(self._restored, jobs, pieces))

    def _restored(self, job: Job, forecast: QuantileForecast) -> QuantileForecast:
        """From the forecasts of a job's residuals to those of its targets."""
        quantiles, ahead = np.array(forecast.quantiles, float), (job.origins, self.base.distances)
        floors = np.stack([own[0].window.floor[job.origins, None] for own in job.courses], axis=1)
        shares: list = [0] * len(job.courses)
        for target, courses in enumerate(job.courses):
            own, past = quantiles[:, target], courses[0].window.past.shape[1]
            for course in reversed(courses):
                own[:] = course.restored(*ahead, own, np)
                if self.base.detail == "components":
                    shares[target] += _by_column(course, *ahead, own[..., MEDIAN], past)
        effects = np.stack(shares, axis=1) if self.base.detail == "components" else None
        quantiles = np.maximum(quantiles, floors[..., None])
        return forecast._replace(quantiles=quantiles, floor=floors, effects=effects)

    def _learn(self, windows: list[Window]) -> Effects:
        network, target = self.base.network, windows[0].target
        is_told = network.seasons[0] or not network.finds_seasons
        seasons = network.seasons if is_told else (float(plain_season([target], len(target))), 0.0)
        return learn(windows, seasons)


def bare_corpus(targets: Any, first_row: Any, origins: Any, xp: Any) -> Corpus:
    """Targets and nothing else, as in a plain forecast, whose compiled programs then serve."""
    nothing = np.zeros((len(targets), 0), origins.dtype)
    fields = dict.fromkeys(STEP_FIELDS, xp.asarray(nothing)) | {
        "dense": targets.astype(origins.dtype),
        "observed": ~xp.isnan(targets),
        "present": xp.asarray(nothing > 0),
        "origin": origins[:, : targets.shape[1]],
        "static_dense": origins[:, :0],
    }
    return Corpus(fields, first_row)


def _by_column(
    course: Course, origins: np.ndarray, distances: range, median: np.ndarray, past: int
) -> np.ndarray:
    """How far each column moves the forecasts by not being at its median.

    The last two are the events, and the other series: the past columns after the first `past`.
    """
    effects, first = course.effects, max(origins[0] - REACH, 0)
    whole, floor = course.ahead(origins, distances, np), course.window.floor[origins, None]
    window = course.window.rows(first)
    known, others = effects.columns(window, np)
    count, events = known.shape[1], known.shape[1] + past
    owners = np.append(np.arange(events), np.full(others.shape[1] - past, events + 1))
    shares = np.zeros((*median.shape, events + 2))
    for owner in {*owners[effects.chosen_known], *owners[count + effects.chosen_past], events}:
        columns = (known * (owners[:count] != owner), others * (owners[count:] != owner))
        own = window._replace(events=window.events * (owner != events))
        change = course_of(effects, own, np, columns).ahead(origins - first, distances, np) - whole
        without = effects.link.moved(median, change, np)
        shares[..., owner] = np.maximum(median, floor) - np.maximum(without, floor)
    return shares
