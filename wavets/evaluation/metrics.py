"""Scores of forecasts, of predicted numbers and of class probabilities."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Float64, Real

from wavets.errors import WavetsError
from wavets.tables.frames import ID
from wavets.tables.table import Table

Scores = dict[str, float]
CALIBRATION_BINS = 10


def score_backtests(
    backtests: dict[str, pd.DataFrame], history: Table, season: int = 1
) -> dict[str, Scores]:
    """Each method's errors, on the same rows: those with a value that every method forecast.

    MASE divides by each series' mean change over one `season` in `history`.
    """
    first = next(iter(backtests.values()))
    is_forecast = np.all([rows["forecast"].notna() for rows in backtests.values()], axis=0)
    shared = first["y"].notna().to_numpy() & is_forecast
    if not shared.any():
        raise WavetsError("The test rows have no observed value to score.")
    differences = pd.DataFrame(history.targets).groupby(history.series).diff(season)
    changes = differences.abs().groupby(history.series).mean()
    # The last row, of NaN, is for the series that have no history: their place is -1.
    scales = np.vstack([changes.where(changes > 0), np.full(changes.shape[1], np.nan)])
    targets = pd.Index(history.schema.targets).get_indexer(first["variable"][shared])
    scale = scales[history.ids.get_indexer(first[ID][shared]), targets]
    return {name: _forecast_scores(rows[shared], scale) for name, rows in backtests.items()}


def _forecast_scores(rows: pd.DataFrame, scale: Float64[np.ndarray, " rows"]) -> Scores:
    y, forecast = rows["y"].to_numpy(), rows["forecast"].to_numpy()
    error, size = np.abs(forecast - y), np.abs(forecast) + np.abs(y)
    scores = {
        "mse": np.mean(error**2),
        "mae": error.mean(),
        "smape": np.mean(200 * error / np.where(size > 0, size, 1)),
    }
    if not np.isnan(scale).all():
        scores["mase"] = np.nanmean(error / scale)
    pinball = []
    for level in (name.removeprefix("lo-") for name in rows.columns if name.startswith("lo-")):
        low, high, tail = rows[f"lo-{level}"], rows[f"hi-{level}"], (1 - float(level) / 100) / 2
        scores[f"coverage_{level}"] = 100 * rows["y"].between(low, high).mean()
        pinball += [
            np.maximum(q * (y - bound), (q - 1) * (y - bound)).mean()
            for q, bound in ((tail, low), (1 - tail, high))
        ]
    if pinball:
        scores["pinball"] = np.mean(pinball)
    return {name: float(value) for name, value in scores.items()}


def value_losses(
    rows: pd.DataFrame, column: str, deviations: pd.Series | None = None
) -> pd.DataFrame:
    """The errors of `column` against `y`, and 100 where an interval holds `y`, for each row.

    With `deviations`, by variable, the errors are in those units, and their names say `scaled`.
    """
    error, prefix = rows[column] - rows["y"], ""
    if deviations is not None:
        error, prefix = error / rows["variable"].map(deviations), "scaled_"
    losses = {f"{prefix}mae": error.abs(), f"{prefix}mse": error**2}
    for level in (name.removeprefix("lo-") for name in rows.columns if name.startswith("lo-")):
        is_inside = rows["y"].between(rows[f"lo-{level}"], rows[f"hi-{level}"])
        losses[f"coverage_{level}"] = 100.0 * is_inside
    return pd.DataFrame(losses)


def standard_deviations(table: Table) -> pd.Series:
    """Of each target, and 1 for one that never varies."""
    deviations = pd.DataFrame(table.targets, columns=list(table.schema.targets)).std(ddof=0)
    return deviations.where(deviations > 0, 1.0)


def score_numbers(
    labels: Float64[np.ndarray, " cases"], guesses: Float64[np.ndarray, "cases ..."]
) -> Scores:
    """`rmse`, `mse`, `mae` and, if the labels vary, `r2`."""
    errors = guesses.ravel() - labels
    mse = float(np.mean(errors**2))
    scores = {"rmse": mse**0.5, "mse": mse, "mae": float(np.abs(errors).mean())}
    if labels.min() < labels.max():
        scores["r2"] = 1 - mse / float(labels.var())
    return scores


def class_losses(
    truth: Bool[np.ndarray, "cases classes"], probabilities: Float[np.ndarray, "cases classes"]
) -> pd.DataFrame:
    """For each case. With two classes, `brier` is the usual one, of the second class alone."""
    squares = ((probabilities - truth) ** 2).sum(axis=1)
    return pd.DataFrame(
        {
            "brier": squares / 2 if truth.shape[1] == 2 else squares,
            "log_loss": -np.log(probabilities[truth].clip(1e-12)),
            "accuracy": probabilities.argmax(axis=1) == truth.argmax(axis=1),
        }
    )


def score_classes(
    labels: Real[np.ndarray, " cases"], probabilities: Float[np.ndarray, "cases classes"]
) -> Scores:
    """`f1` is the mean over classes. With two classes, `auroc` and `auprc` are the second's.

    With one class only among the labels, the scores that need two are left out.
    """
    from sklearn import metrics

    labels, chosen = labels.astype(int), probabilities.argmax(axis=1)
    truth = labels[:, None] == np.arange(probabilities.shape[1])
    confidence = probabilities.max(axis=1)
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    scores = {"accuracy": np.mean(chosen == labels)}
    if len(present := np.unique(labels)) > 1:
        ranked = [1] if truth.shape[1] == 2 else present
        scores |= {
            "f1": metrics.f1_score(labels, chosen, average="macro"),
            "weighted_f1": metrics.f1_score(labels, chosen, average="weighted"),
            "auroc": np.mean(
                [metrics.roc_auc_score(truth[:, k], probabilities[:, k]) for k in ranked]
            ),
            "auprc": np.mean(
                [metrics.average_precision_score(truth[:, k], probabilities[:, k]) for k in ranked]
            ),
        }
    scores |= class_losses(truth, probabilities)[["log_loss", "brier"]].mean().to_dict()
    overconfidence = np.bincount(bins, confidence - (chosen == labels))
    scores["calibration_error"] = np.abs(overconfidence).sum() / len(labels)
    return {name: float(value) for name, value in scores.items()}
