"""Scores of forecasts, numbers and class probabilities, and how sure one can be of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Float64, Int, Real

from wavets.errors import WavetsError
from wavets.tables.frames import ID, TIME
from wavets.tables.table import Table

Scores = dict[str, float]
Weights = Float64[np.ndarray, " units"]
Scorer = Callable[[Weights], Scores]  # from how often each patient or stretch was drawn
Counts = Float64[np.ndarray, " ranks"]  # of cases, from the highest risk down
Numbers = Float64[np.ndarray, " cases"]
Changes = Sequence[int] | np.ndarray  # the first row of each new segment
CALIBRATION_BINS = 10
# With this many resamples, a bound varies by about 2% of the interval's width.
RESAMPLES, LEVEL = 1000, 95
# With fewer series or groups than this, stretches of time are resampled, about so many in all.
FEWEST_UNITS, STRETCHES = 10, 30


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
    scale = mase_scales(first[shared], history, season)
    scores = {}
    for name, rows in backtests.items():
        losses = value_losses(rows[shared], "forecast").join(forecast_terms(rows[shared], scale))
        order = ["mse", "mae", "smape", "mase", *losses.filter(like="coverage"), "pinball"]
        scores[name] = losses.mean().reindex(order).dropna().to_dict()
    return scores


def mase_scales(rows: pd.DataFrame, history: Table, season: int) -> Float64[np.ndarray, " rows"]:
    """For each row of a backtest, its signal's mean change over one `season` in `history`."""
    differences = pd.DataFrame(history.targets).groupby(history.series).diff(season)
    changes = differences.abs().groupby(history.series).mean()
    # The last row, of NaN, is for the series that have no history: their place is -1.
    scales = np.vstack([changes.where(changes > 0), np.full(changes.shape[1], np.nan)])
    targets = pd.Index(history.schema.targets).get_indexer(rows["variable"])
    return scales[history.ids.get_indexer(rows[ID]), targets]


def forecast_terms(rows: pd.DataFrame, scale: Float64[np.ndarray, " rows"]) -> pd.DataFrame:
    """For each row of a backtest, the scores that `value_losses` lacks."""
    y, bias = rows["y"], rows["forecast"] - rows["y"]
    size = rows["forecast"].abs() + y.abs()
    terms = {"smape": 200 * bias.abs() / size.where(size > 0, 1), "mase": bias.abs() / scale}
    pinball = []
    for level in (name.removeprefix("lo-") for name in rows.columns if name.startswith("lo-")):
        tail = (1 - float(level) / 100) / 2
        for q, bound in ((tail, rows[f"lo-{level}"]), (1 - tail, rows[f"hi-{level}"])):
            pinball.append(np.maximum(q * (y - bound), (q - 1) * (y - bound)))
    if pinball:
        terms["pinball"] = sum(pinball) / len(pinball)
    return pd.DataFrame(terms | {"bias": bias})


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


def score_classes(
    labels: Real[np.ndarray, " cases"], probabilities: Float[np.ndarray, "cases classes"]
) -> Scores:
    """`f1` is the mean over classes. With two classes, `auroc` and `auprc` are the second's.

    With one class only among the labels, the scores that need two are left out.
    """
    scores = CaseScores.of_classes(labels, probabilities).overall()
    of_two = ["f1", "weighted_f1", "auroc", "auprc"] if len(np.unique(labels)) > 1 else []
    return scores[["accuracy", *of_two, "log_loss", "brier", "calibration_error"]].to_dict()


