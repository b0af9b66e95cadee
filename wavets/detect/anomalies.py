"""Anomalies with no labels, in a table or a stream. Any model that forecasts can find them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64

from wavets.core.sequences import Sequences
from wavets.detect import months, peaks
from wavets.errors import WavetsError, listing, warn
from wavets.evaluation.alarms import RateCurve, false_alarm_rate
from wavets.evaluation.forecaster import long_frame
from wavets.forecast.function import Blend, offset_at
from wavets.forecast.predicting import NetworkForecaster
from wavets.tables.daylight_saving import in_local_time
from wavets.tables.frames import ID, TIME
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.assessment import Panel
from wavets.tasks.fitted import Fitted
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus

INTERVAL = 80  # the percentage whose width the detector reads
FEWEST_VALUES = peaks.WARM_UP_ROWS + 2
LEVELS = np.array([f"a{level}" for level in range(len(peaks.WIDTHS))])
# The alarms in 1,000 rows at each threshold, on the simulated steady process that raises most, but
# for Student's t, whose outliers are anomalies. The experiment `anomalies` measures them. They are
# an upper bound: with the shipped forecaster they are up to a quarter lower.
RATES = {1: 8.2, 2: 4.5, 3: 2.3, 4: 1.5, 5: 0.54, 6: 0.33, 8: 0.12, 12: 0.08}
ByRow = Float64[np.ndarray, "rows targets"]


def threshold_for(rate: float) -> float:
    """The score above which steady series get at most `rate` alarms a row."""
    # Past the last of RATES, the rate is taken to fall with the square of the threshold.
    curve = RateCurve(np.log(list(RATES)), np.array(list(RATES.values())) / 1000, decay=2.0)
    return float(np.exp(curve.threshold_for(rate)))


def _settings(schema: Schema, false_alarms: Any, per: Any) -> peaks.Settings:
    """A series' signals share its false alarms."""
    rate = false_alarm_rate(false_alarms, per) / len(schema.targets)
    threshold: Any = np.float32(threshold_for(rate))
    reads_values: Any = np.bool_(not (schema.known or schema.in_context))
    return peaks.Settings(threshold, reads_values)


@dataclasses.dataclass(frozen=True)
class Detector(driver.Predictor):
    """Its params are Settings. Its signals are the numbers of a Row."""

    rows_a_day: int

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        return driver.PIECE_ROWS[-1]

    def start(self, params: peaks.Settings, batch: Sequences) -> peaks.DetectorState:
        series, _, targets = batch.observed.shape
        return peaks.start((series, targets), self.rows_a_day, batch.dense.dtype)

    def encode(self, params: peaks.Settings, batch: Sequences, state: Any) -> tuple[Any, Any]:
        return _scan(params, batch, state or self.start(params, batch))


@jax.jit
def _scan(
    settings: peaks.Settings, batch: Sequences, state: peaks.DetectorState
) -> tuple[peaks.DetectorState, peaks.Verdict]:
    value, expected, width, *slots = jnp.split(batch.dense, 3 + months.RULES, axis=-1)
    observed, valid = batch.observed, batch.valid[..., None]
    rows = peaks.Row(
        value, expected, width, jnp.stack(slots, -1), observed & valid, ~observed & valid
    )
    signal = functools.partial(jax.lax.scan, functools.partial(peaks.step, settings))
    return jax.vmap(jax.vmap(signal, in_axes=(0, 1), out_axes=(0, 1)))(state, rows)


def score_rows(
    forecaster: NetworkForecaster,
    frame: pd.DataFrame,
    false_alarms: Any = None,
    per: Any = None,
    warns: bool = True,
) -> pd.DataFrame:
    """`Forecaster.anomaly_scores`, with a column `alarm`, and the `threshold` in its attrs."""
    settings, table = _settings(forecaster.schema, false_alarms, per), forecaster.model.read(frame)
    counts = pd.DataFrame(table.targets).groupby(table.series).count().max(axis=1)
    if warns and len(short := table.ids[counts < FEWEST_VALUES]):
        names = listing(short, 5)
        warn(f"Series {names} have under {FEWEST_VALUES} values: too few to find an anomaly.")
    expected, width = _one_step_forecasts(forecaster, table)
    corpus, targets = to_corpus(table, forecaster.model.scaler), len(table.schema.targets)
    values, origin = corpus.fields["dense"][:, :targets], corpus.fields["origin"][:, :targets]
    forecasts = forecaster.target_scaler.apply(expected) - origin[table.series]
    slots = months.slots_of(table.schema.clock, table.times).repeat(targets, axis=1)
    signals = np.hstack([values, forecasts, width, slots], dtype=values.dtype)
    fields = {"dense": signals, "observed": corpus.fields["observed"][:, :targets]}
    rows = np.flatnonzero(table.source_rows >= 0)
    detector = Detector(months.rows_a_day(table.schema.clock))
    corpus = corpus._replace(fields=corpus.fields | fields)
    score, level, is_alarm, effect = driver.at_rows(detector, settings, corpus, rows)
    score = driver.require_finite(score, table, rows)
    scaler, expected = forecaster.target_scaler, expected[rows]
    scores = long_frame(
        table.keys(rows),
        table.schema.targets,
        value=table.targets[rows],
        expected=np.where(effect != 0, scaler.invert(scaler.apply(expected) + effect), expected),
        score=np.where(np.isnan(table.targets[rows]), np.nan, score),
        level=LEVELS[level],
        alarm=is_alarm,
    )
    scores.attrs["threshold"] = float(settings.threshold)
    return scores


