"""Score forecasts beside the baselines, on rows that none of them was trained on."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Int
from ml_collections import ConfigDict

from wavets.config import complete
from wavets.errors import warn
from wavets.evaluation.arima import Arima
from wavets.evaluation.baselines import LeastSquares, Naive, SeasonalNaive
from wavets.evaluation.forecaster import ForecastMethod
from wavets.evaluation.metrics import (
    CaseScores,
    forecast_terms,
    mase_scales,
    score_backtests,
    standard_deviations,
    value_losses,
)
from wavets.evaluation.smoothing import Smoothing
from wavets.forecast.explaining import backtest_panels
from wavets.forecast.function import FEW_ROWS
from wavets.forecast.linear import LinearPath, default_lags
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained.pipeline import at_other_frequency
from wavets.tables.frames import ID, TIME
from wavets.tables.frequencies import joined_answers
from wavets.tables.splits import Prepared, Split
from wavets.tasks.assessment import Assessment, Panel, Section
from wavets.tasks.fitted import Fitted
from wavets.training.compilation import optimization_level
from wavets.wavelets import deepest_level

# Past this many forecasts, a test takes evenly spaced cutoffs.
MOST_FORECASTS = 2_500_000
MOST_SMOOTHED = 1500
SAMPLED = "model_on_sample"
Rivals = Callable[[Fitted, Prepared, ConfigDict, int], dict[str, ForecastMethod]]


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
            note = "The data is too little to train on, so the model is the pretrained forecast."
        elif stacking.has_share:
            note = "In validation the linear path helped, but the cell added nothing."
        else:
            note = "Neither the linear path nor the cell helped in validation, so neither is used."
        return [*notes, note]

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
        scale, methods = mase_scales(own[shared], history, self.model.config.model.season), {}
        for name, rows in self.backtests.items():
            losses = value_losses(rows[shared], "forecast", deviations)
            methods[name] = CaseScores(losses, terms=forecast_terms(rows[shared], scale))
        return own.loc[shared, [ID, TIME, "cutoff", "variable"]], methods

    def panels(self) -> list[Panel]:
        panels = []
        for forecaster, (table, _) in _by_frequency(self.model, self.prepared):
            if len(rows := self.whole[self.whole[ID].isin(table.ids)]):
                panels += backtest_panels(forecaster, table, rows)
        return panels

    def sections(self) -> Iterator[Section]:
        from wavets.forecast.figures import forecast_sections

        return forecast_sections(self.whole, self.backtests, self.prepared.table)


def score_forecasts(
    model: Fitted,
    prepared: Prepared,
    config: ConfigDict,
    horizon: int | None,
    rivals: Rivals | None,
) -> ForecastAssessment:
    """Backtest the model and any `rivals` from the same cutoffs. See `Task.assess`."""
    forecaster, table, targets = NetworkForecaster(model), prepared.table, model.schema.targets
    horizon = horizon or forecaster.default_horizon
    starts, horizon = starts_of_test(prepared, config.report.warmup, horizon)
    cutoffs = np.maximum(table.lengths - starts - horizon + 1, 0).sum()
    stride = math.ceil(cutoffs * horizon * len(targets) / MOST_FORECASTS)
    level = config.report.level if forecaster.has_intervals else None

    def backtest(own: NetworkForecaster, part: Prepared) -> pd.DataFrame:
        own_starts = starts[table.ids.isin(part.table.ids)]
        return own.backtest_table(part.table, own_starts, horizon, level, stride)

    parts = _by_frequency(model, prepared)
    whole = sample = joined_answers([partial(backtest, *pair) for pair in parts])
    if rivals and config.report.sample:
        # Cutoffs are drawn at random, since a stride may fall in with a season.
        cutoff = whole.groupby([ID, "cutoff"], sort=False, observed=True).ngroup().to_numpy()
        most = config.report.sample // (horizon * len(targets)) + 1
        is_drawn = np.random.default_rng(0).permutation(cutoff.max() + 1) < most
        sample = whole[is_drawn[cutoff]].reset_index(drop=True)

    methods = []
    for own, part in parts:
        settings = complete(config)
        if part.table.schema.clock != model.schema.clock:
            settings.model.update(season=1, lags=0)  # those that a fit found are of its frequency
        methods.append(rivals(own.model, part, settings, horizon) if rivals else {})
    asked: dict[str, list] = {name: [] for each in methods for name in each}
    for (own, part), each in zip(parts, methods, strict=True):
        rows = sample[sample[ID].isin(part.table.ids)]
        chosen = np.unique(part.table.rows_at(rows[ID], rows["cutoff"]))
        for name in asked if len(chosen) else ():
            # A frequency may lack a season, or a cell.
            method = each.get(name) or (own if name == "without_cell" else each["naive"])
            asked[name].append(partial(method.backtest_at, part.table, chosen, horizon))
    # Where only a baseline needs the pretrained network, optimising its code seldom pays.
    is_brief = not forecaster.has_base and len(table.values) <= FEW_ROWS
    with optimization_level("low") if is_brief else contextlib.nullcontext():
        backtests = {"model": sample} | {name: joined_answers(x) for name, x in asked.items()}

    history, season, scored = table.head(starts), model.config.model.season, backtests
    scores = score_backtests(backtests, history, season)
    if len(sample) < len(whole):
        scored = backtests | {"model": whole, SAMPLED: sample}
        first = score_backtests({"model": whole}, history, season) | {SAMPLED: scores.pop("model")}
        scores = first | scores
    if len(targets) > 1 and not model.config.data.log:  # the largest must not decide alone
        spreads = dict(zip(targets, forecaster.target_scaler.spread, strict=True))
        if table.schema.is_cohort:  # whose scaler has quartiles
            spreads = standard_deviations(history).to_dict()
        for name, rows in scored.items():
            error = (rows["forecast"] - rows["y"]) / rows["variable"].map(spreads)
            mse, mae = float((error**2).mean()), float(error.abs().mean())
            scores[name] = {"scaled_mse": mse, "scaled_mae": mae} | scores[name]
    for each in methods:
        for name, rival in each.items():
            scores[name] |= {k: scores[name].get(k, 0) + n for k, n in rival.counts().items()}
    return ForecastAssessment(model, prepared, scores, backtests, whole)


def _by_frequency(model: Fitted, prepared: Prepared) -> list[tuple[NetworkForecaster, Prepared]]:
    """The series of each frequency, with what `forecast` would ask for them."""
    parts = []
    for table in prepared.table.by_clock():
        is_usual = table is prepared.table or table.schema.clock == model.schema.clock
        own = model if is_usual else at_other_frequency(model, table.schema)
        split = Split(*(stop[prepared.table.ids.isin(table.ids)] for stop in prepared.split))
        parts.append((NetworkForecaster(own), Prepared(table, split)))
    return parts


def forecast_baselines(
    config: ConfigDict, prepared: Prepared, horizon: int = 1
) -> dict[str, ForecastMethod]:
    """The cheap ones, and those that `config.report.baselines` asks for."""
    schema, training = prepared.table.schema, prepared.without_test().table
    baselines: dict[str, ForecastMethod] = {"naive": Naive(schema)}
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
