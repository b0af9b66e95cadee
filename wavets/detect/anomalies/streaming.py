"""Anomalies from a stream."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from wavets.detect.anomalies import detector as anomalies
from wavets.detect.anomalies.finding import INTERVAL, alarms_among, score_rows
from wavets.detect.anomalies.sensitivity import LEVELS, settings_for
from wavets.errors import WavetsError, listing
from wavets.evaluation.forecaster import long_frame
from wavets.forecast import blending
from wavets.forecast.predicting import NetworkForecaster
from wavets.tables.frames import ID, TIME
from wavets.tables.table import Table
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus


class AnomalyState(NamedTuple):
    forecaster: Any
    expected: Float[Array, " targets"]  # of the next row
    width: Float[Array, " targets"]
    detector: anomalies.DetectorState


class AnomalyStreamHandler(StreamHandler):
    """A step's outputs are each target's Verdict and expected value, as `[4, target]`."""

    horizon = 1

    def __init__(self, forecaster: NetworkForecaster, false_alarms: Any, per: Any) -> None:
        super().__init__(forecaster.model, forecaster.params)
        schema = forecaster.schema
        self.forecaster, self.function = forecaster, forecaster.function(1)
        self.settings, self.targets = settings_for(schema, false_alarms, per), len(schema.targets)
        self.sensitivity = {"false_alarms": false_alarms, "per": per}
        self.ahead = 1 if self.function.own is None else self.function.own.steps_ahead

    def start(self, corpus: Corpus) -> AnomalyState:
        if known := self.model.schema.known:
            raise WavetsError(
                f"This model cannot stream anomalies, since it must be told {listing(known)} a row "
                "ahead. Use model.anomalies."
            )
        zeros = jnp.zeros(self.targets, corpus.fields["dense"].dtype)
        detector = jax.vmap(lambda: anomalies.start(zeros.dtype), axis_size=self.targets)()
        return AnomalyState(self.function.start(self.params, corpus), zeros, zeros, detector)

    def step(self, state: AnomalyState, corpus: Corpus, is_wanted: Array) -> tuple[Any, Array]:
        value, observed = (corpus.fields[name][0, : self.targets] for name in ("dense", "observed"))
        row = anomalies.Row(value, state.expected, state.width, observed)
        judge = jax.vmap(anomalies.step, in_axes=(None, 0, 0))
        detector, verdict = judge(self.settings, state.detector, row)
        outputs = jnp.stack([x.astype(value.dtype) for x in (*verdict, state.expected)])

        # The next row needs this forecast, whether or not anyone reads these outputs.
        memory, sources = self.function.step(self.params, corpus, state.forecaster, jnp.array(True))
        blend = self.function.blend(self.params, sources)
        expected, width = blend.mean[0, :, 0], self._width(blend)[0, :, 0]
        return AnomalyState(memory, expected, width.astype(value.dtype), detector), outputs

    def repeated(self, outputs: Outputs) -> Outputs:
        return np.zeros_like(outputs)

    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        _refuse(future)
        return Plan(np.arange(len(table.values)), table.keys(slice(None)), table=table)

    def frame(self, plan: Plan, outputs: Outputs, origins: Origins) -> pd.DataFrame:
        assert plan.table is not None
        columns = self._columns(outputs, origins[plan.table.series])
        names = self.model.schema.targets
        return alarms_among(long_frame(plan.keys, names, value=plan.table.targets, **columns))

    def row(self, outputs: Outputs, origins: Origins, time: Any) -> dict[Any, Any]:
        columns = {name: x[0] for name, x in self._columns(outputs, origins).items()}
        if not columns["alarm"].any():
            return {"alarm": False}
        rows = pd.DataFrame({"variable": self.model.schema.targets} | columns)
        return self.row_of_frame(alarms_among(rows))

    def row_of_frame(self, frame: pd.DataFrame) -> dict[Any, Any]:
        if frame.empty:
            return {"alarm": False}
        highest = frame.nlargest(1, "score").drop(columns=[ID, TIME, "value"], errors="ignore")
        return {"alarm": True} | highest.to_dict("records")[0]

    def among_last(
        self,
        forecaster: NetworkForecaster,
        history: pd.DataFrame,
        counts: dict[Any, int],
        future: Any,
    ) -> pd.DataFrame:
        """For a stream that keeps its rows: the alarms in each series' last `counts` of them."""
        _refuse(future)
        scores = score_rows(forecaster, history, warns=False, **self.sensitivity)
        later = scores.groupby([ID, "variable"], observed=True).cumcount(ascending=False)
        return alarms_among(scores[later < scores[ID].map(counts).to_numpy()])

    def _width(self, blend: blending.Blend) -> Array:
        width, tail = jnp.zeros_like(blend.mean), (1 - INTERVAL / 100) / 2
        if not self.forecaster.has_intervals:
            return width
        if blend.spread is not None:
            width += 2 * blend.spread * float(self.forecaster.calibration.width(INTERVAL, 1)[0])
        if blend.offsets is not None:
            low, high = (blending.offset_at(blend.offsets, share) for share in (tail, 1 - tail))
            width += high - low
        return width

    def _columns(self, outputs: Outputs, origins: Origins) -> dict[str, np.ndarray]:
        numbers = outputs.astype(np.float64).reshape(len(outputs), 4, self.targets)
        score, level, is_alarm, expected = numbers.swapaxes(0, 1)
        return {
            "expected": self.forecaster.target_scaler.invert(expected + origins[:, : self.targets]),
            "score": score,
            "level": LEVELS[level.astype(int)],
            "alarm": is_alarm > 0,
        }


def _refuse(future: pd.DataFrame | None) -> None:
    if future is not None:
        raise WavetsError("A stream of anomalies takes no future. Name any covariates in known=.")