def alarms_among(scores: pd.DataFrame) -> pd.DataFrame:
    """`Forecaster.anomalies`, from what `score_rows` gave."""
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


def anomaly_panels(model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> list[Panel]:
    """A panel for each target, from what `score_rows` gave for at least the series of `frame`."""
    table, panels, threshold = model.read(frame), [], result.attrs["threshold"]
    scores = result[result[ID].isin(table.ids)]
    scores = scores.set_axis(table.rows_at(scores[ID], scores[TIME])).sort_index()
    ends = pd.Series(threshold, np.union1d(table.first_row, table.last_row), name="threshold")
    spans = ["one row", *(f"the mean of {width} rows" for width in peaks.WIDTHS[1:])]
    levels = {level: f"{level}: {span}" for level, span in zip(LEVELS, spans, strict=True)}
    note = (
        f"The score is 0 for a usual value. Over the threshold of {threshold:.2f}, which "
        "`--false_alarms` sets, it raises one alarm for each event. An alarm's level says what "
        f"stood out most, from one row (a0) to {spans[-1]} ({LEVELS[-1]})."
    )
    for target in table.schema.targets:
        own = scores[scores["variable"] == target]
        alarms = own.loc[own["alarm"], ["value", "expected", "score", "level"]]
        panel = Panel(
            model,
            table,
            alarms.assign(level=alarms["level"].map(levels)),
            "An alarm",
            noun="alarm",
            variable=target,
            overlay=own[["expected"]],
            chart=own[["score"]].join(ends, how="outer"),
            chart_title=f"The anomaly score. An alarm needs more than {threshold:.2f}",
            is_marked=True,
            importance=alarms["score"].to_numpy(np.float64),
            unitless=("score", "threshold"),
            none_title="No alarm",
            notes=(note,),
            fewest_values=FEWEST_VALUES,
        )
        panels.append(panel)
    return panels


class AnomalyState(NamedTuple):
    forecaster: Any
    expected: Float[Array, " targets"]  # of the next row
    width: Float[Array, " targets"]
    detector: peaks.DetectorState


class AnomalyStreamHandler(StreamHandler):
    """A step's outputs are each target's Verdict and expected value, as `[4, target]`."""

    horizon = 1

    def __init__(self, forecaster: NetworkForecaster, false_alarms: Any, per: Any) -> None:
        super().__init__(forecaster.model, forecaster.params)
        schema = forecaster.schema
        self.forecaster, self.function = forecaster, forecaster.function(1)
        self.settings, self.targets = _settings(schema, false_alarms, per), len(schema.targets)
        self.sensitivity = {"false_alarms": false_alarms, "per": per}
        self.ahead = 1 if self.function.own is None else self.function.own.steps_ahead

    def start(self, corpus: Corpus) -> AnomalyState:
        if known := self.model.schema.known:
            raise WavetsError(
                f"This model cannot stream anomalies, since it must be told {listing(known)} a row "
                "ahead. Use model.anomalies."
            )
        zeros = jnp.zeros(self.targets, corpus.fields["dense"].dtype)
        detector = peaks.start(zeros.shape, months.rows_a_day(self.model.schema.clock), zeros.dtype)
        return AnomalyState(self.function.start(self.params, corpus), zeros, zeros, detector)

    def step(self, state: AnomalyState, corpus: Corpus, is_wanted: Array) -> tuple[Any, Array]:
        value, observed = (corpus.fields[name][0, : self.targets] for name in ("dense", "observed"))
        slots = jnp.tile(corpus.fields["slots"][:1], (self.targets, 1))
        row = peaks.Row(value, state.expected, state.width, slots, observed, ~observed)
        judge = jax.vmap(peaks.step, in_axes=(None, 0, 0))
        detector, verdict = judge(self.settings, state.detector, row)
        numbers = (*verdict[:3], state.expected + verdict.effect)
        outputs = jnp.stack([x.astype(value.dtype) for x in numbers])

        # The next row needs this forecast, whether or not anyone reads these outputs.
        memory, sources = self.function.step(self.params, corpus, state.forecaster, jnp.array(True))
        blend = self.function.blend(self.params, sources)
        expected, width = blend.mean[0, :, 0], self._width(blend)[0, :, 0]
        return AnomalyState(memory, expected, width.astype(value.dtype), detector), outputs

    def time_fields(self, times: list) -> dict[str, np.ndarray]:
        return {"slots": months.slots_of(self.model.schema.clock, pd.Index(times)).astype(float)}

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

    def _width(self, blend: Blend) -> Array:
        width, tail = jnp.zeros_like(blend.mean), (1 - INTERVAL / 100) / 2
        if not self.forecaster.has_intervals:
            return width
        if blend.spread is not None:
            width += 2 * blend.spread * float(self.forecaster.calibration.width(INTERVAL, 1)[0])
        if blend.offsets is not None:
            low, high = (offset_at(blend.offsets, share) for share in (tail, 1 - tail))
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
