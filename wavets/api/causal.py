"""What all models have whose prediction is a function of the rows so far."""

from pathlib import Path
from typing import Any, Self

import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from wavets.api.function import columns_like, corpus_of
from wavets.api.model import Model, Names, Season
from wavets.api.opening import open_stream
from wavets.evaluation.forecaster import Levels
from wavets.explain.influence import Explainer
from wavets.streams.stream import Stream, StreamState
from wavets.streams.tracks import Tracks
from wavets.tables.frames import ID
from wavets.tables.kinds import Data, keeps_kind
from wavets.tables.tidy import Tidy
from wavets.tasks.contract import Causal


class CausalModel(Model):
    """Any model but an `Imputer`. It streams, explains its predictions, and embeds series."""

    @keeps_kind
    def embed(self, frame: Data, *, season: Season = None) -> Data:
        """The network's state after each series, as features for clustering or a classifier.

        Args:
            frame: the series.
            season: as for `forecast`.

        Returns:
            A row for each series: `unique_id`, then `state_0`, `state_1` and so on. The pretrained
            network has a state for each target, so with several each name starts with its target's.

        Examples:
            >>> model.embed(sales).shape
            (1, 129)
        """
        task = self.task_as(Causal, "embed")

        def embed(model: Self, part: Tidy) -> pd.DataFrame:
            table = model.read(part)
            return pd.concat([pd.DataFrame({ID: table.ids}), task.embed(model, table)], axis=1)

        return self._answer(frame, embed, season)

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
        model = self._for_influence(columns, None, future, None).suited_to(columns, season)
        corpus, rows = corpus_of(model, x, frame, future, horizon=1)
        return model.task_as(Causal, "influence").predict_next(model, corpus, rows)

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
                `importance` has no sign, and says how far the value decided the prediction. By
                default it explains each series' likeliest class.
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
            WavetsError: if there is no such row or target, or a series is too long to explain.

        Examples:
            >>> model.influence(sales).shape
            (36, 4)
        """

        def influence(model: Self, part: Tidy) -> pd.DataFrame:
            explainer = Explainer.of(model, model.read(part), at, target, step, future, time)
            return explainer.influence(method, measured)

        told = self._for_influence(frame, target, future, holidays)
        return told._answer(frame, influence, season)

    @keeps_kind
    def influence_by_level(
        self,
        frame: Data,
        *,
        at: int = -1,
        target: Any = None,
        method: str | None = None,
        future: Data = None,
        season: Season = None,
        holidays: str | None = None,
    ) -> Data:
        """Split `influence` by wavelet level, for any model that reads the SDWT.

        Args:
            frame: the data.
            at: the last row that the prediction sees.
            target: as for `influence`.
            method: `gradient` or `importance`, as for `influence`. By default it is `importance`
                for a class or a number, and otherwise `gradient`.
            future: as for `forecast`.
            season: as for `forecast`.
            holidays: as for `forecast`.

        Returns:
            `unique_id, ds, variable, level, influence`. The levels sum to the total. `d3` is for
            swings of 8 to 16 steps, and `a3` for all that is slower. A gradient also has
            `learned`, which leaves out what a forecast would be if the signal stayed where it is.

        Raises:
            WavetsError: as for `influence`, or if the model has no levels.

        Examples:
            >>> model.influence_by_level(sales)["level"].unique().tolist()
            ['a7', 'd7', 'd6', 'd5', 'd4', 'd3', 'd2', 'd1']
        """

        def by_level(model: Self, part: Tidy) -> pd.DataFrame:
            return Explainer.of(model, model.read(part), at, target, 1, future).by_level(method)

        return self._for_influence(frame, target, future, holidays)._answer(frame, by_level, season)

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
        model = self._for_influence(frame, target, future, None).suited_to(frame)
        return Explainer.of(model, model.read(frame), -1, target, step, future).matrix(variable)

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
        threshold: float | None = None,
    ) -> Stream:
        """Predictions as data arrives.

        Args:
            horizon: the steps of each forecast; by default those trained for.
            level: as for `forecast`.
            resume: a file that `Stream.save` wrote, from which to go on. Its horizon, level and
                sensitivity hold, unless they are given again.
            season: as for `forecast`.
            target: as for `forecast`.
            known: as for `backtest`; by default the columns of the first update's `future`.
            holidays: as for `forecast`.
            false_alarms: for `segment` and for `anomalies`, how many a steady series may have; 1 by
                default.
            per: in how many rows; 1,000 by default.
            anomalies: give what `anomalies` gives, in place of forecasts.
            threshold: for `label_steps`, the risk that raises an alarm, as in `change_points`.

        Returns:
            A stream with no series yet, or with those of `resume`.

        Raises:
            WavetsError: if an option is for another task, or `resume` is damaged or another
                model's.

        Examples:
            >>> len(model.stream(horizon=3).update(sales))
            3
        """
        model = self._with_season(season)._with_roles(None, target, known, None, holidays)
        options = {"horizon": horizon, "level": level, "false_alarms": false_alarms, "per": per}
        return open_stream(model, options | {"threshold": threshold}, resume, anomalies)

    def _stream_state(self, **options: Any) -> StreamState:
        return Tracks(self.task_as(Causal, "stream").stream_handler(self, **options))

    def _with_roles(
        self, frame: Data, target: Names, known: Names, future: Data, holidays: str | None
    ) -> Self:
        self.own_options({"target": target, "known": known, "holidays": holidays})
        return self

    def _for_influence(self, frame: Data, target: Any, future: Data, holidays: str | None) -> Self:
        """Influence's `target` is an output to explain, and here no role of a column."""
        return self._with_roles(frame, None, None, future, holidays)
