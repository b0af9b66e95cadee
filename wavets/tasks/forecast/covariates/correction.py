"""Correct the base forecasts for the covariates, on the host or inside a JAX program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from wavets.networks import covariates
from wavets.networks.covariates import PROBES, Regression, Window
from wavets.networks.pretrained import QuantileForecast
from wavets.tasks import driver
from wavets.tasks.forecast.covariates import windows
from wavets.tasks.forecast.covariates.related import Relatives
from wavets.tasks.forecast.covariates.windows import LOOSE, MOST_ROWS, TIGHT, History, Padding
from wavets.tasks.forecast.params import ForecastParams
from wavets.tasks.forecast.pretrained.base_forecaster import BaseForecaster
from wavets.training.batches import Corpus
from wavets.training.caching import make_room

# From this many regressions up, a call is worth shapes of its own. Related series always are.
MANY_REGRESSIONS = 300


@dataclasses.dataclass(frozen=True)
class Correction:
    """It gives corrected forecasts, and with the detail `components` each covariate's effect.

    The effects are as `windows.named_effects` lays them out, and are left out of the forecasts.

    Attributes:
        base: what made the forecasts.
        related: whether the series learn from one another. Only `at_rows` lets them.
        has_intervals: if false, `at_last_row` keeps the base's, which spares compiling.
        padding: of the arrays.
    """

    base: BaseForecaster
    related: bool = False
    has_intervals: bool = True
    padding: Padding = TIGHT

    @property
    def probe(self) -> BaseForecaster:
        """What made the past forecasts whose errors are regressed."""
        needed = 1 + int(np.searchsorted(PROBES, self.base.distances[-1]))
        probes = PROBES[: driver.round_up(needed, self.padding.probes)]
        return dataclasses.replace(self.base, distances=probes, detail="quantiles")

    def at_rows(
        self, params: ForecastParams, corpus: Corpus, rows: driver.Rows, forecast: QuantileForecast
    ) -> tuple[QuantileForecast, Any]:
        """For the base's `forecast` after each of the corpus's sorted `rows`."""
        series = np.searchsorted(corpus.first_row, rows, side="right") - 1
        stops = corpus.first_row[series] + windows.learned_rows(
            rows + 1 - corpus.first_row[series], np
        )
        firsts = np.maximum(stops - MOST_ROWS, corpus.first_row[series])
        # Forecasts that share the rows to learn from share one regression.
        jobs = pd.DataFrame({"time": 0, "series": series, "first": firsts, "stop": stops})
        if self.related:
            jobs["time"] = windows.learned_rows(corpus.fields["clock"][rows] + 1, np)
        places = jobs.groupby(list(jobs)).indices
        is_few = len(places) * self.base.targets < MANY_REGRESSIONS and not self.related
        loose = LOOSE._replace(
            rows=(LOOSE.rows[0], driver.round_up((stops - firsts).max(), LOOSE.rows))
        )
        padded = dataclasses.replace(self, padding=loose if is_few else TIGHT)
        histories = padded._histories(params, corpus, firsts, rows)
        return padded._jobs(corpus, histories, places, rows, forecast)

    def at_last_row(
        self, params: ForecastParams, corpus: Corpus, lengths: Any, extent: driver.Extent
    ) -> QuantileForecast:
        """The base's forecast after the first `lengths` rows of each series, corrected."""
        answers = driver.over_series(self.base, params, corpus, lengths, extent, self.probe)
        size, length = self.padding.room_for(extent.rows, self.base.distances[-1])
        distances = np.array(self.base.distances, np.int32)

        def one(target: Any, history: History, quantiles: Any, *places: Any) -> Any:
            begin, seen, first_live = places
            stop = windows.learned_rows(seen, jnp)
            first = jnp.maximum(stop - MOST_ROWS, 0)
            rows = (begin + first, stop - first)
            window = windows.window_of(
                corpus,
                history,
                target,
                self.base.targets,
                rows,
                begin + first_live,
                length,
                self.padding,
                jnp,
            )
            regression = covariates.fit(windows.head_of(window, size))
            if not self.has_intervals:
                regression = regression._replace(intervals=None)
            origin = jnp.maximum(seen - 1 - first, 0)[None]
            return covariates.adjust(regression, window, origin, distances, quantiles[None])[0][0]

        over_targets = jax.vmap(one, (0, 1, 0, None, None, None))
        each = (
            History.of(answers.each),
            answers.last.quantiles,
            corpus.first_row,
            lengths,
            answers.first,
        )
        quantiles = jax.lax.map(lambda own: over_targets(jnp.arange(self.base.targets), *own), each)
        return answers.last._replace(
            quantiles=jnp.maximum(quantiles, answers.last.floor[..., None])
        )

    def _histories(
        self, params: ForecastParams, corpus: Corpus, firsts: driver.Rows, lasts: driver.Rows
    ) -> History:
        """As `[row, target, ...]`. Only the rows of some window are filled in."""
        count = len(corpus.fields["dense"])
        depth = np.bincount(firsts, minlength=count + 1) - np.bincount(
            lasts + 1, minlength=count + 1
        )
        rows = np.flatnonzero((np.cumsum(depth)[:-1] > 0) | self.related)

        def laid_out(x: np.ndarray) -> np.ndarray:
            whole = np.zeros((count, *x.shape[1:]), x.dtype)
            whole[rows] = x
            return whole

        return jax.tree.map(laid_out, History.of(self.probe.at_rows(params, corpus, rows)))

    def _jobs(
        self,
        corpus: Corpus,
        histories: History,
        places: Any,
        rows: driver.Rows,
        forecast: QuantileForecast,
    ) -> tuple[QuantileForecast, Any]:
        """`places` has, for each job, the places among `rows` that it serves."""
        quantiles, effects = np.array(forecast.quantiles), []
        for target in range(self.base.targets):
            history = jax.tree.map(lambda x, at=target: x[:, at], histories)
            relatives = (
                Relatives(corpus, history, target, self.base.targets, self.padding)
                if self.related
                else None
            )
            pieces = []
            for job, chosen in places.items():
                make_room()
                before = quantiles[chosen, target]
                quantiles[chosen, target], own = self._job(
                    corpus, history, relatives, target, job, rows[chosen], before
                )
                pieces.append(own)
            effects.append(np.concatenate(pieces)[np.argsort(np.concatenate([*places.values()]))])
        quantiles = np.maximum(quantiles, np.asarray(forecast.floor)[..., None])
        if self.base.detail != "components":
            return forecast._replace(quantiles=quantiles), None
        by_target = np.stack(effects, axis=1)
        return forecast._replace(quantiles=quantiles - by_target.sum(-1, keepdims=True)), by_target

    def _job(
        self,
        corpus: Corpus,
        history: History,
        relatives: Relatives | None,
        target: int,
        job: Any,
        rows: driver.Rows,
        quantiles: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correct the forecasts from some rows of one series, which share their regressions."""
        time, series, first, stop = job
        size, length = self.padding.room_for(stop - first, self.base.distances[-1])
        learned, borrowed = (first, stop - first), 0.0
        window = windows.window_of(
            corpus, history, target, self.base.targets, learned, 0, length, self.padding, np
        )
        if relatives is not None:
            shared, window = relatives.shared_until(time), relatives.with_others(window, first)
            quantiles, borrowed = self._adjust(shared, corpus, window, rows - first, quantiles)
            window = relatives.with_others(relatives.corrected(shared, window), first, series)
        regression = covariates.fit(windows.head_of(window, size))
        quantiles, effects = self._adjust(regression, corpus, window, rows - first, quantiles)
        return quantiles, effects + borrowed

    def _adjust(
        self,
        regression: Regression,
        corpus: Corpus,
        window: Window,
        origins: driver.Rows,
        quantiles: np.ndarray,
    ) -> tuple[np.ndarray, Any]:
        """`covariates.adjust`, a few origins and distances at a time."""
        distances, explains = (
            np.array(self.base.distances, np.int32),
            self.base.detail == "components",
        )
        window, origins = jax.device_put(window), origins.astype(np.int32)

        def block(rows: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            asked = (origins[rows], distances[steps], quantiles[rows][:, steps])
            adjusted, effects = jax.device_get(
                covariates.adjust(regression, window, *asked, explains)
            )
            if effects is None:
                return adjusted, adjusted[..., :0]
            return adjusted, windows.named_effects(effects, window, corpus, self.base.targets, np)

        bands = [
            [block(rows, steps) for steps in _chunks(len(distances), self.padding.distances)]
            for rows in _chunks(len(origins), self.padding.origins)
        ]
        adjusted, effects = (
            np.concatenate([np.concatenate([each[i] for each in band], axis=1) for band in bands])
            for i in range(2)
        )
        return adjusted[: len(origins), : len(distances)], effects[: len(origins), : len(distances)]


def _chunks(count: int, sizes: tuple[int, ...]) -> np.ndarray:
    """The numbers below `count`, in rows of one of `sizes`. The last repeats to fill its row."""
    size = driver.round_up(count, sizes)
    return np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
