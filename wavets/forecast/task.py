"""The forecast task: what it reads, how it trains, and what it stores."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.config import complete
from wavets.errors import WavetsError, warn
from wavets.evaluation.forecaster import ForecastMethod, Predict, check_count
from wavets.evaluation.intervals import UNCALIBRATED, Calibration
from wavets.forecast import finetuning, linear, stacking
from wavets.forecast.covariates.roles import open_schema
from wavets.forecast.explaining import ForecastAttribution, forecast_panels
from wavets.forecast.head import SOLVED, ForecastHead, ForecastObjective
from wavets.forecast.paths import with_means
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained import pipeline, pretraining
from wavets.forecast.pretrained.pipeline import Stacking, uses_pretrained
from wavets.forecast.scoring import ForecastAssessment, forecast_baselines, score_forecasts
from wavets.forecast.streaming import ForecastStreamHandler
from wavets.networks import Decoder, RecurrentNetwork
from wavets.tables import holidays, roles
from wavets.tables.frames import ID, TIME
from wavets.tables.future import Step, with_step
from wavets.tables.roles import Roles
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, Split
from wavets.tables.table import Table
from wavets.tables.tidy import Tidy
from wavets.tasks.assembly import build_network, settling_steps, spans_with_truth
from wavets.tasks.assessment import Panel
from wavets.tasks.columns import targets_of
from wavets.tasks.contract import Causal, Phase, Pretrainable, Task, Trainable
from wavets.tasks.fitted import LINEAR_EFFECTS, PRETRAINED, Calibrated, Fitted, Kind, Positions
from wavets.training.batches import Corpus, Spans
from wavets.training.feeder import Simulation
from wavets.training.losses import Loss
from wavets.training.steps import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecasting(Task, Trainable, Pretrainable, Causal):
    """It calibrates the widths of intervals, `calibration`, and its two networks' `stacking`.

    If it has moved the pretrained weights, `finetuned` is the share of the way that it kept.
    """

    methods = "forecast or backtest"
    fewest_rows = 2
    pretrained_file = pipeline.SHIPPED

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        if config.train.finetune_steps and not _finetunes(config):
            warn(
                "train.finetune_steps is ignored: it needs model.pretrained, as in the config "
                "forecast."
            )
        if config.model.shapes:
            raise WavetsError(
                "model.shapes is for labels. To forecast, start from the config forecast."
            )
        pipeline.check_seasons("model.seasons", config.model.seasons or ())

    def understand(self, found: Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        """A forecast reads its targets, and only those other columns that the settings name."""
        schema = dataclasses.replace(found.schema, targets=targets_of(found), times_ahead=True)
        schema = roles.with_encodings(schema, found)
        country = config.data.holidays
        if uses_pretrained(config.model) and (schema.known or schema.dense or country):
            schema = dataclasses.replace(schema, in_context=True, holidays=country)
        calendar = config.data.calendar
        if calendar is None and config.model.horizon == 1:
            calendar = False  # the last steps already tell the next one's phase
        schema = roles.with_clock(
            schema, found.tidy, calendar, "delta" in reads, may_fill_gaps=True
        )
        if country is None:
            return schema
        holidays.calendar_of(country)
        return dataclasses.replace(schema, calendar=(*schema.calendar, holidays.PREFIX + country))

    def resolve(self, config: ConfigDict, training: Table) -> None:
        pipeline.resolve_seasons(config.model, training.schema)
        linear.resolve_lag_path(config.model, training)

    def is_worth_training(self, config: ConfigDict, prepared: Prepared) -> bool:
        return not uses_pretrained(config.model) or stacking.could_improve(config, prepared)

    def network(self, config: ConfigDict, schema: Schema) -> RecurrentNetwork:
        model, targets = config.model, len(schema.targets)
        head = ForecastHead(
            Decoder(model.decoder, model.units),
            targets=targets if model.joint else 1,
            horizon=model.horizon,
            season=model.season,
            innovation=model.form == "innovation",
            spread_teaches=config.train.loss == "likelihood",
            solved_steps=_solved_steps(config),
        )
        return build_network(config, schema, head, apart=0 if model.joint else targets)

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

    def solved_params(self, config: ConfigDict, training: Table) -> Params:
        if not (steps := _solved_steps(config)):
            return {}
        model = config.model
        weights = linear.solve(training, model.lags, steps, model.season, config.data.log)
        return {"head": {SOLVED: weights}}

    def objective(self, config: ConfigDict, prepared: Prepared) -> ForecastObjective:
        return ForecastObjective(Loss.of(config.train), config.model.horizon, config.train.relative)

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        if model.config.model.pretrained:
            based = model if PRETRAINED in model.params else pipeline.with_shipped_weights(model)
            return stacking.stacked(based, prepared)
        if not model.config.train.calibration_horizon:
            return model
        return stacking.with_intervals(model, prepared)

    def phases(self, config: ConfigDict) -> list[Phase]:
        return [
            Phase("fine-tuning", finetuning.finetuned, lambda _: _finetunes(config)),
            *super().phases(config),
            Phase(
                "fine-tuning on all rows",
                finetuning.finetuned_further,
                lambda model: "finetuned" in model.calibrated,
            ),
        ]

    def learns_from_validation(self, model: Fitted) -> bool:
        return "stacking" in model.calibrated and model.calibrated["stacking"].has_share

    def guessed_roles(self, schema: Schema) -> dict[str, str]:
        return schema.describe() if schema.is_cohort else {}

    def advice(self, model: Fitted, prepared: Prepared) -> str | None:
        if PRETRAINED in model.params:
            return None
        return (
            "For accuracy, use the config forecast, which joins the pretrained forecast, the "
            "linear path and a cell."
        )

    def pretraining(self, config: ConfigDict) -> tuple[Problem, Simulation]:
        return pretraining.problem_of(config)

    def pretrained_fields(self, config: ConfigDict, weights: Params) -> dict[str, Any]:
        settings, config = pretraining.settings_of(config), complete(config)
        config.model.update(pretrained=True, seasons=(), season=1, lags=0, joint=True)
        config.model.level = pipeline.SHOWN_LEVELS
        return {
            "config": config,
            "schema": Schema(),
            "scaler": Scaler.neutral(0),
            "params": {PRETRAINED: weights},
            "calibrated": {"calibration": UNCALIBRATED, "stacking": Stacking.none(0)},
            "architecture": settings,
        }

    def open_schema(self, model: Fitted, found: Roles) -> Schema:
        return open_schema(model, found)

    def bound(self, model: Kind, schema: Schema) -> Kind:
        return pipeline.unfitted(model, schema)

    def fingerprinted(self, model: Fitted) -> Any:
        if PRETRAINED not in model.params:
            return model.params
        # Stored streams name their model by the fingerprint, so this order cannot change.
        seasons, zero = np.array(pipeline.seasons_of(model)[0]), pipeline.base_params(model)["zero"]
        base = (model.params[PRETRAINED], seasons, zero, model.params.get(LINEAR_EFFECTS))
        assert model.architecture is not None
        settings = model.architecture.fingerprinted
        return model.trained_params, base, model.calibrated["stacking"], settings

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {"calibration": calibrated["calibration"].widths} | _among(
            calibrated, "is_positive"
        )
        if "stacking" in calibrated:
            fields = calibrated["stacking"]._asdict()
            arrays["stacking"] = {name: x for name, x in fields.items() if x is not None}
        return _among(calibrated, "finetuned"), arrays

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        calibrated: Calibrated = {"calibration": Calibration(arrays["calibration"])}
        if "stacking" in arrays:
            calibrated["stacking"] = Stacking(**arrays["stacking"])
        return calibrated | _among(manifest, "finetuned") | _among(arrays, "is_positive")

    def embed(self, model: Fitted, table: Table) -> pd.DataFrame:
        return NetworkForecaster(model).states(table)

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        own = model.own_options(options, "horizon", "level", "future", "step", "mean")
        forecaster = NetworkForecaster(at_step(model, own.pop("step")))
        if model.was_open and forecaster.schema.resolution != model.schema.resolution:
            roles.refuse_transactions(forecaster.schema, Tidy.of(frame, forecaster.schema))
        predict: Predict = forecaster.predict_at
        if own.pop("mean"):
            predict = functools.partial(with_means, predict)
        return forecaster.ahead(predict, frame, **own)

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        from wavets.forecast.figures import forecast_figure

        return forecast_figure(result, model.read(frame))

    def panels(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Panel]:
        forecaster = NetworkForecaster(at_step(model, options.get("step")))
        table, ends, _ = forecaster.extended(frame, options.get("horizon"), options.get("future"))
        result = result[result[ID].isin(table.ids)]
        rows = table.rows_at(result[ID], result[TIME])
        return forecast_panels(forecaster, table, result, rows, rows - ends[table.series[rows]])

    def predict_next(self, model: Fitted, corpus: Corpus, rows: int) -> Float[Array, "..."]:
        values = NetworkForecaster(model).quantiles_after(corpus, rows, 1, (0.5,))[0, :, 0]
        return values[0] if len(values) == 1 else values

    def stream_handler(self, model: Fitted, **options: Any) -> ForecastStreamHandler:
        own = model.own_options(options, "horizon", "level")
        return ForecastStreamHandler(NetworkForecaster(model), **own)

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
        return score_forecasts(model, prepared, config, horizon, self.rivals if baselines else None)

    def rivals(
        self, model: Fitted, prepared: Prepared, config: ConfigDict, horizon: int
    ) -> dict[str, ForecastMethod]:
        """What a model's test scores beside it, on series of one frequency."""
        rivals = forecast_baselines(config, prepared, horizon)
        alone = pipeline.as_baseline(model.replaced(schema=prepared.table.schema))
        rivals["pretrained"] = NetworkForecaster(alone)
        if model.trained_params and (shares := model.calibrated.get("stacking")):
            linear_alone = {"stacking": shares._replace(weights=0 * shares.weights)}
            without = model.replaced(calibrated=model.calibrated | linear_alone)
            rivals["without_cell"] = NetworkForecaster(without)
        return rivals


def at_step(model: Kind, step: Step) -> Kind:
    """`model`, for forecasts that lie `step` apart."""
    schema = with_step(model.schema, step)
    if schema is model.schema:
        return model
    if schema.clock != model.schema.clock and model.trained_params:
        warn(f"The model was trained on a step of {model.schema.clock}, not {schema.clock}.")
    return model.replaced(schema=schema)


def _finetunes(config: ConfigDict) -> bool:
    return bool(config.train.finetune_steps and uses_pretrained(config.model))


def _solved_steps(config: ConfigDict) -> int:
    is_solved = config.model.lags and config.model.lag_weights == "solved"
    return stacking.tested_horizon(config) if is_solved else 0


def _among(entries: dict[str, Any], name: str) -> dict[str, Any]:
    return {name: entries[name]} if name in entries else {}
