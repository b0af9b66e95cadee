"""Intervals of scores and of their differences, by resampling whole patients or stretches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

# With this many resamples, a bound varies by about 2% of the interval's width.
RESAMPLES, LEVEL = 1000, 95
Weights = Float64[np.ndarray, " units"]


class CaseScores(NamedTuple):
    """How one method did on each case of a test.

    Attributes:
        values: a column for each score that is a mean over the cases.
        truth: with `probabilities`, for the scores that rank the cases.
    """

    values: pd.DataFrame
    truth: Bool[np.ndarray, "cases classes"] | None = None
    probabilities: Float64[np.ndarray, "cases classes"] | None = None

    @classmethod
    def joined(cls, parts: list["CaseScores"]) -> "CaseScores":
        values, truths, probabilities = zip(*parts, strict=True)
        ranked = () if truths[0] is None else (np.vstack(truths), np.vstack(probabilities))
        return cls(pd.concat(values, join="inner", ignore_index=True), *ranked)


def score_table(methods: dict[str, CaseScores], units: Int[np.ndarray, " cases"]) -> pd.DataFrame:
    """Each score of each method, and the difference of `model` from it, with percentile intervals.

    Args:
        methods: all on the same cases, and so with the same resamples.
        units: the number, from 0, of what each case is resampled with.
    """
    count, rng = units.max() + 1, np.random.default_rng(0)
    scorers = {name: _scorers(cases, units) for name, cases in methods.items()}
    draws: dict[tuple[str, str], list[float]] = {}
    for number in range(RESAMPLES + 1):  # the first is the data as it is
        chosen = rng.integers(count, size=count) if number else np.arange(count)
        weights = np.bincount(chosen, minlength=count).astype(float)
        for method, own in scorers.items():
            for score, scorer in own.items():
                draws.setdefault((score, method), []).append(scorer(weights))

    def summary(values: pd.Series, name: str, prefix: str) -> dict[str, float]:
        low, high = values[1:].quantile([0.5 - LEVEL / 200, 0.5 + LEVEL / 200])
        return {name: values[0], f"{prefix}lo-{LEVEL}": low, f"{prefix}hi-{LEVEL}": high}

    rows = []
    for score in scorers["model"]:
        for method in (name for name in methods if score in scorers[name]):
            values = pd.Series(draws[score, method])
            row = {"score": score, "method": method} | summary(values, "value", "")
            if method != "model":
                row |= summary(draws[score, "model"] - values, "difference", "difference-")
            rows.append(row)
    return pd.DataFrame(rows)


def _scorers(cases: CaseScores, units: np.ndarray) -> dict[str, Callable[[Weights], float]]:
    """Each gives a score from how often each unit was drawn."""
    sizes = np.bincount(units)

    def mean_of(column: pd.Series) -> Callable[[Weights], float]:
        sums = np.bincount(units, column.to_numpy(float))
        return lambda weights: weights @ sums / (weights @ sizes)

    means = {name: mean_of(column) for name, column in cases.values.items()}
    if cases.truth is None or cases.probabilities is None:
        return means
    # As in `score_classes`: the second of two classes, and else the mean over those present.
    classes = [1] if cases.truth.shape[1] == 2 else np.flatnonzero(cases.truth.any(axis=0))
    rankings = [_Ranking(cases.truth[:, k], cases.probabilities[:, k], units) for k in classes]
    return {
        "auroc": lambda weights: pd.Series([each.auroc(weights) for each in rankings]).mean(),
        "auprc": lambda weights: pd.Series([each.auprc(weights) for each in rankings]).mean(),
    } | means


class _Ranking:
    """The cases are sorted once, since scikit-learn would sort them for every resample."""

    def __init__(self, truth: np.ndarray, risks: np.ndarray, units: np.ndarray) -> None:
        from scipy.sparse import csr_array

        # Only a positive's risk is a threshold that matters. Odd places hold the ties with one.
        thresholds = np.unique(-risks[truth])
        places = np.searchsorted(thresholds, -risks) + np.searchsorted(thresholds, -risks, "right")
        shape = (2 * len(thresholds) + 1, units.max() + 1)
        self.tallies = [
            csr_array((np.ones(own.sum()), (places[own], units[own])), shape)
            for own in (truth, ~truth)
        ]

    def auroc(self, weights: Weights) -> float:
        positives, negatives = (tally @ weights for tally in self.tallies)
        pairs = positives.sum() * negatives.sum()
        return negatives @ (np.cumsum(positives) - positives / 2) / pairs if pairs else np.nan

    def auprc(self, weights: Weights) -> float:
        positives, negatives = (tally @ weights for tally in self.tallies)
        precision = np.cumsum(positives) / np.cumsum(positives + negatives).clip(1)
        return positives @ precision / positives.sum() if positives.any() else np.nan
