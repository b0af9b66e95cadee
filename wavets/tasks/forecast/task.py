"""The forecast task's side of the contract."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from wavets.cells.base import Params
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
from wavets.tasks.base import Calibrated, Fitted, Kind, Positions, Task
from wavets.tasks.forecast import understanding
from wavets.tasks.forecast.attribution import ForecastAttribution
from wavets.tasks.forecast.calibrating import calibrate_intervals
from wavets.tasks.forecast.objective import FORECAST_LOSSES, ForecastObjective
from wavets.tasks.forecast.predicting import NetworkForecaster
from wavets.tasks.forecast.predictor import weights_of
from wavets.tasks.forecast.pretrained import earning, lessons, opening
from wavets.tasks.forecast.scenes import forecast_scenes
from wavets.tasks.forecast.scoring import ForecastAssessment, score_forecasts
from wavets.tasks.forecast.streaming import ForecastStreamHandler
from wavets.tasks.scenes import Scene
from wavets.tasks.spans import settling_steps, spans_with_truth
from wavets.training.batches import Spans
from wavets.training.feeder import Simulation
from wavets.training.steps import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecasting(Task):
    """It calibrates its intervals' widths, `calibration`, and any pretrained `basis`."""

    methods = "forecast or backtest"
    fewest_rows = 2

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        require_choice("train.loss", config.train.loss, FORECAST_LOSSES)
        if config.model.shapes:
            raise WavetsError(
                "model.shapes is for labels. To forecast, start from the config wrnn."
            )
        opening.check_seasons("model.seasons", config.model.seasons or ())

    def understand(self, found: Survey, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        return understanding.forecast_schema(found, config, reads)

    def outcome_name(self, schema: Schema) -> str:
        return ", ".join(schema.targets)

    def resolve(self, config: ConfigDict, training: Table) -> None:
        opening.resolve_seasons(config.model, training.schema)
        understanding.resolve_lag_path(config.model, training)

    def is_worth_training(self, config: ConfigDict, prepared: Prepared) -> bool:
        return not opening.builds_on_it(config.model) or earning.could_earn(config, prepared)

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

    def pretraining(self, config: ConfigDict) -> tuple[Problem, Simulation]:
        return lessons.pose(lessons.design_of(config), config.train.batch_size, config.seed)

    def pretrained_fields(self, config: ConfigDict, weights: Params) -> dict[str, Any]:
        return opening.open_fields(config, lessons.design_of(config), weights)

    def pretrained_file(self) -> Path:
        return opening.SHIPPED

    def bound(self, model: Kind, schema: Schema) -> Kind:
        return opening.unfitted(model, schema, model.calibrated["basis"])

    def with_season(self, model: Kind, season: Any) -> Kind:
        if "basis" not in model.calibrated:
            raise WavetsError(
                "season= is for models that build on the pretrained forecast. This one was trained "
                f"with model.season {model.config.model.season}."
            )
        return opening.with_seasons(model, season)

    def calibrate(self, model: Fitted, prepared: Prepared) -> Calibrated:
        if not model.config.train.calibration_horizon or not model.params:
            return {}
        return {"calibration": calibrate_intervals(self.forecaster(model), prepared)}

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        if not model.config.model.pretrained:
            return model
        return earning.build_on_pretrained(model, prepared)

    def learns_from_validation(self, model: Fitted) -> bool:
        return "basis" in model.calibrated and bool(model.calibrated["basis"].shares.any())

    def weights(self, model: Fitted) -> Any:
        return weights_of(model)

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        entries, arrays = (
            opening.store_basis(calibrated["basis"]) if "basis" in calibrated else ({}, {})
        )
        return entries, arrays | {"calibration": calibrated["calibration"].widths}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        calibrated: Calibrated = {"calibration": Calibration(arrays["calibration"])}
        if "pretrained" in manifest:
            calibrated["basis"] = opening.restore_basis(manifest, arrays)
        return calibrated

    def components(
        self, model: Fitted, frame: pd.DataFrame, horizon: int | None, future: pd.DataFrame | None
    ) -> pd.DataFrame:
        forecaster = self.forecaster(model)
        return forecaster.ahead(forecaster.components_at, frame, horizon, None, future)

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        own = self.own_options(model, options, "horizon", "level", "future")
        return self.forecaster(model).forecast(frame, **own)

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        from wavets.tasks.forecast.figures import forecast_figure

        return forecast_figure(result, model.read(frame))

    def scenes(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Scene]:
        forecaster = self.forecaster(model)
        table, cutoffs, steps = forecaster.extended(
            frame, options.get("horizon"), options.get("future")
        )
        starts = table.position[cutoffs] + 1
        return forecast_scenes(forecaster, table, starts, steps, options.get("level"))

    def forecaster(self, model: Fitted) -> NetworkForecaster:
        return NetworkForecaster(model)

    def predict_next(self, model: Fitted, batch: Sequences) -> Float[Array, "..."]:
        return self.forecaster(model).next_values(batch)

    def stream_handler(self, model: Fitted, **options: Any) -> ForecastStreamHandler:
        own = self.own_options(model, options, "horizon", "level")
        return ForecastStreamHandler(self.forecaster(model), **own)

    def attribution_target(
        self, model: Fitted, target: Any = None, step: int = 1
    ) -> ForecastAttribution:
        return ForecastAttribution.of(model, target, step)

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
