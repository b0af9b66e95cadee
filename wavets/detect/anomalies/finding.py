"""The anomaly score of every row of a table, and the alarms among them."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.core.sequences import Sequences
from wavets.detect.anomalies import detector
from wavets.detect.anomalies.detector import DetectorState, Row, Settings, Verdict
from wavets.detect.anomalies.sensitivity import LEVELS, settings_for
from wavets.errors import listing, warn
from wavets.evaluation.forecaster import long_frame
from wavets.forecast.predicting import NetworkForecaster
from wavets.tables.daylight_saving import in_local_time
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus

INTERVAL = 80  # the percentage whose width the detector reads
PIECE_ROWS = 512
ByRow = Float64[np.ndarray, "rows targets"]


@dataclasses.dataclass(frozen=True)
class Detector(driver.Predictor):
    """Its params are Settings. Its signals are the values, the forecasts, and their widths."""

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        return PIECE_ROWS

    def start(self, params: Settings, batch: Sequences) -> DetectorState:
        return _start(batch)

    def encode(self, params: Settings, batch: Sequences, state: Any) -> tuple[Any, Verdict]:
        return _scan(params, batch, state or self.start(params, batch))

    def decode(self, params: Settings, encoding: Any, steps: driver.Steps, later: Any) -> Verdict:
        return driver.take_steps(encoding, steps)


def score_rows(
    forecaster: NetworkForecaster,
    frame: pd.DataFrame,
    false_alarms: Any = None,
    per: Any = None,
    warns: bool = True,
) -> pd.DataFrame:
    """`Model.anomaly_scores`, with one more column that says which rows raise an `alarm`."""
    settings, table = (
        settings_for(forecaster.schema, false_alarms, per),
        forecaster.model.read(frame),
    )
    counts = pd.DataFrame(table.targets).groupby(table.series).count().max(axis=1)
    if warns and len(short := table.ids[counts <= detector.WARM_UP_ROWS + 1]):
        warn(
            f"Series {listing(short, 5)} have under {detector.WARM_UP_ROWS + 2} values: too few "
            "to find an anomaly."
        )
    expected, width = _one_step_forecasts(forecaster, table)
    corpus, targets = to_corpus(table, forecaster.model.scaler), len(table.schema.targets)
    values, origin = corpus.fields["dense"][:, :targets], corpus.fields["origin"][:, :targets]
    forecasts = forecaster.target_scaler.apply(expected) - origin[table.series]
    signals = np.hstack([values, forecasts, width], dtype=values.dtype)
    fields = {"dense": signals, "observed": corpus.fields["observed"][:, :targets]}
    rows = np.flatnonzero(table.source_rows >= 0)
    score, level, is_alarm = driver.at_rows(
        Detector(), settings, corpus._replace(fields=corpus.fields | fields), rows
    )
    score = driver.require_finite(score, table, rows)
    return long_frame(
        table.keys(rows),
        table.schema.targets,
        value=table.targets[rows],
        expected=expected[rows],
        score=np.where(np.isnan(table.targets[rows]), np.nan, score),
        level=LEVELS[level],
        alarm=is_alarm,
    )


def alarms_among(scores: pd.DataFrame) -> pd.DataFrame:
    """`Model.anomalies`, from what `score_rows` gave."""
    return scores[scores["alarm"]].drop(columns="alarm").reset_index(drop=True)


def _one_step_forecasts(forecaster: NetworkForecaster, table: Table) -> tuple[ByRow, ByRow]:
    """Of each row from those before it: in the user's units, and its width in standard ones."""
    expected, width = np.full(table.targets.shape, np.nan), np.zeros(table.targets.shape)
    rows = np.flatnonzero((table.position > 0) & (table.source_rows >= 0))
    if not len(rows):
        return expected, width
    level = [INTERVAL] if forecaster.has_intervals else None
    columns = in_local_time(forecaster.predict_at, table, rows - 1, 1, level)
    expected[rows] = columns["forecast"][:, 0]
    if level:
        low, high = (columns[f"{side}-{INTERVAL}"][:, 0] for side in ("lo", "hi"))
        width[rows] = forecaster.target_scaler.apply(high) - forecaster.target_scaler.apply(low)
    return expected, width


@jax.jit
def _start(batch: Sequences) -> DetectorState:
    series, _, targets = batch.observed.shape
    one = jax.vmap(lambda: detector.start(batch.dense.dtype), axis_size=targets)
    return jax.vmap(one, axis_size=series)()


@jax.jit
def _scan(
    settings: Settings, batch: Sequences, state: DetectorState
) -> tuple[DetectorState, Verdict]:
    value, expected, width = jax.numpy.split(batch.dense, 3, axis=-1)
    rows = Row(value, expected, width, batch.observed & batch.valid[..., None])

    def signal(state: DetectorState, rows: Row) -> tuple[DetectorState, Verdict]:
        return jax.lax.scan(lambda state, row: detector.step(settings, state, row), state, rows)

    return jax.vmap(jax.vmap(signal, in_axes=(0, 1), out_axes=(0, 1)))(state, rows)