class CaseScores(NamedTuple):
    """How one method did on each case of a test.

    Attributes:
        values: a column for each score that is a mean over the cases.
        truth: with `probabilities`, for the scores of classes.
        terms: more numbers. A subgroup's details are `scores_of` their means.
    """

    values: pd.DataFrame
    truth: Bool[np.ndarray, "cases classes"] | None = None
    probabilities: Float[np.ndarray, "cases classes"] | None = None
    terms: pd.DataFrame | None = None
    scores_of: Callable[[Scores], Scores] = dict

    @classmethod
    def of_classes(
        cls, labels: Real[np.ndarray, " cases"], probabilities: Float[np.ndarray, "cases classes"]
    ) -> "CaseScores":
        """With two classes, `brier` is the usual one, of the second class alone."""
        truth = labels[:, None] == np.arange(probabilities.shape[1])
        squares = ((probabilities - truth) ** 2).sum(axis=1)
        values = {
            "brier": squares / 2 if truth.shape[1] == 2 else squares,
            "log_loss": -np.log(probabilities[truth].clip(1e-12)),
            "accuracy": probabilities.argmax(axis=1) == labels,
        }
        return cls(pd.DataFrame(values), truth, probabilities)

    @classmethod
    def of_numbers(cls, guesses: Numbers, labels: Numbers, centre: float) -> "CaseScores":
        """`centre` is near the labels, so that rounding spares their variance. Folds share it."""

        def details(means: Scores) -> Scores:
            variance = means["square"] - means["label"] ** 2
            r2 = 1 - means["mse"] / variance if variance > 1e-12 * means["square"] else np.nan
            return {"rmse": means["mse"] ** 0.5, "r2": r2, "bias": means["bias"]}

        errors, labels = guesses - labels, labels - centre
        losses = pd.DataFrame({"mae": np.abs(errors), "mse": errors**2})
        terms = losses.assign(label=labels, square=labels**2, bias=errors)
        return cls(losses, terms=terms, scores_of=details)

    @classmethod
    def joined(cls, parts: list["CaseScores"]) -> "CaseScores":
        def whole(*each: Any) -> Any:
            if isinstance(each[0], pd.DataFrame):
                return pd.concat(each, join="inner", ignore_index=True)
            return np.vstack(each) if isinstance(each[0], np.ndarray) else each[0]

        return cls._make(map(whole, *parts))

    def take(self, cases: Int[np.ndarray, " chosen"]) -> "CaseScores":
        fields: list[Any] = list(self)
        return CaseScores._make(x.take(cases, axis=0) if hasattr(x, "take") else x for x in fields)

    def overall(self) -> pd.Series:
        """Every score of all the cases, with the details. It is NaN where it is not defined."""
        return resampled(self.scorer(np.zeros(len(self.values), int), True), 1, 0).iloc[0]

    def scorer(self, units: Int[np.ndarray, " cases"], has_details: bool = False) -> Scorer:
        """`units` numbers, from 0, the patient or the stretch that each case is resampled with."""
        parts = [mean_scorer(self.values, units)]
        if self.truth is not None and self.probabilities is not None:
            parts.insert(0, _ranking_scorer(self.truth, self.probabilities, units))
            parts += [_class_scorer(self.truth, self.probabilities, units)] if has_details else []
        if has_details and self.terms is not None:
            means = mean_scorer(self.terms, units)
            parts.append(lambda weights: self.scores_of(means(weights)))
        return lambda weights: {name: x for part in parts for name, x in part(weights).items()}


def bootstrap_scores(
    methods: dict[str, CaseScores], units: Int[np.ndarray, " cases"]
) -> pd.DataFrame:
    """Each method's scores, and the difference of `model` from them, with percentile intervals."""
    return intervals({k: resampled(x.scorer(units), units.max() + 1) for k, x in methods.items()})


