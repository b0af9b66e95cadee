"""What the sparse_forecast task does otherwise than the task forecast."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from ml_collections import ConfigDict

from wavets.core.sequences import Sequences
from wavets.errors import WavetsError
from wavets.evaluation import boosting
from wavets.evaluation.baselines import Baseline, Cutoffs, Forecasts, last_values
from wavets.evaluation.forecaster import ForecastMethod
from wavets.forecast import cohort
from wavets.forecast.cohort import CohortForecastHead, compress, error_and_spread_losses
from wavets.forecast.head import Forecast, ForecastObjective
from wavets.forecast.task import Forecasting
from wavets.networks import Decoder, RecurrentNetwork
from wavets.tables import roles
from wavets.tables.holidays import calendar_width
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, SplitAdvice
from wavets.tables.table import Table
from wavets.tasks.assembly import build_network, spans_with_truth
from wavets.tasks.fitted import Fitted, Kind, Positions
from wavets.training.batches import Spans
from wavets.training.losses import Loss
from wavets.training.steps import Tally, Truth

# In measurements: the trees read each signal's own moving averages over these.
HALF_LIVES = (1, 4, 16)


@dataclasses.dataclass
class LastOrMedian(Baseline):
    """The last value, or else the median of `training`."""

    training: Table

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        return self.latest(table)[cutoffs, None].repeat(horizon, axis=1)

    def latest(self, table: Table) -> np.ndarray:
        last, medians = last_values(table), pd.DataFrame(self.training.targets).median()
        return np.where(np.isnan(last), medians.to_numpy(), last)


class BoostedChange(LastOrMedian):
    """Trees for each signal correct that, from its own past and all the signals' last values."""

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        known, rng = self.training, np.random.default_rng(0)
        forecasts, latest = super().points(table, cutoffs, horizon), self.latest(known)
        lasts = [boosting.last_values(each) for each in (known, table)]
        asked, steps = cutoffs.repeat(horizon), np.tile(np.arange(1, horizon + 1), len(cutoffs))
        for column in range(forecasts.shape[-1]):
            # Each measurement is learned from one distance, chosen at random.
            rows = np.flatnonzero(~np.isnan(known.targets[:, column]) & (known.position > 0))
            back = 1 + rng.integers(np.minimum(known.position[rows], horizon))
            changes = known.targets[rows, column] - latest[rows - back, column]
            examples = _features(known, *lasts[0], column, rows - back, back)
            questions = _features(table, *lasts[1], column, asked, steps)
            change = boosting.predict_median(examples, changes, questions)
            forecasts[..., column] += change.reshape(-1, horizon)
        return forecasts


def _features(
    table: Table, last: np.ndarray, age: np.ndarray, column: int, rows: Cutoffs, steps: Cutoffs
) -> boosting.Features:
    own = pd.Series(table.targets[:, column]).dropna()
    groups = own.groupby(table.series[own.index])
    means = [groups.ewm(halflife=each).mean().droplevel(0) for each in HALF_LIVES if len(own)]
    past = pd.concat([*means, groups.cummin(), groups.cummax(), groups.shift()], axis=1)
    past = past.sub(own, axis=0).assign(count=groups.cumcount())
    past = past.reindex(range(len(last))).groupby(table.series).ffill().to_numpy()
    mine = [steps, table.position[rows], age[rows, column], past[rows]]
    return np.column_stack([*mine, last[rows], table.statics_at(rows)])


@dataclasses.dataclass(frozen=True)
class SparseObjective(ForecastObjective):
    """The error of compressed values, at every measurement, even a signal's first."""

    def losses(self, prediction: Forecast, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        targets = prediction.mean.shape[2]
        values = truth.values[..., :targets].swapaxes(2, 3)
        counted = ~jnp.isnan(values) & truth.counted[:, :, None]
        origin = batch.origin[:, None, :targets, None]
        expected = compress(jnp.where(counted, values, 0) + origin)
        forecast, spread = compress(prediction.mean + origin), prediction.spread / prediction.unit
        return error_and_spread_losses(self.loss, forecast, expected, spread, counted)

    def statistics(self, prediction: Forecast, batch: Sequences, truth: Truth) -> Array:
        return jnp.stack(self.losses(prediction, batch, truth)[0])


class SparseForecasting(Forecasting):
    """It also keeps whether each signal `is_positive`: those are not forecast below zero."""

    @property
    def pretrained_file(self) -> Path:  # type: ignore[override]
        raise WavetsError("There is no pretrained model for sparse forecasts. Use wavets.fit.")

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        model = config.model
        if model.pretrained or model.lags or model.form == "thesis" or config.data.holidays:
            raise WavetsError(
                "A sparse forecast has no model.pretrained, model.lags, data.holidays or thesis "
                "form. Start from the config sparse_forecast."
            )

    def understand(self, found: roles.Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        schema = dataclasses.replace(cohort.cohort_schema(found, reads), times_ahead=True)
        calendar = bool(config.data.calendar)
        return roles.with_clock(schema, found.tidy, calendar, "delta" in reads, may_fill_gaps=True)

    def advice(self, model: Fitted, prepared: Prepared) -> str | None:
        return "For a few long, regular series, try the config forecast."

    def split_advice(self, table: Table) -> SplitAdvice:
        return cohort.split_advice(table)

    def resolve(self, config: ConfigDict, training: Table) -> None:
        config.model.update(season=1, lags=0, joint=True)

    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        has_truth = ~np.isnan(table.targets).all(axis=1)
        return spans_with_truth(table, has_truth, np.maximum(first - 1, 0), limit, offset=1)

    def network(self, config: ConfigDict, schema: Schema) -> RecurrentNetwork:
        model = config.model
        head = CohortForecastHead(
            Decoder(model.decoder, model.units),
            signals=len(schema.targets),
            units=model.signal_units,
            horizon=model.horizon,
            is_timed=schema.times_steps,
            elapsed_column=len(schema.features("known")) + calendar_width(schema.calendar),
        )
        return build_network(config, schema, head)

    def objective(self, config: ConfigDict, prepared: Prepared) -> SparseObjective:
        return SparseObjective(Loss.of(config.train), config.model.horizon)

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        model, is_positive = super().finish(model, prepared), cohort.is_positive(prepared.table)
        return model.replaced(calibrated=model.calibrated | {"is_positive": is_positive})

    def rivals(
        self, model: Fitted, prepared: Prepared, config: ConfigDict, horizon: int
    ) -> dict[str, ForecastMethod]:
        """The last value, and boosted trees if `report.baselines` asks for them."""
        table, training = prepared.table, prepared.without_test().table
        if not len(training.ids):  # a saved model's test: each series' past is all that there is
            training = table.head(np.ones_like(table.lengths))
        rivals: dict[str, ForecastMethod] = {"last_value": LastOrMedian(table.schema, training)}
        if "gradient_boosting" in config.report.baselines:
            rivals["gradient_boosting"] = BoostedChange(table.schema, training)
        return rivals
