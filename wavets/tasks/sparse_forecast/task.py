"""What the sparse_forecast task does otherwise than the task forecast."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from wavets.errors import WavetsError
from wavets.networks import Decoder, RecurrentNetwork
from wavets.networks.cohort import CohortForecastHead
from wavets.tables import roles
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, SplitAdvice
from wavets.tables.table import Table
from wavets.tasks import cohort
from wavets.tasks.assembly import build_network
from wavets.tasks.fitted import Calibrated, Fitted, Kind, Positions
from wavets.tasks.forecast import Forecasting
from wavets.tasks.forecast.scoring import ForecastAssessment, score_forecasts
from wavets.tasks.spans import spans_with_truth
from wavets.tasks.sparse_forecast.forecasting import SparseForecaster, SparseObjective, baselines_of
from wavets.training.batches import Spans

# A calendar cycle has a sine and a cosine of two harmonics.
FEATURES_A_CYCLE = 4


class SparseForecasting(Forecasting):
    """Beside `calibration`, it keeps whether each signal `is_positive`."""

    @property
    def pretrained_files(self) -> tuple[Path, ...]:  # type: ignore[override]
        raise WavetsError("There is no pretrained model for sparse forecasts. Use wavets.fit.")

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        model = config.model
        if model.pretrained or model.lags or model.form == "thesis" or config.data.holidays:
            raise WavetsError(
                "A sparse forecast has no model.pretrained, model.lags, data.holidays or thesis "
                "form. Start from the config sparse_forecast."
            )

    def understand(self, found: roles.Survey, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        schema = dataclasses.replace(cohort.cohort_schema(found, reads), times_ahead=True)
        calendar = bool(config.data.calendar)
        return roles.with_clock(schema, found.tidy, calendar, "delta" in reads, may_fill_gaps=True)

    def guessed_roles(self, schema: Schema) -> dict[str, str]:
        return schema.describe()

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
            elapsed_column=len(schema.features("known")) + FEATURES_A_CYCLE * len(schema.calendar),
        )
        return build_network(config, schema, head)

    def objective(self, config: ConfigDict, prepared: Prepared) -> SparseObjective:
        return SparseObjective(horizon=config.model.horizon)

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        model, is_positive = super().finish(model, prepared), cohort.is_positive(prepared.table)
        return model.replaced(calibrated=model.calibrated | {"is_positive": is_positive})

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        entries, arrays = super().store(calibrated)
        return entries, arrays | {"is_positive": calibrated.get("is_positive", np.False_)}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        return super().restore(manifest, arrays) | {"is_positive": arrays["is_positive"]}

    def forecaster(self, model: Fitted) -> SparseForecaster:
        return SparseForecaster(model)

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> ForecastAssessment:
        rivals = baselines_of(config, prepared) if baselines else {}
        return score_forecasts(self.forecaster(model), prepared, config, horizon, False, rivals)