def intervals(draws: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """`bootstrap_scores`, from what `resampled` gave for each method."""

    def summary(values: pd.Series, name: str, prefix: str) -> dict[str, float]:
        low, high = values[1:].quantile([0.5 - LEVEL / 200, 0.5 + LEVEL / 200])
        return {name: values[0], f"{prefix}lo-{LEVEL}": low, f"{prefix}hi-{LEVEL}": high}

    rows = []
    for score in draws["model"]:
        for method in (name for name in draws if score in draws[name]):
            values = draws[method][score]
            row = {"score": score, "method": method} | summary(values, "value", "")
            if method != "model":
                row |= summary(draws["model"][score] - values, "difference", "difference-")
            rows.append(row)
    return pd.DataFrame(rows)


def resampled(scorer: Scorer, count: int, resamples: int = RESAMPLES) -> pd.DataFrame:
    """A column for each score. The first row is of the data as it is, and the rest of resamples.

    The `count` units are always drawn alike, so the rows of two methods pair.
    """
    rng, rows = np.random.default_rng(0), []
    for number in range(resamples + 1):
        chosen = rng.integers(count, size=count) if number else np.arange(count)
        with np.errstate(divide="ignore", invalid="ignore"):  # a resample may lack a class
            rows.append(scorer(np.bincount(chosen, minlength=count).astype(float)))
    return pd.DataFrame(rows).replace([-np.inf, np.inf], np.nan)


def resampled_units(keys: pd.DataFrame, groups: pd.Series) -> tuple[Int[np.ndarray, " cases"], str]:
    """What is resampled whole, since the cases within it are not independent."""
    units, distinct = pd.factorize(groups.loc[keys[ID]].to_numpy())
    if len(distinct) >= FEWEST_UNITS or not keys[ID].duplicated().any():
        return units, "groups" if groups.duplicated().any() else "series"
    order = keys[TIME].groupby(units).rank(method="dense", pct=True).to_numpy()
    stretches = np.ceil(order * (STRETCHES // len(distinct))).astype(int)
    return pd.factorize(stretches * len(distinct) + units)[0], "stretches of time"


def mean_scorer(values: pd.DataFrame, units: Int[np.ndarray, " cases"]) -> Scorer:
    """The mean of each column, over the cases that have a value."""
    by_unit, names = values.astype(float).groupby(units), list(values)
    sums, counts = by_unit.sum().to_numpy(), by_unit.count().to_numpy(float)
    return lambda weights: dict(zip(names, weights @ sums / (weights @ counts), strict=True))


def _class_scorer(truth: np.ndarray, probabilities: np.ndarray, units: np.ndarray) -> Scorer:
    """F1 and the calibration."""
    is_chosen = probabilities.argmax(axis=1)[:, None] == np.arange(truth.shape[1])
    confidence, is_right = probabilities.max(axis=1), truth[is_chosen]
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    overconfidence = np.eye(CALIBRATION_BINS)[bins] * (confidence - is_right)[:, None]
    terms = truth, is_chosen, truth & is_chosen, probabilities, overconfidence
    sums = [pd.DataFrame(x).groupby(units).sum().to_numpy(float) for x in terms]

    def scorer(weights: Weights) -> Scores:
        cases = weights @ sums[0].sum(axis=1)
        true, chosen, both, share, excess = (weights @ x / cases for x in sums)
        occurs = true + chosen > 0
        f1 = 2 * both[occurs] / (true + chosen)[occurs]
        scores = {"f1": f1.mean(), "weighted_f1": f1 @ true[occurs]}
        scores["calibration_error"] = np.abs(excess).sum()
        if len(true) == 2:
            scores |= {"observed": true[1], "predicted": share[1], "bias": share[1] - true[1]}
        return scores

    return scorer


def _ranking_scorer(truth: np.ndarray, probabilities: np.ndarray, units: np.ndarray) -> Scorer:
    """Of the second of two classes, and else the mean over those that occur."""
    classes = [1] if truth.shape[1] == 2 else np.flatnonzero(truth.any(axis=0)).tolist()
    ranks = [_rank_counts(truth[:, k], probabilities[:, k], units) for k in classes]

    def scorer(weights: Weights) -> Scores:
        counts = [(positives @ weights, negatives @ weights) for positives, negatives in ranks]
        areas = np.array([(auroc(*each), auprc(*each)) for each in counts])
        roc, precision = np.nansum(areas, axis=0) / np.isfinite(areas).sum(axis=0)
        return {"auroc": roc, "auprc": precision}

    return scorer


def _rank_counts(truth: np.ndarray, risks: np.ndarray, units: np.ndarray) -> list:
    """The positives and the negatives as `[rank, unit]`, so that no resample needs sorting."""
    from scipy.sparse import csr_array

    # Only a positive's risk is a threshold that matters. Odd ranks hold the ties with one.
    thresholds = np.unique(-risks[truth])
    ranks = np.searchsorted(thresholds, -risks) + np.searchsorted(thresholds, -risks, "right")
    shape = (2 * len(thresholds) + 1, units.max() + 1)
    return [csr_array((np.ones(x.sum()), (ranks[x], units[x])), shape) for x in (truth, ~truth)]


def auroc(positives: Counts, negatives: Counts) -> float:
    """The area under the ROC curve, or NaN if there is only one class."""
    pairs = positives.sum() * negatives.sum()
    return float(negatives @ (np.cumsum(positives) - positives / 2) / pairs) if pairs else np.nan


def auprc(positives: Counts, negatives: Counts) -> float:
    """The average precision, or NaN if there is no positive."""
    precision = np.cumsum(positives) / np.cumsum(positives + negatives).clip(1)
    return float(positives @ precision / positives.sum()) if positives.any() else np.nan


def covering(truths: Sequence[Changes], found: Changes, rows: int) -> float:
    """Each true segment's best Jaccard overlap with a found one, averaged over the rows.

    Each of `truths` is the changes that one person marked (van den Burg and Williams, 2020).

    >>> covering([[50]], [], 100)
    0.5
    """
    edges, shares = np.unique([0, *found, rows]), []
    for truth in truths:
        true = np.unique([0, *truth, rows])
        # Both sets of edges cut the rows into pieces, each the overlap of one pair of segments.
        cuts = np.union1d(edges, true)
        own, other = (np.searchsorted(x, cuts[:-1], side="right") - 1 for x in (true, edges))
        both, best = np.diff(cuts), np.zeros(len(true) - 1)
        np.maximum.at(best, own, both / (np.diff(true)[own] + np.diff(edges)[other] - both))
        shares.append(best @ np.diff(true) / rows)
    return float(np.mean(shares))


def change_f1(truths: Sequence[Changes], found: Changes, margin: int = 5) -> float:
    """A found change is right if it is within `margin` rows of a true one. Row 0 counts as one."""
    marked, reported = [{0, *truth} for truth in truths], {0, *found}

    def matches(truth: set[int]) -> int:
        left = set(reported)
        for row in sorted(truth):
            if near := [x for x in range(row - margin, row + margin + 1) if x in left]:
                left.remove(min(near, key=lambda other: abs(other - row)))
        return len(reported) - len(left)

    precision = matches(set().union(*marked)) / len(reported)
    recall = np.mean([matches(truth) / len(truth) for truth in marked])
    return float(2 * precision * recall / (precision + recall))


def validated_weight(
    losses: Float64[np.ndarray, "cases weights"],
    penalty: float = 0.0,
    significance: float = 0.0,
    is_allowed: Bool[np.ndarray, " weights"] | bool = True,
) -> float:
    """The weight with the best mean gain over none, or else 0.

    Args:
        losses: of independent cases, at evenly spaced weights from 0 to 1.
        penalty: each gain is lowered by this many of its standard errors.
        significance: only a gain above this many of its standard errors counts.
        is_allowed: rules out weights for other reasons.

    >>> validated_weight(np.array([[3.0, 1, 2], [3, 1, 4]]), significance=2)
    0.5
    """
    gains = losses[:, :1] - losses
    means = gains.mean(axis=0)
    errors = gains.std(axis=0) / np.sqrt(max(len(gains) - 1, 1))
    counts = is_allowed & (means > significance * errors)
    best = np.argmax(np.where(counts, means - penalty * errors, 0))
    return float(np.linspace(0, 1, len(means))[best])
