"""The model of the tasks `forecast` and `sparse_forecast`."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from wavets.api.causal import CausalModel
from wavets.api.function import as_columns, checked_quantiles, columns_like, corpus_of, namespace
from wavets.api.model import Names, Season
from wavets.cells.base import Params
from wavets.config import complete
from wavets.core.storage import named_leaves
from wavets.detect.anomalies import AnomalyStreamHandler, alarms_among, score_rows
from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Levels
from wavets.evaluation.intervals import check_levels
from wavets.explain.stretches import influential_motifs
from wavets.forecast.covariates.roles import with_roles
from wavets.forecast.paths import sample, totals
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained import pipeline
from wavets.forecast.streaming import Windows
from wavets.forecast.task import Forecasting
from wavets.impute import zero_shot as imputing
from wavets.impute.task import filled_frame
from wavets.streams.stream import StreamState
from wavets.streams.tracks import Tracks
from wavets.tables.frequencies import at_clock, other_clock
from wavets.tables.future import Step, check_size
from wavets.tables.kinds import Data, keeps_kind
from wavets.tables.tidy import Tidy
from wavets.tasks.fitted import PRETRAINED
from wavets.tasks.streaming import StreamHandler


class Forecaster(CausalModel, tasks=("forecast", "sparse_forecast")):
    """It forecasts, and finds anomalies by its forecasts' errors."""

    @keeps_kind
    def forecast(
        self,
        frame: Data,
        horizon: int | None = None,
        level: Levels = None,
        future: Data = None,
        *,
        season: Season = None,
        target: Names = None,
        holidays: str | None = None,
        related: bool = False,
        step: Step = None,
        mean: bool = False,
    ) -> Data:
        """Forecast the steps after the end of each series.

        Args:
            frame: the history.
            horizon: how many steps; by default those in `future`, or those trained for.
            level: percentages, each of which adds the columns `lo-80` and `hi-80`, say.
            future: the time stamps to forecast, and the covariates known in advance: any columns
                of the history but the targets.
            season: the steps in one season or in two, or 1 for none. By default the pretrained
                forecast goes by the calendar, or by the values where there is no calendar.
            target: the column or columns to forecast. The others then serve as covariates that are
                known only in the past. By default every column of numbers is forecast.
            holidays: a country, such as `US` or `AU-VIC`, whose holidays are covariates too.
            related: whether the series may learn from one another, by shared effects and by leads.
            step: the time between forecasts: a number in the data's own unit, or a duration such
                as `"1h"`. By default it is the usual time between rows.
            mean: whether to add the column `mean`, the expected value. Unlike medians, means add up
                over steps, series and groups.

        Returns:
            A row for each series, time and target: `unique_id, ds, variable, forecast`, which is
            the median, and any bounds.

        Raises:
            WavetsError: if a known covariate has no future value.

        Examples:
            >>> model.forecast(sales, horizon=3, level=80).columns.tolist()
            ['unique_id', 'ds', 'variable', 'forecast', 'lo-80', 'hi-80']
        """
        told = self.with_roles(frame, target, None, future, holidays, related)
        options = {"horizon": horizon, "level": level, "future": future, "step": step, "mean": mean}
        return told._answer(frame, functools.partial(self.task.output_frame, **options), season)

    @keeps_kind
    def components(
        self,
        frame: Data,
        horizon: int | None = None,
        future: Data = None,
        *,
        season: Season = None,
        target: Names = None,
        holidays: str | None = None,
        related: bool = False,
    ) -> Data:
        """Split the forecast into parts that sum to it.

        Args:
            frame: the history.
            horizon: as for `forecast`.
            future: as for `forecast`.
            season: as for `forecast`.
            target: as for `forecast`.
            holidays: as for `forecast`.
            related: as for `forecast`.

        Returns:
            The rows of `forecast`, with `level`, `trend`, `season` and `second_season`. Each
            covariate adds `effect_NAME`: how far it moves the forecast by not being at its median.
            A fitted model adds what its own network moves as `learned`. A network alone has the
            last value as its `level`, its known columns' effects, and the rest as `learned`.

        Raises:
            WavetsError: as for `forecast`.

        Examples:
            >>> model.components(sales, horizon=3).columns[3:].tolist()
            ['level', 'trend', 'season', 'second_season']
        """

        def components(model: Self, part: Tidy) -> pd.DataFrame:
            forecaster = NetworkForecaster(model)
            return forecaster.ahead(forecaster.components_at, part, horizon, None, future)

        told = self.with_roles(frame, target, None, future, holidays, related)
        return told._answer(frame, components, season).fillna({"learned": 0.0})

    @keeps_kind
    def backtest(
        self,
        frame: Data,
        horizon: int | None = None,
        start: int = 1,
        level: Levels = None,
        stride: int = 1,
        *,
        season: Season = None,
        target: Names = None,
        known: Names = None,
        holidays: str | None = None,
        related: bool = False,
    ) -> Data:
        """Forecast from many points of each series, without refitting.

        Args:
            frame: the series.
            horizon: the steps of each forecast; by default those trained for.
            start: how many rows of a series its first forecast sees.
            level: as for `forecast`.
            stride: the rows from one forecast to the next.
            season: as for `forecast`.
            target: as for `forecast`.
            known: the columns whose coming values each forecast may read.
            holidays: as for `forecast`.
            related: as for `forecast`.

        Returns:
            The columns of `forecast`, then `cutoff`, the last time seen, and `y`, the value that
            followed. The last forecast ends with its series.

        Raises:
            WavetsError: if no series has `horizon` rows after its first `start`.

        Examples:
            >>> len(model.backtest(sales, horizon=3, start=33))
            3
        """

        def backtest(model: Self, part: Tidy) -> pd.DataFrame:
            return NetworkForecaster(model).backtest(part, horizon, start, level, stride)

        told = self.with_roles(frame, target, known, None, holidays, related)
        return told._answer(frame, backtest, season)

    @keeps_kind
    def sample(
        self,
        frame: Data,
        horizon: int | None = None,
        paths: int = 200,
        seed: int = 0,
        future: Data = None,
        *,
        season: Season = None,
        target: Names = None,
        holidays: str | None = None,
        related: bool = False,
    ) -> Data:
        """Draw possible futures, whose steps and series move together as the past errors did.

        Args:
            frame: the history.
            horizon: as for `forecast`.
            paths: how many to draw. At each step they have the forecast's own quantiles.
            seed: of the draw.
            future: as for `forecast`.
            season: as for `forecast`.
            target: as for `forecast`.
            holidays: as for `forecast`.
            related: as for `forecast`.

        Returns:
            `unique_id, ds, variable, path, value`. A path's number means one future in all series.

        Raises:
            WavetsError: as for `forecast`, or if the model has no intervals.

        Examples:
            >>> model.sample(sales, horizon=3, paths=10).shape
            (30, 5)
        """
        told = self.with_roles(frame, target, None, future, holidays, related)
        return sample(told._by_frequency(frame, season), horizon, future, paths, seed)

    @keeps_kind
    def totals(
        self,
        frame: Data,
        horizon: int | None = None,
        level: Levels = None,
        by: Names = None,
        future: Data = None,
        *,
        seed: int = 0,
        season: Season = None,
        target: Names = None,
        holidays: str | None = None,
        related: bool = False,
    ) -> Data:
        """Forecast sums over the horizon, with intervals from a thousand paths of `sample`.

        Args:
            frame: the history.
            horizon: as for `forecast`.
            level: as for `forecast`.
            by: the columns whose groups of series to sum over too; `[]` for all the series, and by
                default each by itself. With `ds` among them, each time has its own sum.
            future: as for `forecast`.
            seed: of the paths.
            season: as for `forecast`.
            target: as for `forecast`.
            holidays: as for `forecast`.
            related: as for `forecast`.

        Returns:
            The columns of `by`, then `variable`, `forecast` and any bounds. `forecast` is the
            sum's median, which for skewed series lies above the sum of the steps' medians.

        Raises:
            WavetsError: as for `sample`, or if a column of `by` changes within a series.

        Examples:
            >>> model.totals(sales, horizon=3, level=80).columns.tolist()
            ['unique_id', 'variable', 'forecast', 'lo-80', 'hi-80']
        """
        told = self.with_roles(frame, target, None, future, holidays, related)
        return totals(told._by_frequency(frame, season), horizon, future, level, by, seed)

    @keeps_kind
    def impute(self, frame: Data, level: Levels = None, *, season: Season = None) -> Data:
        """Fill each signal's gaps from its forecasts in both directions, with no training.

        Args:
            frame: the series. Where the times are even, one that is skipped is a gap too.
            level: as for `forecast`.
            season: as for `forecast`.

        Returns:
            What `Imputer.impute` does.

        Raises:
            WavetsError: if the model is a fitted one.

        Examples:
            >>> model.impute(sales.drop(index=20), level=80)["observed"].value_counts().tolist()
            [35, 1]
        """
        if not (self.is_open or self.was_open):
            raise WavetsError(
                "A fitted forecaster fills no gaps. Use wavets.pretrained(), or the config impute."
            )

        def impute(model: Self, part: Tidy) -> pd.DataFrame:
            levels, table = check_levels(level), model.read(part)
            return filled_frame(table, imputing.fill(NetworkForecaster(model), table, levels))

        return self._answer(frame, impute, season)

    @keeps_kind
    def anomalies(
        self,
        frame: Data,
        *,
        false_alarms: float | None = None,
        per: float | None = None,
        season: Season = None,
        target: Names = None,
        known: Names = None,
        holidays: str | None = None,
    ) -> Data:
        """Find spikes, dips, flat stretches, missed cycles and odd shapes, with no labels.

        An alarm rests only on its own row and those before it, and one event raises one alarm.

        Args:
            frame: the series.
            false_alarms: how many a series may have where nothing is amiss; 1 by default.
            per: in how many rows; 1,000 by default.
            season: as for `forecast`.
            target: as for `forecast`.
            known: as for `backtest`. What they explain is no anomaly.
            holidays: as for `forecast`.

        Returns:
            A row for each alarm, with the columns of `anomaly_scores`.

        Examples:
            >>> spiked = np.random.default_rng(0).normal(size=100) + 20 * (np.arange(100) == 70)
            >>> model.anomalies(spiked)["ds"].tolist()
            [70]
        """
        told = self.with_roles(frame, target, known, None, holidays)
        return alarms_among(scored_rows(told, frame, season, false_alarms=false_alarms, per=per))

    @keeps_kind
    def anomaly_scores(
        self,
        frame: Data,
        *,
        season: Season = None,
        target: Names = None,
        known: Names = None,
        holidays: str | None = None,
    ) -> Data:
        """How anomalous each value is, for a rule of your own.

        Args:
            frame: the series.
            season: as for `forecast`.
            target: as for `forecast`.
            known: as for `backtest`. What they explain is no anomaly.
            holidays: as for `forecast`.

        Returns:
            `unique_id, ds, variable, value`, then `expected`, the forecast from the row before, the
            `score`, which is 0 for a usual value, and the wavelet `level` that stood out most.

        Examples:
            >>> model.anomaly_scores(sales).columns[3:].tolist()
            ['value', 'expected', 'score', 'level']
        """
        told = self.with_roles(frame, target, known, None, holidays)
        return scored_rows(told, frame, season).drop(columns="alarm")

    def apply(
        self,
        params: Params,
        values: Float[ArrayLike, "time ..."],
        horizon: int | None = None,
        *,
        season: Season = None,
        quantiles: Sequence[float] = (0.1, 0.5, 0.9),
        known: Float[ArrayLike, "longer ..."] | None = None,
        past: Float[ArrayLike, "time ..."] | None = None,
        frame: Data = None,
        future: Data = None,
    ) -> Float[Array, "horizon ... quantiles"]:
        """`forecast` as a pure function of the weights and of arrays, for `jit`, `vmap` and `grad`.

        Args:
            params: the weights, laid out as `model.params`.
            values: one series, as `x` is for `predict_next`. NaN is missing.
            horizon: how many steps; by default those in `known`, or those trained for. It is
                static under `jit`, as `season` and `quantiles` are.
            season: as for `forecast`. An array has no calendar, so by default it is found in the
                values.
            quantiles: the shares of outcomes that are to lie below each result. 0.5 is `forecast`.
            known: covariates known in advance, as `[time + horizon, column]`.
            past: covariates known only in the past, as `[time, column]`.
            frame: that series, if the model also reads its times or other columns.
            future: as for `forecast`.

        Returns:
            `[horizon, quantile]`, or for several targets `[horizon, target, quantile]`.

        Raises:
            WavetsError: as for `predict_next`.

        Examples:
            >>> model.apply(model.params, np.arange(24.0), horizon=12, season=12).shape
            (12, 3)
        """
        shares, x = checked_quantiles(quantiles), as_columns(values)
        known, past = (None if each is None else as_columns(each) for each in (known, past))
        if named_leaves(params).keys() != named_leaves(self.params).keys():
            raise WavetsError("params must be laid out as model.params is. Pass that first.")
        columns, told = frame, self
        if frame is not None:
            told = self.with_roles(frame, future=future)
        elif self.is_open:
            own, ahead = columns_like(x), columns_like(known, "known_y")
            columns = pd.concat([own, ahead, columns_like(past, "past_y")], axis=1)
            target = list(own) if columns.size > own.size else None
            told = self.with_roles(columns, target, future=ahead if ahead.size else None)
        model = told.suited_to(columns, season).replaced(params=params)
        if past is not None:
            if len(past) != len(x):
                raise WavetsError(f"past has {len(past)} rows, but values has {len(x)}.")
            x = namespace(x, past).concatenate([x, past], axis=1)
        if horizon is None and known is not None:
            horizon = len(known) - len(x)
        forecaster = NetworkForecaster(model)
        horizon = forecaster.horizon_of(horizon)
        check_size(horizon * len(model.schema.targets), "Lower the horizon.")
        corpus, rows = corpus_of(model, x, frame, future, horizon, known)
        result = forecaster.quantiles_after(corpus, rows, horizon, shares)
        return result[:, 0] if result.shape[1] == 1 else result

    @keeps_kind
    def influential_motifs(self, frame: Data, clusters: int = 4) -> Data:
        """The stretches that most influence each level of a Wavelet RNN, grouped by their shape.

        Args:
            frame: the series to search.
            clusters: how many motifs to find at each level.

        Returns:
            A row for each stretch: `level, motif, unique_id, ds, weight, values`. `ds` is its last
            time, and `values` are standardised.

        Raises:
            WavetsError: if the model has no levels, or the data has too few distinct stretches.

        Examples:
            >>> motifs = model.influential_motifs(sales, clusters=1)
            >>> motifs.columns.tolist()
            ['level', 'motif', 'unique_id', 'ds', 'weight', 'values']
        """
        model = self.suited_to(frame)
        return influential_motifs(model, model.read(frame), clusters)

    def with_roles(
        self,
        frame: Data,
        target: Names = None,
        known: Names = None,
        future: Data = None,
        holidays: str | None = None,
        related: bool = False,
    ) -> Self:
        """The model, told which columns to forecast and what else to read.

        Args:
            frame: the history, which is read only if `future` has covariates.
            target: as for `forecast`.
            known: as for `backtest`.
            future: as for `forecast`.
            holidays: as for `forecast`.
            related: as for `forecast`.

        Returns:
            A model like this one.

        Examples:
            >>> model.with_roles(sales, holidays="US").schema.holidays
            'US'
        """
        return with_roles(self, frame, target, known, future, holidays, related)

    def with_season(self, season: Season) -> Self:
        """The model, told the length of the season for every later call.

        Args:
            season: as for `forecast`. With None nothing changes.

        Returns:
            A model like this one.

        Raises:
            WavetsError: if `season` is no valid length, or the model was trained from nothing.

        Examples:
            >>> model.with_season(12).config.model.seasons
            (12.0,)
        """
        if season is None:
            return self
        if PRETRAINED not in self.params:
            raise WavetsError(
                "season= is for models that build on the pretrained forecast, as the config "
                "forecast does. This one was trained from nothing."
            )
        config = complete(self.config)
        config.model.seasons = pipeline.check_seasons("season", season, self.architecture)
        return self.replaced(config=config)

    _with_roles, _with_season = with_roles, with_season

    def _at_frequency_of(self, part: Tidy) -> Self:
        if self.was_open or self.schema.is_cohort or not (clock := other_clock(self.schema, part)):
            return self
        return pipeline.at_other_frequency(self, at_clock(self.schema, clock))

    def _for_influence(self, frame: Data, target: Any, future: Data, holidays: str | None) -> Self:
        """With no columns of its own, it forecasts `target` and reads the rest as covariates."""
        return self.with_roles(frame, target if self.is_open else None, None, future, holidays)

    def _stream_state(self, **options: Any) -> StreamState:
        handler: StreamHandler
        if options.pop("anomalies"):
            if options["horizon"] is not None or options["level"] is not None:
                raise WavetsError("A stream of anomalies takes no horizon or level.")
            own = self.own_options(options, "false_alarms", "per")
            handler = AnomalyStreamHandler(NetworkForecaster(self), **own)
        else:
            handler = self.task_as(Forecasting, "stream").stream_handler(self, **options)
        return Windows(handler) if self.learns_in_context else Tracks(handler)


def scored_rows(model: Any, frame: Data, season: Season = None, **options: Any) -> pd.DataFrame:
    """Anomaly scores and alarms in one pass. The options are those of `Forecaster.anomalies`."""

    def score(own: Forecaster, part: Tidy) -> pd.DataFrame:
        return score_rows(NetworkForecaster(own), part, **options)

    model.task_as(Forecasting, "anomalies")
    return model._answer(frame, score, season)
