"""Score forecasts beside the baselines, on rows that none of them was trained on."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Int
from ml_collections import ConfigDict

from wavets.config import complete
from wavets.errors import warn
from wavets.evaluation.arima import Arima
from wavets.evaluation.baselines import Baseline, LeastSquares, Naive, SeasonalNaive
from wavets.evaluation.forecaster import ForecastMethod
from wavets.evaluation.metrics import (
    CaseScores,
    Scores,
    forecast_terms,
    mase_scales,
    score_backtests,
    standard_deviations,
    value_losses,
)
from wavets.evaluation.smoothing import Smoothing
from wavets.forecast.explaining import backtest_panels
from wavets.forecast.linear import LinearPath, default_lags
from wavets.forecast.own_network import FEW_ROWS
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained.pipeline import as_baseline, at_other_frequency
from wavets.tables.frames import ID, TIME
from wavets.tables.frequencies import joined_answers
from wavets.tables.splits import Prepared, Split
from wavets.tasks.assessment import Assessment, Panel
from wavets.tasks.fitted import Fitted
from wavets.training.compilation import optimization_level
from wavets.wavelets import deepest_level

if TYPE_CHECKING:
    from wavets.plots.page import Section

# Past this many forecasts, a test takes evenly spaced cutoffs.
MOST_FORECASTS = 2_500_000
MOST_SMOOTHED = 1500
SAMPLED = "model_on_sample"


@dataclasses.dataclass
class ForecastAssessment(Assessment):
    backtests: dict[str, pd.DataFrame]  # by method, all of the same rows
    whole: pd.DataFrame  # the model's, of which those may be a sample

    score_note = (
        "MAE and pinball are in the target's own units, and MSE in their square. MASE and the "
        "scaled errors have no unit, and sMAPE and coverage are in percent. Lower errors are "
        "better."
    )
    training_notes = (
        "Both are of standardised values. The training loss tends to lie higher: it includes any "
        "dropout, and the first steps of each window, which have no past.",
    )

    def measure(self) -> str:
        error = "mae" if self.model.config.train.loss == "mae" else "mse"
        return f"scaled_{error}" if f"scaled_{error}" in self.scores["model"] else error

    def cautions(self) -> list[str]:
        notes = []
        if SAMPLED in self.scores:
            notes.append(
                f"The baselines are scored on {len(self.backtests['model']):,} of the "
                f"{len(self.whole):,} test forecasts, as {SAMPLED} is. report.sample sets how many."
            )
        stacking = self.model.calibrated.get("stacking")
        if stacking is None or stacking.weights.any() or not self.prepared.rows("train").any():
            return notes
        if not self.model.trained_params and "finetuned" not in self.model.calibrated:
            return [
                *notes,
                "The data is too little to train on, so the model is the pretrained forecast.",
            ]
        if stacking.has_share:
            return [
                *notes,
                "In validation the linear path helped, but the cell added nothing.",
            ]
        return [
            *notes,
            "Neither the linear path nor the cell helped in validation, so neither is used.",
        ]

    def contest(self) -> pd.Series:
        scores = super().contest()
        return scores.drop("model").rename({SAMPLED: "model"}) if SAMPLED in scores else scores

    def predictions(self) -> pd.DataFrame:
        return self.whole

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        own, history = self.backtests["model"], self.prepared.without_test().table
        is_forecast = np.all([rows["forecast"].notna() for rows in self.backtests.values()], axis=0)
        shared = own["y"].notna() & is_forecast
        deviations = standard_deviations(history) if len(history.schema.targets) > 1 else None
        return own.loc[shared, [ID, TIME, "cutoff", "variable"]], {
            name: CaseScores(value_losses(rows[shared], "forecast", deviations))
            for name, rows in self.backtests.items()
        }

    def case_terms(self) -> dict[str, pd.DataFrame]:
        shared, history = self.case_scores()[0].index, self.prepared.without_test().table
        season = self.model.config.model.season
        scale = mase_scales(self.backtests["model"].loc[shared], history, season)
        return {name: forecast_terms(x.loc[shared], scale) for name, x in self.backtests.items()}

    def panels(self) -> list[Panel]:
        panels = []
        for forecaster, (table, _) in _by_frequency(NetworkForecaster(self.model), self.prepared):
            if len(rows := self.whole[self.whole[ID].isin(table.ids)]):
                panels += backtest_panels(forecaster, table, rows)
        return panels

    def sections(self) -> Iterator["Section"]:
        from wavets.forecast.figures import forecast_sections

        return forecast_sections(self.whole, self.backtests, self.prepared.table)


def score_forecasts(
    forecaster: NetworkForecaster,
    prepared: Prepared,
    config: ConfigDict,
    horizon: int | None,
    baselines: bool,
    others: dict[str, ForecastMethod] | None = None,
) -> ForecastAssessment:
    """Backtest every method from the same cutoffs.

    The arguments are those of `Task.assess`, and any `others` to score beside the usual baselines.
    """
    model, table = forecaster.model, prepared.table
    horizon = horizon or forecaster.default_horizon
    starts, horizon = starts_of_test(prepared, config.report.warmup, horizon)
    cutoffs = np.maximum(table.lengths - starts - horizon + 1, 0).sum()
    stride = math.ceil(cutoffs * horizon * len(table.schema.targets) / MOST_FORECASTS)
    level = config.report.level if forecaster.has_intervals else None

    parts = _by_frequency(forecaster, prepared)
    whole = joined_answers(
        [
            partial(own.backtest_table, x, starts[table.ids.isin(x.ids)], horizon, level, stride)
            for own, (x, _) in parts
        ]
    )
    most = config.report.sample if baselines or others else 0
    sample = _sample(whole, most // (horizon * len(table.schema.targets)) + 1) if most else whole
    rivals = [
        dict(others or {})
        | (_rivals(own, x, _config_for(x, model, config), horizon) if baselines else {})
        for own, x in parts
    ]
    names = list(dict.fromkeys(name for own in rivals for name in own))
    questions: dict[str, list] = {name: [] for name in names}
    for (own, (part, _)), methods in zip(parts, rivals, strict=True):
        rows = sample[sample[ID].isin(part.ids)]
        chosen = np.unique(part.rows_at(rows[ID], rows["cutoff"]))
        for name in names if len(chosen) else ():
            # A frequency may lack a season, or a cell.
            method = methods.get(name) or (own if name == "without_cell" else methods["naive"])
            questions[name].append(partial(method.backtest_at, part, chosen, horizon))
    # Where only a baseline needs the pretrained network, optimising its code seldom pays.
    is_brief = not forecaster.has_base and len(table.values) <= FEW_ROWS
    with optimization_level("low") if is_brief else contextlib.nullcontext():
        backtests = {"model": sample} | {name: joined_answers(questions[name]) for name in names}

    history, season, scored = table.head(starts), model.config.model.season, backtests
    scores = score_backtests(backtests, history, season)
    if len(backtests["model"]) < len(whole):
        scored = backtests | {"model": whole, SAMPLED: backtests["model"]}
        own = score_backtests({"model": whole}, history, season) | {SAMPLED: scores.pop("model")}
        scores = own | scores
    if len(table.schema.targets) > 1 and not model.config.data.log:
        spreads = dict(zip(table.schema.targets, forecaster.target_scaler.spread, strict=True))
        if table.schema.is_cohort:  # whose scaler has quartiles
            spreads = standard_deviations(table.head(starts)).to_dict()
        for name, rows in scored.items():
            scores[name] = _scaled_errors(rows, spreads) | scores[name]
    for methods in rivals:
        for name, rival in methods.items():
            scores[name] |= {k: scores[name].get(k, 0) + n for k, n in rival.counts().items()}
    return ForecastAssessment(model, prepared, scores, backtests, whole)


def _by_frequency(
    forecaster: NetworkForecaster, prepared: Prepared
) -> list[tuple[NetworkForecaster, Prepared]]:
    """The series of each frequency, with what `forecast` would ask for them."""
    if not prepared.table.clocks:
        return [(forecaster, prepared)]
    parts = []
    for table in prepared.table.by_clock():
        own, is_member = forecaster, prepared.table.ids.isin(table.ids)
        if table.schema.clock != own.schema.clock:
            own = NetworkForecaster(at_other_frequency(own.model, table.schema))
        parts.append((own, Prepared(table, Split(*(stop[is_member] for stop in prepared.split)))))
    return parts


def _config_for(part: Prepared, model: Fitted, config: ConfigDict) -> ConfigDict:
    """The season and the lags that a fit found are of its own frequency."""
    config = complete(config)
    if part.table.schema.clock != model.schema.clock:
        config.model.update(season=1, lags=0)
    return config


def _rivals(
    forecaster: NetworkForecaster, prepared: Prepared, config: ConfigDict, horizon: int
) -> dict[str, ForecastMethod]:
    model, schema = forecaster.model, prepared.table.schema
    rivals: dict[str, ForecastMethod] = {**forecast_baselines(config, prepared, horizon)}
    rivals["pretrained"] = NetworkForecaster(as_baseline(model.replaced(schema=schema)))
    if model.trained_params and "stacking" in model.calibrated:
        calibrated = model.calibrated | {"stacking": model.calibrated["stacking"].without_cell()}
        rivals["without_cell"] = NetworkForecaster(model.replaced(calibrated=calibrated))
    return rivals


def _sample(backtest: pd.DataFrame, most: int) -> pd.DataFrame:
    """Those from so many cutoffs, drawn at random: a stride may fall in with a season."""
    cutoff = backtest.groupby([ID, "cutoff"], sort=False, observed=True).ngroup().to_numpy()
    is_drawn = np.random.default_rng(0).permutation(cutoff.max() + 1) < most
    return backtest[is_drawn[cutoff]].reset_index(drop=True)


def forecast_baselines(
    config: ConfigDict, prepared: Prepared, horizon: int = 1
) -> dict[str, Baseline]:
    """The cheap ones, and those that `config.report.baselines` asks for."""
    schema, training = prepared.table.schema, prepared.without_test().table
    baselines: dict[str, Baseline] = {"naive": Naive(schema)}
    season = config.model.season or 1
    if season == 1:  # the model found none, but the calendar may have one
        season = round(next(iter(schema.clock.cycles().values()), 1))
    has_season = 1 < season < prepared.table.lengths.max() and schema.clock.regular
    if has_season:
        baselines["seasonal_naive"] = SeasonalNaive(schema, season)
    if len(training.ids):
        level = int(np.clip(deepest_level(int(training.lengths.max()) // 4), 1, 5))
        baselines["least_squares"] = LeastSquares(schema, training, level)
        own = config.model.season or 1
        lags = config.model.lags or default_lags(own, horizon, training)
        baselines["linear_path"] = LinearPath(schema, training, lags, own, config.data.log)
    tested = prepared.split.validation_stop < prepared.table.lengths
    if tested.sum() * len(schema.targets) <= MOST_SMOOTHED or "ets" in config.report.baselines:
        baselines["ets"] = Smoothing(schema, season=season if has_season else 1)
    else:
        warn(
            f"Exponential smoothing is slow on more than {MOST_SMOOTHED:,} series, and is left "
            "out. Add 'ets' to report.baselines to have it."
        )
    if "arima" in config.report.baselines:
        baselines["arima"] = Arima(schema, config.report.arima_refit)
    return baselines


def starts_of_test(
    prepared: Prepared, warmup: int, horizon: int
) -> tuple[Int[np.ndarray, " series"], int]:
    """The rows of each series before its test, and the horizon that the test rows allow.

    A series that is all test rows is read for `warmup` of them first.
    """
    lengths, stop = prepared.table.lengths, prepared.split.validation_stop
    warmup = max(min(warmup, lengths.max() // 2), 1)
    starts = np.where(stop > 0, stop, warmup)
    return starts, int(min(horizon, (lengths - starts).max()))


def _scaled_errors(rows: pd.DataFrame, spreads: dict[str, float]) -> Scores:
    """In standard deviations of each target, so that the largest does not decide alone."""
    error = (rows["forecast"] - rows["y"]) / rows["variable"].map(spreads)
    return {"scaled_mse": float((error**2).mean()), "scaled_mae": float(error.abs().mean())}
