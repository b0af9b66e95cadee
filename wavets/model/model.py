"""The fitted model that users hold."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import pandas as pd
from jaxtyping import Array, ArrayLike, Float
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.errors import WavetsError
from wavets.evaluation.alarms import AlarmRule
from wavets.evaluation.forecaster import Levels
from wavets.evaluation.intervals import UNCALIBRATED, Calibration
from wavets.model import archive
from wavets.model.influence.explain import Explainer
from wavets.model.influence.function import columns_like, predict_next
from wavets.model.influence.stretches import influential_motifs
from wavets.model.streaming.opening import OpenStream
from wavets.model.streaming.stream import Stream
from wavets.tables.kinds import Data, keeps_kind
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema
from wavets.tasks import get_task
from wavets.tasks.base import Calibrated, Fitted, Task
from wavets.training.caching import make_room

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
    ) -> None:
        """The arguments are the attributes of `Fitted`, and two shorthands into `calibrated`."""
        super().__init__(config, schema, scaler, params, history, dict(calibrated or {}))
        if calibration is not None:
            self.calibration = calibration
        if alarm is not None:
            self.alarm = alarm

    def __repr__(self) -> str:
        if self.is_open:
            return f"<wavets.Model: pretrained to {self.config.task}>"
        outcome = self.task.outcome_name(self.schema)
        return f"<wavets.Model: {self.config.model.cell} to {self.config.task} {outcome}>"

    @property
    def task(self) -> Task:
        return get_task(self.config.task)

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

    @functools.cached_property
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
    ) -> Data:
        """The steps after the end of each series: `unique_id, ds, variable, forecast`.

        Args:
            frame: the history.
            horizon: how many steps; by default those in `future`, or those trained for.
            level: percentages, each of which adds the columns `lo-80` and `hi-80`, say.
            future: the time stamps to forecast, and any covariates known in advance.
            season: the steps in one season or in two, or 1 for none. By default the pretrained
                forecast goes by the calendar, or by the values where there is no calendar.
        """
        model = self.suited_to(frame, season)
        return self.task.forecaster(model).forecast(frame, horizon, level, future)

    @keeps_kind
    def components(
        self,
        frame: Data,
        horizon: int | None = None,
        future: Data = None,
        *,
        season: Season = None,
    ) -> Data:
        """The rows of `forecast`, with columns that sum to it in its place.

        They are `level`, `trend`, `season` and `second_season`; then, if a fitted model has them,
        `covariates` for what is known in advance, and `learned` for its own network.

        Args:
            frame: the history.
            horizon: as for `forecast`.
            future: as for `forecast`.
            season: as for `forecast`.
        """
        return self.task.components(self.suited_to(frame, season), frame, horizon, future)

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
    ) -> Data:
        """Forecasts made through each series, without refitting. The last ends with its series.

        The columns are those of `forecast`, then `cutoff`, the last time seen, and `y`, the value
        that followed.

        Args:
            frame: the series.
            horizon: the steps of each forecast; by default those trained for.
            start: how many rows of a series its first forecast sees.
            level: as for `forecast`.
            stride: the rows from one forecast to the next.
            season: as for `forecast`.
        """
        model = self.suited_to(frame, season)
        return self.task.forecaster(model).backtest(frame, horizon, start, level, stride)

    @keeps_kind
    def predict(self, frame: Data) -> Data:
        """`unique_id`, then `ds` if each step is labelled, then `prediction`.

        The prediction is the number, the likeliest class, or the number of the row's segment.
        Forecasts have `forecast` instead.

        Args:
            frame: the series. It needs no label column.
        """
        return self.task.predict(self.suited_to(frame), frame)

    @keeps_kind
    def predict_proba(self, frame: Data) -> Data:
        """`unique_id`, then `ds` if each step is labelled, then the probability of each class.

        With `model.ahead = k`, a row has what is expected k steps after its own time.

        Args:
            frame: the series. It needs no label column.
        """
        return self.task.predict_proba(self.suited_to(frame), frame)

    @keeps_kind
    def change_points(
        self, frame: Data, *, count: int | None = None, threshold: float | None = None
    ) -> Data:
        """A row for each change.

        For the task `segment` it is `unique_id, ds, score`: the first time of a new segment, and
        how sure the change is, from 0 to 1. For `label_steps` it is `unique_id, ds, from, to`:
        each time that the alarm rule saw the regime change.

        Args:
            frame: the series. It needs no label column.
            count: for `segment`, the number of changes to give for each series, however weak.
            threshold: for `segment`, the least score. Below 0.5 gives more changes, and above
                it fewer.
        """
        model = self.suited_to(frame)
        return self.task.change_points(model, frame, count=count, threshold=threshold)

    def predict_next(
        self,
        x: Float[ArrayLike, "time ..."],
        frame: Data = None,
        future: Data = None,
        *,
        season: Season = None,
    ) -> Float[Array, "..."]:
        """The prediction after `x` as an array, for `jax.grad`, `jit` and `vmap`.

        It is each target's next value, the probability of each class, the one number, or the
        log-odds that `x` holds a change.

        Args:
            x: one series as `[time]`, or `[time, feature]` with the targets, then the dense and
                the sparse features. NaN is missing.
            frame: that series, if the model also reads its times or other columns.
            future: as for `forecast`.
            season: as for `forecast`.
        """
        model = self.suited_to(columns_like(x) if frame is None else frame, season)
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
    ) -> Data:
        """`unique_id, ds, variable, influence`: how each value bears on its series' prediction.

        Args:
            frame: the data. A static value is listed at its series' first time.
            at: the last row that the prediction sees. Later rows have no influence.
            target: the column or the class to explain; by default the first, or the last class.
            step: which step of the forecast to explain.
            method: `gradient` is the change in the prediction for each unit of the value.
                `integrated` is the value's share of the change from a baseline, and sets
                `attrs["completeness_error"]` to how far the shares are from adding up.
            future: as for `forecast`.
            season: as for `forecast`.
        """
        model = self.suited_to(frame, season)
        return Explainer.of(model, model.read(frame), at, target, step, future).influence(method)

    @keeps_kind
    def influence_by_level(
        self,
        frame: Data,
        *,
        at: int = -1,
        target: str | None = None,
        future: Data = None,
        season: Season = None,
    ) -> Data:
        """A Wavelet RNN's `influence`, with a row for each `level`. The levels sum to the total.

        `learned` leaves out what would hold if the signal merely stayed where it is.

        Args:
            frame: the data.
            at: the last row that the forecast sees.
            target: the column whose next value to explain; by default the first.
            future: as for `forecast`.
            season: as for `forecast`.
        """
        model = self.suited_to(frame, season)
        return Explainer.of(model, model.read(frame), at, target, 1, future).by_level()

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
        """The influence of one variable at each time (columns) on each prediction (rows).

        Args:
            frame: one series.
            variable: whose influence to give; by default the target, or the first feature.
            target: as for `influence`.
            step: as for `influence`, up to `model.horizon`.
            future: as for `forecast`.
        """
        model = self.suited_to(frame)
        return Explainer.of(model, model.read(frame), -1, target, step, future).matrix(variable)

    @keeps_kind
    def influential_motifs(self, frame: Data, clusters: int = 4) -> Data:
        """The stretches that most influence each level of a Wavelet RNN, grouped by their shape.

        Args:
            frame: the series to search.
            clusters: how many motifs to find at each level.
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
        false_alarms: float | None = None,
        per: float | None = None,
    ) -> Stream:
        """Predictions as data arrives.

        Args:
            horizon: the steps of each forecast; by default those trained for.
            level: as for `forecast`.
            resume: a file that `Stream.save` wrote, from which to go on.
            season: as for `forecast`.
            false_alarms: for `segment`, how many a series may have where nothing changes; 1 by
                default.
            per: in how many rows; 1,000 by default.
        """
        model = self if season is None else self.task.with_season(self, season)
        options = {"horizon": horizon, "level": level, "false_alarms": false_alarms, "per": per}
        if model.is_open:
            return OpenStream(model, model.fingerprint, resume, **options)
        return Stream(self.task.follower(model, **options), model.fingerprint, resume)

    def suited_to(self, frame: Data, season: Season = None) -> Self:
        """The model that answers for `frame`. A pretrained one takes on its columns and its pace.

        Args:
            frame: the data.
            season: as for `forecast`.
        """
        make_room()
        model = self if season is None else self.task.with_season(self, season)
        if not model.is_open:
            return model
        return self.task.bound(model, self.task.schema_for(model, frame))

    def save(self, path: str | Path) -> None:
        """Write the model to one .npz file. An earlier file is replaced only by a whole one.

        Args:
            path: the file. Its folder is made if need be.
        """
        archive.write_model(self, self.fingerprint, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """The same as `wavets.load`."""
        return archive.read_model(cls, path)


def pretrained(task: str = "forecast", *, season: Season = None) -> Model:
    """A model that needs no fitting. Its weights ship with wavets, and saw only simulated series.

    Args:
        task: `forecast`, or `segment` to find change points.
        season: as for `Model.forecast`, for every call.
    """
    path = get_task(task).pretrained_file()
    if path is None:
        raise WavetsError(f"There is no pretrained model for the task {task}. Use wavets.fit.")
    model = Model.load(path)
    return model if season is None else model.task.with_season(model, season)


def load(path: str | Path) -> Model:
    """Open a model.

    Args:
        path: a file that `Model.save` or a run wrote.
    """
    return Model.load(path)
