"""The fitted model that users hold."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import pandas as pd
from jaxtyping import Array, ArrayLike, Float
from ml_collections import ConfigDict

from wavets.api import archive
from wavets.api.function import (
    apply,
    columns_like,
    columns_with_covariates,
    predict_next,
    with_params,
)
from wavets.api.open_stream import OpenStream
from wavets.api.tasks import get_task, task_as, trainable
from wavets.cells.base import Params
from wavets.core import storage
from wavets.detect.anomalies import alarms_among, score_rows
from wavets.errors import WavetsError
from wavets.evaluation.alarms import AlarmRule
from wavets.evaluation.forecaster import Levels
from wavets.evaluation.intervals import UNCALIBRATED, Calibration
from wavets.explain.influence import Explainer
from wavets.explain.stretches import influential_motifs
from wavets.forecast.covariates.roles import with_roles
from wavets.forecast.covariates.windowed import WindowedStream
from wavets.forecast.paths import sample, totals
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained import zero_shot
from wavets.forecast.pretrained.contract import Architecture
from wavets.forecast.task import Forecasting
from wavets.labels.classify_task import Classifying
from wavets.networks import RecurrentNetwork
from wavets.streams.stream import Stream
from wavets.streams.tracks import ANOMALIES
from wavets.tables.frames import ID
from wavets.tables.frequencies import joined_answers, split_by_frequency
from wavets.tables.future import Step
from wavets.tables.kinds import Data, keeps_kind, to_pandas
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.tasks.contract import (
    Embeds,
    FindsChanges,
    Imputes,
    Predicts,
    Pretrainable,
    Streamable,
    Task,
)
from wavets.tasks.fitted import Calibrated, Fitted
from wavets.training.compilation import make_room

Names = str | Sequence[str] | None
Season = float | Sequence[float] | None


class Model(Fitted):
    """What `wavets.fit` and `wavets.load` return. It takes and gives values in your own units.

    A method that the model's task lacks raises an error which names the ones to use.
    """

    def __init__(
        self,
        config: ConfigDict,
        schema: Schema,
        scaler: Scaler,
        params: Params,
        history: pd.DataFrame,
        calibration: Calibration | None = None,
        alarm: AlarmRule | None = None,
        *,
        calibrated: Calibrated | None = None,
        architecture: Architecture | None = None,
        was_open: bool = False,
    ) -> None:
        """The arguments are the attributes of `Fitted`, and two shorthands into `calibrated`."""
        super().__init__(
            config, schema, scaler, params, history, dict(calibrated or {}), architecture, was_open
        )
        if calibration is not None:
            self.calibration = calibration
        if alarm is not None:
            self.alarm = alarm

    def __repr__(self) -> str:
        if self.is_open:
            return f"<wavets.Model: pretrained to {self.config.task}>"
        return f"<wavets.Model: {self.config.model.cell} to {self.config.task} {self.outcome}>"

    @property
    def task(self) -> Task:
        return get_task(self.config.task)

    @functools.cached_property
    def network(self) -> RecurrentNetwork:
        return trainable(self.config).fitted_network(self)

    def read(self, frame: pd.DataFrame) -> Table:
        """The data as arrays of this model's columns.

        Args:
            frame: the data.

        Returns:
            Its series end to end, each sorted by time.

        Examples:
            >>> model.suited_to(sales).read(sales).values.shape
            (36, 1)
        """
        return Table.from_frame(frame, self.schema, self.task.read_labels)

    def lacks(self, feature: str) -> WavetsError:
        """The error for asking this model for what only other tasks have.

        Args:
            feature: what was asked for.

        Returns:
            An error that names the methods to use.

        Examples:
            >>> "Use forecast" in str(model.lacks("predict"))
            True
        """
        return WavetsError(
            f"This model's task is {self.config.task}, which has no {feature}. Use "
            f"{self.task.methods}."
        )

    @property
    def calibration(self) -> Calibration:
        """The widths of its prediction intervals, of which it may have none."""
        return self.calibrated.get("calibration", UNCALIBRATED)

    @calibration.setter
    def calibration(self, widths: Calibration) -> None:
        self.calibrated["calibration"] = widths

    @property
    def alarm(self) -> AlarmRule:
        """The rule that turns its probabilities into change points, if it finds those."""
        return self.calibrated.get("alarm", AlarmRule())

    @alarm.setter
    def alarm(self, rule: AlarmRule) -> None:
        self.calibrated["alarm"] = rule

    @property
    def validation_error(self) -> float:
        """What early stopping watched, at the best round."""
        return float(self.history["validation_error"].min())

    @property
    def fingerprint(self) -> str:
        """Tells this model's weights from any other's."""
        return archive.fingerprint(self)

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

        Returns:
            A row for each series, time and target: `unique_id, ds, variable, forecast`, and any
            bounds.

        Raises:
            WavetsError: if the data does not suit the model, a known covariate has no future value,
                or the model does not forecast.

        Examples:
            >>> model.forecast(sales, horizon=3, level=80).columns.tolist()
            ['unique_id', 'ds', 'variable', 'forecast', 'lo-80', 'hi-80']
        """
        task = task_as(Forecasting, self, "forecast")

        def forecast(model: Self, part: pd.DataFrame) -> pd.DataFrame:
            return task.forecaster(task.at_step(model, step)).forecast(part, horizon, level, future)

        configured = self.with_roles(frame, target, None, future, holidays, related)
        return configured.answer(frame, forecast, season)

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
        effects: bool = False,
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
            effects: for a fitted model, give each covariate's effect in place of `covariates`.

        Returns:
            The rows of `forecast`, with `level`, `trend`, `season` and `second_season`. Each
            covariate adds `effect_NAME`: how far it moves the forecast by not being at its median.
            A fitted model sums the known ones as `covariates`, and the rest with its own network
            as `learned`. A network alone has only those two, and the last value as its `level`.

        Raises:
            WavetsError: as for `forecast`.

        Examples:
            >>> model.components(sales, horizon=3).columns[3:].tolist()
            ['level', 'trend', 'season', 'second_season']
        """
        task_as(Forecasting, self, "components")

        def components(model: Self, part: pd.DataFrame) -> pd.DataFrame:
            forecaster = NetworkForecaster(model, effects)
            return forecaster.ahead(forecaster.components_at, part, horizon, None, future)

        configured = self.with_roles(frame, target, None, future, holidays, related)
        return configured.answer(frame, components, season)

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
            WavetsError: if the data does not suit the model, or no series has `horizon` rows after
                its first `start`.

        Examples:
            >>> len(model.backtest(sales, horizon=3, start=33))
            3
        """
        task = task_as(Forecasting, self, "forecast")

        def backtest(model: Self, part: pd.DataFrame) -> pd.DataFrame:
            return task.forecaster(model).backtest(part, horizon, start, level, stride)

        configured = self.with_roles(frame, target, known, None, holidays, related)
        return configured.answer(frame, backtest, season)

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
        configured = self.with_roles(frame, target, None, future, holidays, related)
        return sample(configured.by_frequency(frame, season), horizon, future, paths, seed)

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
        configured = self.with_roles(frame, target, None, future, holidays, related)
        return totals(configured.by_frequency(frame, season), horizon, future, level, by, seed)

    @keeps_kind
    def predict(self, frame: Data) -> Data:
        """Give the number, the likeliest class, or the number of each row's segment.

        Args:
            frame: the series. It needs no label column.

        Returns:
            `unique_id`, then `ds` if each step is labelled, then `prediction`.

        Raises:
            WavetsError: if the data does not suit the model, or the model forecasts. It then has
                `forecast` instead.

        Examples:
            >>> classifier = wavets.fit(wavets.get_config("shapes"), waves)
            >>> classifier.predict(waves)["prediction"].tolist()[:4]
            ['slow', 'fast', 'slow', 'fast']
        """
        return self.answer(frame, task_as(Predicts, self, "predict").predict)

    @keeps_kind
    def predict_proba(self, frame: Data, *, each_step: bool = False) -> Data:
        """Give the probability of each class.

        With `model.ahead = k`, a row has what is expected k steps after its own time.

        Args:
            frame: the series. It needs no label column.
            each_step: give a whole series' probabilities after each of its rows, from the rows so
                far. They are calibrated only for series as long as those trained on.

        Returns:
            `unique_id`, then `ds` if there is a row for each step, then a column for each class.

        Raises:
            WavetsError: if the data does not suit the model, or the model has no classes.

        Examples:
            >>> classifier = wavets.fit(wavets.get_config("shapes"), waves)
            >>> classifier.predict_proba(waves).columns.tolist()
            ['unique_id', 'fast', 'slow']
        """
        task = task_as(Classifying, self, "predict_proba")
        return task.predict_proba(self.suited_to(frame), frame, each_step)

    @keeps_kind
    def contributions(self, frame: Data, *, target: Any = None, each_step: bool = False) -> Data:
        """Split the log-odds of a model with `model.additive` into parts that sum to it exactly.

        Args:
            frame: the series. It needs no label column.
            target: the class; by default the last. With over two classes, its odds are against the
                geometric mean of the others.
            each_step: as for `predict_proba`.

        Returns:
            The keys of `predict_proba`, then `variable, contribution`. Beside the features there
            are `(time so far)`, `(intercept)` and, if the recurrent network is used, `(network)`.

        Raises:
            WavetsError: if the data does not suit the model, or the model has no additive path.

        Examples:
            >>> config = wavets.get_config("icu_mortality:additive")
            >>> config.data.categorical = None
            >>> wavets.fit(config, waves).contributions(waves).columns.tolist()
            ['unique_id', 'variable', 'contribution']
        """
        task = task_as(Classifying, self, "contributions")
        return task.contributions(self.suited_to(frame), frame, target, each_step)

    def recalibrate(self, frame: Data) -> Self:
        """Fit a classifier's probabilities to new labelled data, such as another hospital's.

        Args:
            frame: series that the model was not trained on, with their labels.

        Returns:
            A new model, whose scores have a factor and an offset for each class (Platt's scaling).

        Raises:
            WavetsError: if the model has no classes, or the data does not hold two of them.

        Examples:
            >>> classifier = wavets.fit(wavets.get_config("shapes"), waves)
            >>> sorted(classifier.recalibrate(waves).params)
            ['recalibration', 'shapes']
        """
        task, table = task_as(Classifying, self, "recalibrate"), self.read(to_pandas(frame))
        return task.recalibrated(self, table, table.is_labelled)

    @keeps_kind
    def impute(self, frame: Data, level: Levels = None, *, season: Season = None) -> Data:
        """Fill the gaps, from the values before and after them.

        A model of the task `impute` also reads the other signals. The pretrained one fills each
        signal of a regular series from its forecasts in both directions.

        Args:
            frame: the series. A time that a regular clock skips is a gap too.
            level: as for `forecast`.
            season: as for `forecast`.

        Returns:
            A row for each series, time and signal: `unique_id, ds, variable, value, observed`, and
            any bounds. An observed value comes back untouched, and is its own bounds.

        Raises:
            WavetsError: if the data does not suit the model, or the model has another task.

        Examples:
            >>> model.impute(sales.drop(index=20), level=80)["observed"].value_counts().tolist()
            [35, 1]
        """
        impute = functools.partial(task_as(Imputes, self, "impute").impute, level=level)
        return self.answer(frame, impute, season)

    @keeps_kind
    def change_points(
        self, frame: Data, *, count: int | None = None, threshold: float | None = None
    ) -> Data:
        """Find where each series changes.

        Args:
            frame: the series. It needs no label column.
            count: for `segment`, the number of changes to give for each series, however weak.
            threshold: for `segment`, the least score. Below 0.5 gives more changes, and above
                it fewer.

        Returns:
            A row for each change. For the task `segment` it is `unique_id, ds, score, variable,
            kind`: the first time of a new segment, how sure the change is, from 0 to 1, the signal
            that shows it best, and `level`, `slope`, `spread` or `shape`. For `label_steps` it is
            `unique_id, ds, from, to`: each time that the alarm rule saw the regime change.

        Raises:
            WavetsError: if the data does not suit the model, both `count` and `threshold` are
                given, or the model has another task.

        Examples:
            >>> shifted = np.random.default_rng(0).normal(size=80) + 8 * (np.arange(80) >= 50)
            >>> wavets.pretrained("segment").change_points(shifted)["ds"].tolist()
            [50]
        """
        task = task_as(FindsChanges, self, "change_points")
        return self.answer(
            frame, functools.partial(task.change_points, count=count, threshold=threshold)
        )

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

        Raises:
            WavetsError: if the data does not suit the model, or the model does not forecast.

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

        Raises:
            WavetsError: as for `anomalies`.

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
            horizon: how many steps; by default those in `known`, or those trained for.
                It is static under `jit`, as
                `season` and `quantiles` are.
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
            WavetsError: as for `predict_next`, or if the model does not forecast.

        Examples:
            >>> model.apply(model.params, np.arange(24.0), horizon=12, season=12).shape
            (12, 3)
        """
        if frame is not None:
            columns, configured = frame, self.explaining(frame, None, future, None)
        elif self.is_open:
            columns, target, names = columns_with_covariates(values, known, past)
            configured = self.explaining(columns, target, columns[names] if names else None, None)
        else:
            columns, configured = None, self
        model = with_params(configured.suited_to(columns, season), params)
        return apply(model, values, horizon, quantiles, (known, past), frame, future)

    @keeps_kind
    def embed(self, frame: Data, *, season: Season = None) -> Data:
        """The network's state after each series, as features for clustering or a classifier.

        Args:
            frame: the series.
            season: as for `forecast`.

        Returns:
            A row for each series: `unique_id`, then `state_0`, `state_1` and so on. The pretrained
            network has a state for each target, so with several each name starts with its target's.

        Raises:
            WavetsError: if the data does not suit the model.

        Examples:
            >>> model.embed(sales).shape
            (1, 129)
        """
        task = task_as(Embeds, self, "embed")

        def embed(model: Self, part: pd.DataFrame) -> pd.DataFrame:
            table = model.read(part)
            return pd.concat([pd.DataFrame({ID: table.ids}), task.embed(model, table)], axis=1)

        return self.answer(frame, embed, season)

    def predict_next(
        self,
        x: Float[ArrayLike, "time ..."],
        frame: Data = None,
        future: Data = None,
        *,
        season: Season = None,
    ) -> Float[Array, "..."]:
        """The prediction after `x` as an array, for `jax.grad`, `jit` and `vmap`.

        Args:
            x: one series as `[time]`, or `[time, feature]` with the targets, then the dense and
                the sparse features. NaN is missing.
            frame: that series, if the model also reads its times or other columns.
            future: as for `forecast`.
            season: as for `forecast`.

        Returns:
            Each target's next value, the probability of each class, the one number, or the log-odds
            that `x` holds a change.

        Raises:
            WavetsError: if `x` has the wrong shape, or the model needs `frame` and has none.

        Examples:
            >>> round(float(model.predict_next(np.full(20, 5.0))), 2)
            5.0
        """
        columns = columns_like(x) if frame is None else frame
        model = self.explaining(columns, None, future, None).suited_to(columns, season)
        return predict_next(model, x, frame, future)

    @keeps_kind
    def influence(
        self,
        frame: Data,
        *,
        at: int = -1,
        target: Any = None,
        step: int = 1,
        method: str = "gradient",
        future: Data = None,
        season: Season = None,
        time: Any = None,
        measured: bool = False,
        holidays: str | None = None,
    ) -> Data:
        """How each value bears on its series' prediction.

        Args:
            frame: the data. A static value is listed at its series' first time.
            at: the last row that the prediction sees. Later rows have no influence.
            target: the column or the class to explain; by default the first, or the last class.
                For the pretrained forecaster it is as for `forecast`.
            step: which step of the forecast to explain.
            method: `gradient` is the change in the prediction for each unit of the value.
                `integrated` is the value's share of the change from a baseline, and sets
                `attrs["completeness_error"]` to how far the shares are from adding up.
            future: as for `forecast`.
            season: as for `forecast`.
            time: in place of `at`, the prediction sees each series' rows up to this time.
            measured: list only the measurements that the prediction saw, each once.
            holidays: as for `forecast`.

        Returns:
            A row for each value: `unique_id, ds, variable, influence`. With covariates, the known
            ones have rows for the steps forecast too. With `measured`, `value` comes before
            `influence`.

        Raises:
            WavetsError: if the data does not suit the model, there is no such row or target, or a
                series is too long to explain.

        Examples:
            >>> model.influence(sales).shape
            (36, 4)
        """

        def influence(model: Self, part: pd.DataFrame) -> pd.DataFrame:
            explainer = Explainer.of(model, model.read(part), at, target, step, future, time)
            return explainer.influence(method, measured)

        return self.explaining(frame, target, future, holidays).answer(frame, influence, season)

    @keeps_kind
    def influence_by_level(
        self,
        frame: Data,
        *,
        at: int = -1,
        target: str | None = None,
        future: Data = None,
        season: Season = None,
        holidays: str | None = None,
    ) -> Data:
        """Split a Wavelet RNN's `influence` by wavelet level.

        Args:
            frame: the data.
            at: the last row that the forecast sees.
            target: the column whose next value to explain; by default the first.
            future: as for `forecast`.
            season: as for `forecast`.
            holidays: as for `forecast`.

        Returns:
            `unique_id, ds, variable, level, influence, learned`. The levels sum to the total.
            `learned` leaves out what would hold if the signal merely stayed where it is.

        Raises:
            WavetsError: as for `influence`, or if the model has no levels.

        Examples:
            >>> model.influence_by_level(sales)["level"].unique().tolist()
            ['a7', 'd7', 'd6', 'd5', 'd4', 'd3', 'd2', 'd1']
        """

        def by_level(model: Self, part: pd.DataFrame) -> pd.DataFrame:
            return Explainer.of(model, model.read(part), at, target, 1, future).by_level()

        return self.explaining(frame, target, future, holidays).answer(frame, by_level, season)

    @keeps_kind
    def influence_matrix(
        self,
        frame: Data,
        *,
        variable: str | None = None,
        target: Any = None,
        step: int = 1,
        future: Data = None,
    ) -> Data:
        """The influence of one variable at every time on every prediction.

        Args:
            frame: one series.
            variable: whose influence to give; by default the target, or the first feature.
            target: as for `influence`.
            step: as for `influence`, up to `model.horizon`.
            future: as for `forecast`.

        Returns:
            A row for each prediction, by the last time that it sees, and a column for each time.

        Raises:
            WavetsError: as for `influence`, or if there are several series or over 10,000 steps.

        Examples:
            >>> model.influence_matrix(sales).shape
            (36, 36)
        """
        model = self.explaining(frame, target, future, None).suited_to(frame)
        return Explainer.of(model, model.read(frame), -1, target, step, future).matrix(variable)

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

    def stream(
        self,
        horizon: int | None = None,
        level: Levels = None,
        resume: str | Path | None = None,
        *,
        season: Season = None,
        target: Names = None,
        known: Names = None,
        holidays: str | None = None,
        false_alarms: float | None = None,
        per: float | None = None,
        anomalies: bool = False,
    ) -> Stream:
        """Predictions as data arrives.

        Args:
            horizon: the steps of each forecast; by default those trained for.
            level: as for `forecast`.
            resume: a file that `Stream.save` wrote, from which to go on.
            season: as for `forecast`.
            target: as for `forecast`.
            known: as for `backtest`; by default the columns of the first update's `future`.
            holidays: as for `forecast`.
            false_alarms: for `segment` and for `anomalies`, how many a steady series may have; 1 by
                default.
            per: in how many rows; 1,000 by default.
            anomalies: give what `anomalies` gives, in place of forecasts.

        Returns:
            A stream with no series yet, or with those of `resume`.

        Raises:
            WavetsError: if an option is for another task, or `resume` is damaged or another
                model's.

        Examples:
            >>> len(model.stream(horizon=3).update(sales))
            3
        """
        model = _as_resumed(self.with_season(season), resume)
        model = model.with_roles(None, target, known, None, holidays)
        options = {"horizon": horizon, "level": level, "false_alarms": false_alarms, "per": per}
        options["anomalies"] = anomalies or None
        fingerprint = model.fingerprint + (ANOMALIES if anomalies else "")
        if model.is_open:
            return OpenStream(model, fingerprint, resume, **options)
        if model.learns_in_context:
            return WindowedStream(model, fingerprint, resume, **options)
        handler = task_as(Streamable, self, "stream").stream_handler(model, **options)
        return Stream(handler, fingerprint, resume)

    def suited_to(self, frame: Data, season: Season = None) -> Self:
        """The model that answers for `frame`. A pretrained one takes on its columns and clock.

        Args:
            frame: the data.
            season: as for `forecast`.

        Returns:
            A model with fixed columns. A fitted one is returned as it is.

        Raises:
            WavetsError: if the data has no column of numbers, or the model takes no `season`.

        Examples:
            >>> model.suited_to(sales)
            <wavets.Model: wrnn to forecast sales>
        """
        make_room()
        model = self.with_season(season)
        if not model.is_open:
            return model
        task = task_as(Pretrainable, self, "open model")
        return task.bound(model, task.schema_for(model, frame)).replaced(was_open=True)

    def by_frequency(self, frame: Data, season: Season = None) -> list[tuple[Self, pd.DataFrame]]:
        """The series of each frequency in `frame`, with the model that answers for them.

        Args:
            frame: the data.
            season: as for `forecast`.

        Returns:
            Pairs of a model and its rows. Most data has one frequency, and so one pair.

        Raises:
            WavetsError: as for `suited_to`.

        Examples:
            >>> [len(rows) for _, rows in model.by_frequency(sales)]
            [36]
        """
        model = self.suited_to(frame, season)
        if not (model.was_open or model.schema.fills_gaps):  # irregular times need no split
            return [(model, frame)]
        parts = split_by_frequency(frame, model.schema)
        if len(parts) == 1 or not model.was_open:
            return [(model, part) for part in parts]
        task = task_as(Pretrainable, self, "open model")
        return [
            (task.bound(model, task.schema_for(model, part, model.schema)), part) for part in parts
        ]

    def answer(
        self,
        frame: Data,
        question: Callable[[Self, pd.DataFrame], pd.DataFrame],
        season: Season = None,
    ) -> pd.DataFrame:
        """Ask something of each pair of `by_frequency`, and join the answers by `unique_id`.

        Args:
            frame: the data.
            question: takes a model and its rows, and gives a frame with `unique_id`.
            season: as for `forecast`.

        Returns:
            The answers in the order of their ids.

        Raises:
            WavetsError: as for `suited_to`, or as `question` does.

        Examples:
            >>> len(model.answer(sales, lambda model, rows: model.forecast(rows, 3)))
            3
        """
        pairs = self.by_frequency(frame, season)
        return joined_answers([functools.partial(question, *pair) for pair in pairs])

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
        if isinstance(self.task, Forecasting):
            return with_roles(self, frame, target, known, future, holidays, related)
        self.own_options(
            {"target": target, "known": known, "holidays": holidays, "related": related or None}
        )
        return self

    def explaining(self, frame: Data, target: Any, future: Data, holidays: str | None) -> Self:
        """`with_roles`, as `influence` calls it: only an open forecaster takes its `target`.

        Args:
            frame: the history.
            target: as for `influence`.
            future: as for `forecast`.
            holidays: as for `forecast`.

        Returns:
            A model like this one.

        Examples:
            >>> model.explaining(sales, "sales", None, None).config.data.target
            ('sales',)
        """
        is_role = self.is_open and isinstance(self.task, Forecasting)
        return self.with_roles(frame, target if is_role else None, None, future, holidays)

    def with_season(self, season: Season) -> Self:
        """The model, told the length of the season for every later call.

        Args:
            season: as for `forecast`. With None nothing changes.

        Returns:
            A model like this one.

        Examples:
            >>> model.with_season(12).config.model.seasons
            (12.0,)
        """
        if season is None:
            return self
        return task_as(Forecasting, self, "season").with_season(self, season)

    def save(self, path: str | Path) -> None:
        """Write the model to one .npz file. An earlier file is replaced only by a whole one.

        Args:
            path: the file. Its folder is made if need be.

        Raises:
            OSError: if the file cannot be written.

        Examples:
            >>> model.save("model.npz")
        """
        archive.write_model(self, self.fingerprint, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """The same as `wavets.load`.

        Args:
            path: a file that `save` or a run wrote.

        Returns:
            The model.

        Raises:
            WavetsError: as for `wavets.load`.

        Examples:
            >>> model.save("model.npz")
            >>> wavets.Model.load("model.npz")
            <wavets.Model: pretrained to forecast>
        """
        return archive.read_model(cls, path)


def scored_rows(model: Model, frame: Data, season: Season = None, **options: Any) -> pd.DataFrame:
    """Anomaly scores and alarms in one pass. The options are those of `Model.anomalies`."""
    task = task_as(Forecasting, model, "anomalies")

    def scored(suited: Model, part: pd.DataFrame) -> pd.DataFrame:
        return score_rows(task.forecaster(suited), part, **options)

    return model.answer(frame, scored, season)


def pretrained(
    task: str = "forecast", *, season: Season = None, version: int | None = None
) -> Model:
    """A model that needs no fitting. Its weights ship with wavets, and saw only simulated series.

    Args:
        task: `forecast`, or `segment` to find change points.
        season: as for `Model.forecast`, for every call.
        version: of the weights; by default the newest. The forecaster of release 0.2.0 is 1.

    Returns:
        A model that takes the columns of whatever data it is given.

    Raises:
        WavetsError: if the task has no such pretrained model, or `season` is no valid length.

    Examples:
        >>> wavets.pretrained("segment")
        <wavets.Model: pretrained to segment>
    """
    found = get_task(task)
    if not isinstance(found, Pretrainable):
        raise WavetsError(f"There is no pretrained model for the task {task}. Use wavets.fit.")
    files = found.pretrained_files
    version = len(files) if version is None else version
    if version not in range(1, len(files) + 1):
        raise WavetsError(
            f"The weights to {task} have no version {version!r}. The newest is {len(files)}."
        )
    return Model.load(files[int(version) - 1]).with_season(season)


def _as_resumed(model: Model, resume: str | Path | None) -> Model:
    """`model`; or, if it is a shipped forecaster, the version whose stream `resume` is."""
    if resume is None or not model.is_open or not isinstance(model.task, Forecasting):
        return model
    stored = str(storage.read_stream_manifest(resume).get("model")).removesuffix(ANOMALIES)
    if stored == model.fingerprint:
        return model
    versions = zero_shot.shipped_versions(model)
    if all(version.fingerprint != model.fingerprint for version in versions):
        return model
    return next((version for version in versions if version.fingerprint == stored), model)


def load(path: str | Path) -> Model:
    """Open a model.

    Args:
        path: a file that `Model.save` or a run wrote.

    Returns:
        The model, from this release or any earlier one.

    Raises:
        WavetsError: if the file is missing, damaged, no model, or of a newer format.

    Examples:
        >>> model.save("model.npz")
        >>> wavets.load("model.npz").fingerprint == model.fingerprint
        True
    """
    return Model.load(path)
