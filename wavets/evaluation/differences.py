"""Scores over seeds, and whether one method's differs from the best by more than chance."""

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.evaluation.metrics import LEVEL

BEST, WITHIN_CHANCE, WORSE = "best", "within chance", "worse"
HIGHER_IS_BETTER = ("accuracy", "auroc", "auprc")
# One score of each seed: on the test cases as they are, and then on each resample of them.
Draws = Float64[np.ndarray, "seeds draws"]


def score_table(resampled: dict[str, list[pd.DataFrame]], units: int) -> pd.DataFrame:
    """A row for each score and method, the best method first.

    Args:
        resampled: by method, each seed's `metrics.resampled`. A baseline has one.
        units: how many independent parts the test cases have.
    """
    rows = []
    for score in dict.fromkeys(name for seeds in resampled.values() for name in seeds[0]):
        draws = {
            method: np.array([seed[score] for seed in seeds])
            for method, seeds in resampled.items()
            if score in seeds[0] and not np.isnan(seeds[0][score][0])
        }
        sign = -1 if score in HIGHER_IS_BETTER else 1
        order = sorted(draws, key=lambda method: sign * draws[method][:, 0].mean())
        for method in order:
            row = {"method": method, "score": score} | _mean(draws[method], units, score)
            if score.startswith("coverage"):  # neither more nor less is better
                rows.append(row)
            elif method == order[0]:
                rows.append(row | {"difference": 0.0, "verdict": BEST})
            else:
                rows.append(row | _difference(draws[method], draws[order[0]], units))
    bounds = [f"{prefix}{end}-{LEVEL}" for prefix in ("", "difference-") for end in ("lo", "hi")]
    columns = ["method", "score", "value", "sd", *bounds[:2], "difference", *bounds[2:], "verdict"]
    return pd.DataFrame(rows, columns=columns)


def _mean(draws: Draws, units: int, score: str) -> dict[str, float]:
    value, margin = draws[:, 0].mean(), _margin(draws.mean(axis=0), units, draws)
    most = 1 if score in HIGHER_IS_BETTER else 100 if score.startswith("coverage") else np.inf
    return {
        "value": value,
        "sd": pd.Series(draws[:, 0]).std(),
        f"lo-{LEVEL}": max(value - margin, 0),
        f"hi-{LEVEL}": min(value + margin, most),
    }


def _difference(own: Draws, best: Draws, units: int) -> dict[str, float | str]:
    paired = own.mean(axis=0) - best.mean(axis=0)
    margin = _margin(paired, units, own, best)
    return {
        "difference": paired[0],
        f"difference-lo-{LEVEL}": paired[0] - margin,
        f"difference-hi-{LEVEL}": paired[0] + margin,
        "verdict": WORSE if abs(paired[0]) > margin else WITHIN_CHANCE,
    }


def _margin(resampled: Float64[np.ndarray, " draws"], units: int, *methods: Draws) -> float:
    """Half of Welch's interval, for the chance in the test cases and in each method's seeds.

    Resampling three seeds would hide how little they say of their own spread.
    """
    from scipy import stats

    if units < 2:
        return np.nan
    parts = [(np.nanvar(resampled[1:]) * units / (units - 1), units - 1)]
    parts += [(x[:, 0].var(ddof=1) / len(x), len(x) - 1) for x in methods if len(x) > 1]
    variances, freedoms = np.transpose(parts)
    if not variances.any():
        return 0.0
    freedom = variances.sum() ** 2 / (variances**2 / freedoms).sum()
    return float(stats.t.ppf(0.5 + LEVEL / 200, freedom) * np.sqrt(variances.sum()))
