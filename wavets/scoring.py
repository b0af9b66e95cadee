"""Score a model beside its baselines, on rows that none of them was trained on."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int
from ml_collections import ConfigDict

from wavets.errors import WavetsError
from wavets.evaluation import alarms
from wavets.evaluation.arima import Arima
from wavets.evaluation.baselines import Baseline, LeastSquares, Naive, SeasonalNaive
from wavets.evaluation.classifiers import CLASSIFIERS
from wavets.evaluation.metrics import Scores, score_backtests, score_classes
from wavets.model import Model
from wavets.preparing import Prepared
from wavets.tables.table import Table
from wavets.wavelets import deepest_level

# Past this many forecasts, a test takes evenly spaced cutoffs.
MOST_FORECASTS = 2_500_000


class ForecastTest(NamedTuple):
    scores: dict[str, Scores]
    backtests: dict[str, pd.DataFrame]


class ClassTest(NamedTuple):
    scores: dict[str, Scores]
    rows: Int[np.ndarray, " cases"]  # at which each prediction was made
    labels: Int[np.ndarray, " cases"]
    probabilities: dict[str, Float64[np.ndarray, "cases classes"]]


def forecast_baselines(config: ConfigDict, prepared: Prepared) -> dict[str, Baseline]:
    """The cheap ones, and those that `config.report.baselines` asks for."""
    schema, training = prepared.table.schema, prepared.without_test().table
    baselines: dict[str, Baseline] = {"naive": Naive(schema)}
    cycles = (round(steps) for steps in schema.clock.cycles().values())
    season = config.model.season if (config.model.season or 1) > 1 else next(cycles, 1)
    if 1 < season < prepared.table.lengths.max() and schema.clock.regular:
        baselines["seasonal_naive"] = SeasonalNaive(schema, season)
    if len(training.ids):
        level = int(np.clip(deepest_level(int(training.lengths.max()) // 4), 1, 5))
        baselines["least_squares"] = LeastSquares(schema, training, level)
    if "arima" in config.report.baselines:
        baselines["arima"] = Arima(schema, config.report.arima_refit)
    return baselines


def require_test_rows(prepared: Prepared) -> None:
    if not prepared.rows("test").any() or prepared.table.lengths.max() < 2 * bool(
        prepared.table.schema.targets
    ):
        rows = len(prepared.table.values)
        raise WavetsError(
            f"The data's {rows} rows leave none to test on. Give more, or raise data.test_share."
        )


def starts_of_test(
    prepared: Prepared, warmup: int, horizon: int
) -> tuple[Int[np.ndarray, " series"], int]:
    """The rows of each series before its test, and the horizon that the test rows allow."""
    lengths, stop = prepared.table.lengths, prepared.split.validation_stop
    warmup = max(min(warmup, lengths.max() // 2), 1)
    starts = np.where(stop > 0, stop, warmup)
    return starts, int(min(horizon, (lengths - starts).max()))


def score_forecasts(
    model: Model, prepared: Prepared, config: ConfigDict, horizon: int | None = None
) -> ForecastTest:
    table = prepared.table
    starts, horizon = starts_of_test(
        prepared, config.report.warmup, horizon or model.default_horizon
    )
    count = (
        np.maximum(table.lengths - starts - horizon + 1, 0).sum() * horizon * table.targets.shape[1]
    )
    stride, baselines = int(-(-count // MOST_FORECASTS)), forecast_baselines(config, prepared)
    level = config.report.level if len(model.calibration.widths) else None
    backtests = {"model": model.backtest_table(table, starts, horizon, level, stride)}
    backtests |= {
        name: each.backtest_table(table, starts, horizon, None, stride)
        for name, each in baselines.items()
    }
    scores = score_backtests(backtests, table.head(starts), model.config.model.season)
    for name, rows in backtests.items():
        if len(table.schema.targets) > 1 and not model.config.data.log:
            error = (rows["forecast"] - rows["y"]) / rows["variable"].map(
                dict(zip(table.schema.targets, model.target_scaler.spread, strict=True))
            )
            scores[name] = {
                "scaled_mse": float((error**2).mean()),
                "scaled_mae": float(error.abs().mean()),
            } | scores[name]
    if isinstance(arima := baselines.get("arima"), Arima):
        scores["arima"] |= {"fits": arima.fits, "failed_fits": arima.failed_fits}
    return ForecastTest(scores, backtests)


def labelled_cases(
    table: Table, about: Bool[np.ndarray, " rows"], ahead: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows at which the labels of the rows `about` are predicted, and those labels."""
    is_case = (
        table.position >= ahead
        if table.schema.labels_steps
        else table.position == table.lengths[table.series] - 1
    )
    rows = np.flatnonzero(about & is_case & (table.labels >= 0))
    return rows - ahead, table.labels[rows]


def score_labels(
    model: Model, prepared: Prepared, config: ConfigDict, baselines: bool = True
) -> ClassTest:
    table, tested, ahead = prepared.table, prepared.rows("test"), model.config.model.ahead
    rows, labels = labelled_cases(table, tested, ahead)
    if not len(rows):
        raise WavetsError(f"The test rows have no {table.schema.label!r} to score against.")
    # Alarms need every step, labelled or not.
    needed = (
        np.flatnonzero(np.isin(table.series, table.series[rows]))
        if table.schema.labels_steps
        else rows
    )
    shares = {"model": model.probabilities_at(table, needed)}
    training, training_labels = labelled_cases(table, ~tested, ahead)
    if baselines and len(training):
        shares |= {
            name: fit(table, training, training_labels, needed) for name, fit in CLASSIFIERS.items()
        }
    probabilities = {name: each[np.searchsorted(needed, rows)] for name, each in shares.items()}
    scores = {name: score_classes(labels, each) for name, each in probabilities.items()}
    if table.schema.labels_steps:
        regimes = np.full(len(tested), -1)
        regimes[needed] = model.alarm.regimes(shares["model"], table.position[needed])
        scores["model"] |= alarms.score_events(
            table, regimes, tested, config.alarm.tolerance, config.alarm.per
        )
    return ClassTest(scores, rows, labels, probabilities)
