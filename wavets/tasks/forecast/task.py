"""The forecast task's side of the contract."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from wavets.errors import WavetsError, require_choice
from wavets.evaluation.forecaster import check_count
from wavets.evaluation.intervals import UNCALIBRATED, Calibration
from wavets.networks import Decoder, ForecastHead, Network
from wavets.sequences import Sequences
from wavets.tables.roles import Survey
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, Split
from wavets.tables.table import Table
from wavets.tasks.assembly import build_network
from wavets.tasks.base import Calibrated, Fitted, Positions, Task
from wavets.tasks.forecast import understanding
from wavets.tasks.forecast.calibrating import calibrate_intervals
from wavets.tasks.forecast.explaining import ForecastSubject
from wavets.tasks.forecast.following import ForecastFollower
from wavets.tasks.forecast.objective import FORECAST_LOSSES, ForecastObjective
from wavets.tasks.forecast.predicting import NetworkForecaster
from wavets.tasks.forecast.scoring import ForecastAssessment, score_forecasts
from wavets.tasks.spans import settling_steps, spans_with_truth
from wavets.training.batches import Spans

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecasting(Task):
    """It calibrates `calibration`, the widths of its intervals."""

    methods = "forecast or backtest"
    fewest_rows = 2

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        require_choice("train.loss", config.train.loss, FORECAST_LOSSES)

    def understand(self, found: Survey, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        return understanding.forecast_schema(found, config, reads)

    def outcome_name(self, schema: Schema) -> str:
        return ", ".join(schema.targets)

    def resolve(self, config: ConfigDict, training: Table) -> None:
        understanding.resolve_lag_path(config.model, training)

    def network(self, config: ConfigDict, schema: Schema) -> Network:
        model, targets = config.model, len(schema.targets)
        head = ForecastHead(
            Decoder(model.decoder, model.units),
            targets=targets if model.joint else 1,
            horizon=model.horizon,
            season=model.season,
            innovation=model.form == "innovation",
            spread_teaches=config.train.loss == "likelihood",
        )
        return build_network(config, schema, head, apart=0 if model.joint else targets)

    def steps_ahead(self, config: ConfigDict) -> int:
        return config.model.horizon

    def initial_calibration(self, config: ConfigDict, training: Table) -> Calibrated:
        return {"calibration": UNCALIBRATED}

    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        observed = pd.DataFrame(~np.isnan(table.targets))
        has_past = observed.groupby(table.series).cumsum() > 1
        has_truth = (observed & has_past).any(axis=1).to_numpy()
        scored = np.maximum(first - 1, settling_steps(config))
        return spans_with_truth(table, has_truth, scored, limit, offset=1)

    def objective(self, config: ConfigDict, prepared: Prepared) -> ForecastObjective:
        return ForecastObjective(config.train.loss, config.model.horizon, config.train.relative)

    def calibrate(self, model: Fitted, prepared: Prepared) -> Calibrated:
        if not model.config.train.calibration_horizon:
            return {}
        return {"calibration": calibrate_intervals(self.forecaster(model), prepared)}

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {"calibration": calibrated["calibration"].widths}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        return {"calibration": Calibration(arrays["calibration"])}

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        own = self.own_options(model, options, "horizon", "level", "future")
        return self.forecaster(model).forecast(frame, **own)

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        from wavets.tasks.forecast.figures import forecast_figure

        return forecast_figure(result, model.read(frame))

    def forecaster(self, model: Fitted) -> NetworkForecaster:
        return NetworkForecaster(model)

    def predict_next(self, model: Fitted, batch: Sequences) -> Float[Array, "..."]:
        return self.forecaster(model).next_values(batch)

    def follower(self, model: Fitted, **options: Any) -> ForecastFollower:
        own = self.own_options(model, options, "horizon", "level")
        return ForecastFollower(self.forecaster(model), **own)

    def subject(self, model: Fitted, target: Any = None, step: int = 1) -> ForecastSubject:
        return ForecastSubject.of(model, target, step)

    def split_for_evaluation(
        self, model: Fitted, table: Table, config: ConfigDict, start: int | None
    ) -> Split:
        if start is None:
            wanted = max(config.report.warmup, config.model.lags)
            start = min(wanted, max(int(table.lengths.max()) // 2, 1))
        stops = np.minimum(table.lengths, check_count("--start", start))
        if (stops == table.lengths).all():
            raise WavetsError(f"No series has a row to forecast after its first {start}.")
        return Split(stops, stops)

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> ForecastAssessment:
        return score_forecasts(self.forecaster(model), prepared, config, horizon, baselines)
