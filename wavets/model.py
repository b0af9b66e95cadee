"""The fitted model that users hold."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Float64, Int

from wavets import inference
from wavets.errors import WavetsError
from wavets.evaluation.alarms import change_rows
from wavets.evaluation.forecaster import Columns, Forecaster, Levels
from wavets.evaluation.intervals import check_levels
from wavets.fitted import Fitted
from wavets.influence.explain import Explainer
from wavets.influence.function import predict_next
from wavets.influence.motifs import influential_motifs
from wavets.streaming.stream import Stream
from wavets.tables.corpus import to_corpus
from wavets.tables.frames import ID
from wavets.tables.table import Table


class Model(Fitted, Forecaster):
    """What `wavets.fit` and `wavets.load` return. It takes and gives values in your own units."""

    def __repr__(self) -> str:
        subject = ", ".join(self.schema.targets) or self.schema.label
        return f"<wavets.Model: {self.config.model.cell} to {self.config.task} {subject}>"

    @property
    def default_horizon(self) -> int:
        self.require_task("forecast", "forecast")
        return self.config.model.horizon

    def predict_proba(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`unique_id`, then `ds` if each step is labelled, then the probability of each class.

        With `model.ahead = k`, a row has what is expected k steps after its own time.
        """
        self.require_task("predict_proba", "classify", "label_steps")
        table = Table.from_frame(frame, self.schema)
        rows = np.arange(len(table.values)) if self.schema.labels_steps else table.last_row
        keys = pd.DataFrame(table.keys(rows) if self.schema.labels_steps else {ID: table.ids})
        return keys.join(
            pd.DataFrame(self.probabilities_at(table, rows), columns=list(self.schema.classes))
        )

    def change_points(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`unique_id, ds, from, to`: each time that the alarm rule saw the regime change."""
        self.require_task("change_points", "label_steps")
        table = Table.from_frame(frame, self.schema)
        regimes = self.alarm.regimes(
            self.probabilities_at(table, np.arange(len(table.values))), table.position
        )
        rows, classes = change_rows(regimes, table.position), pd.Index(self.schema.classes)
        return pd.DataFrame(
            table.keys(rows) | {"from": classes[regimes[rows - 1]], "to": classes[regimes[rows]]}
        )

    def predict_next(
        self,
        x: Float[ArrayLike, "time ..."],
        frame: pd.DataFrame | None = None,
        future: pd.DataFrame | None = None,
    ) -> Float[Array, "..."]:
        """Each target's next value, or the class probabilities, for `jax.grad`, `jit`, `vmap`.

        Args:
            x: one series as `[time]`, or `[time, feature]` with the targets, then the dense and
                the sparse features. NaN is missing.
            frame: that series, if the model also reads its times or other columns.
            future: as for `forecast`.
        """
        return predict_next(self, x, frame, future)

    def influence(
        self,
        frame: pd.DataFrame,
        *,
        at: int = -1,
        target: Any = None,
        step: int = 1,
        method: str = "gradient",
        future: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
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
        """
        return Explainer.of(self, frame, at, target, step, future).influence(method)

    def influence_by_level(
        self,
        frame: pd.DataFrame,
        *,
        at: int = -1,
        target: str | None = None,
        future: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """A Wavelet RNN's `influence`, with a row for each `level`. The levels sum to the total.

        `learned` leaves out what would hold if the signal merely stayed where it is.
        """
        return Explainer.of(self, frame, at, target, 1, future).by_level()

    def influence_matrix(
        self,
        frame: pd.DataFrame,
        *,
        variable: str | None = None,
        target: Any = None,
        step: int = 1,
        future: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """The influence of `variable` at each time (columns) on each prediction (rows)."""
        return Explainer.of(self, frame, -1, target, step, future).matrix(variable)

    def influential_motifs(self, frame: pd.DataFrame, clusters: int = 4) -> pd.DataFrame:
        """The stretches that most influence each level of a Wavelet RNN, grouped by their shape."""
        return influential_motifs(self, frame, clusters)

    def stream(
        self, horizon: int | None = None, level: Levels = None, resume: str | Path | None = None
    ) -> Stream:
        """Predictions as data arrives, going on from the file `resume` if one is given."""
        return Stream(self, horizon, level, resume)

    def predict_at(
        self, table: Table, cutoffs: Int[np.ndarray, " cutoffs"], horizon: int, level: Levels = None
    ) -> Columns:
        check_levels(level)
        return self.in_user_units(*self.standardised_at(table, cutoffs, horizon), level)

    def standardised_at(
        self, table: Table, cutoffs: Int[np.ndarray, " cutoffs"], horizon: int
    ) -> tuple[
        Float64[np.ndarray, "cutoffs horizon targets"],
        Float64[np.ndarray, "cutoffs horizon targets"],
    ]:
        """Means and spreads. Both are NaN where a target has had no value to forecast from."""
        self.require_task("forecast", "forecast")
        corpus = to_corpus(table, self.scaler)
        both = inference.forecasts_at(self.network, self.params, corpus, cutoffs, horizon)
        mean, spread = _finite(both, table, cutoffs).astype(np.float64).transpose(1, 0, 3, 2)
        origin = corpus.fields["origin"][table.series[cutoffs], : mean.shape[-1]]
        begun = pd.DataFrame(~np.isnan(table.targets)).groupby(table.series).cummax().to_numpy(bool)
        return mean + np.where(begun[cutoffs], origin, np.nan)[:, None], spread

    def probabilities_at(
        self, table: Table, rows: Int[np.ndarray, " rows"]
    ) -> Float64[np.ndarray, "rows classes"]:
        corpus = to_corpus(table, self.scaler)
        shares = inference.at_rows(self.network, self.params, corpus, rows, inference.probabilities)
        shares = _finite(shares, table, rows).astype(np.float64)
        return shares / shares.sum(axis=1, keepdims=True)


def load(path: str | Path) -> Model:
    """Open a model that `Model.save` or a run wrote."""
    return Model.load(path)


def _finite(values: np.ndarray, table: Table, rows: Int[np.ndarray, " rows"]) -> np.ndarray:
    for first in np.argwhere(~np.isfinite(values))[:1, 0]:
        raise WavetsError(f"{table.where(rows[first])} is too far from the training data's range.")
    return values
