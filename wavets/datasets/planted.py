"""Series with planted causes: lags of an autoregression, and the classes of Queen et al. (2023)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64

from wavets.errors import WavetsError, require_choice

CLASS_SETS = ("FreqShapes", "SeqComb-UV", "SeqComb-MV", "LowVar")
Signals = Float64[np.ndarray, "time signals"]
Cells = Bool[np.ndarray, "time signals"]


class Planted(NamedTuple):
    frame: pd.DataFrame
    causes: pd.DataFrame


def autoregression(weights: Mapping[int, float], seed: int = 0, rows: int = 12_000) -> pd.DataFrame:
    """`y[t] = sum of weights[k] y[t - k] + noise`. The best forecast's gradient is `weights`.

    Args:
        weights: by lag.
        seed: of the noise, whose deviation is 1.
        rows: how many to draw.

    Returns:
        `y`, and the `noise` in it, which is the error of the best forecast.

    Raises:
        WavetsError: if there is no lag, or one is under 1.

    Examples:
        >>> wavets.datasets.planted.autoregression({1: 0.3, 37: 0.6}, rows=100).shape
        (100, 2)
    """
    from scipy.signal import lfilter

    if min(weights, default=0) < 1:
        raise WavetsError(f"weights must have lags from 1 up, such as {{1: 0.5}}, not {weights}.")
    noise, polynomial = np.random.default_rng(seed).normal(size=rows), np.zeros(max(weights) + 1)
    polynomial[[0, *weights]] = 1, *(-weight for weight in weights.values())
    return pd.DataFrame({"y": lfilter([1], polynomial, noise), "noise": noise})


def classes(kind: str = "LowVar", series: int = 5000, seed: int = 0) -> Planted:
    """Four equal classes, each of which a few known values decide (Queen et al., 2023).

    Args:
        kind: `FreqShapes`, `SeqComb-UV`, `SeqComb-MV` or `LowVar`.
        series: how many to draw.
        seed: of the draw.

    Returns:
        The `frame`, with the signals `x0`, `x1` and so on, and a `label`. And its `causes`:
        `unique_id, ds, variable, is_cause`, in the order of the rows of `influence`.

    Raises:
        WavetsError: if the kind is unknown, or there is no series.

    Examples:
        >>> frame, causes = wavets.datasets.planted.classes("LowVar", series=4)
        >>> frame.shape, causes.shape
        ((800, 5), (1600, 4))
    """
    require_choice("kind", kind, CLASS_SETS)
    if series < 1:
        raise WavetsError(f"series must be 1 or more, not {series}.")
    rng, make = np.random.default_rng(seed), {"FreqShapes": _spikes, "LowVar": _calm_stretch}
    signals = 4 if kind == "SeqComb-MV" else 1
    drawn = [
        make[kind](rng, n % 4) if kind in make else _ramps(rng, n % 4, signals)
        for n in range(series)
    ]
    values, cells = map(np.array, zip(*drawn, strict=True))
    names = pd.Index([f"x{column}" for column in range(values.shape[2])])
    ids, times = np.indices(values.shape[:2]).reshape(2, -1)
    frame = pd.DataFrame(values.reshape(len(ids), -1), columns=names)
    frame = frame.assign(unique_id=ids, ds=times, label=np.array(list("abcd"))[ids % 4])
    ids, times, columns = np.indices(values.shape).reshape(3, -1)
    causes = {"unique_id": ids, "ds": times, "variable": names[columns], "is_cause": cells.ravel()}
    return Planted(frame, pd.DataFrame(causes))


def load(kind: str = "LowVar", series: int = 5000, seed: int = 0) -> pd.DataFrame:
    """Without the causes, which a model would take for features."""
    return classes(kind, series, seed).frame


def _background(rng: np.random.Generator, signals: int, noise: float) -> tuple[Signals, Cells]:
    from scipy.signal import lfilter

    u = rng.uniform(0, 0.5, (202, signals))
    values = lfilter([1], [1, -0.3], 1.5 * u[:-2] * u[2:] + 0.1, axis=0)
    return values + rng.normal(0, noise, values.shape), np.zeros(values.shape, bool)


def _spikes(rng: np.random.Generator, label: int) -> tuple[Signals, Cells]:
    values, period, sign = np.zeros((52, 1)), (10, 17)[label // 2], (1, -1)[label % 2]
    for start in range(rng.integers(50 - period), 50, period):
        values[start : start + 3, 0] = sign * np.array([1.75, 2, 1.75])
    return values[:50] + rng.normal(0, 0.25, (50, 1)), values[:50] != 0


def _ramps(rng: np.random.Generator, label: int, signals: int) -> tuple[Signals, Cells]:
    values, cells = _background(rng, signals, 0.01)
    shortest, pace = (10, 10) if signals == 1 else (15, 5)
    height, stop = 5 * (abs(values.min()) + abs(values.max())), 0
    columns = np.resize(rng.permutation(signals), 2)
    for sign, column in zip(((), (-1, -1), (1, 1), (1, -1))[label], columns, strict=False):
        length = int(rng.integers(shortest, 2 * shortest))
        start = int(rng.integers(stop, 200 - length) if stop else rng.integers(100))
        steps, stop = np.arange(length) - length // 2, start + length
        ripple = np.sin(rng.poisson(pace) * steps)
        values[start:stop, column] = sign * height / length * steps + ripple
        cells[start:stop, column] = True
    return values, cells


def _calm_stretch(rng: np.random.Generator, label: int) -> tuple[Signals, Cells]:
    values, cells = _background(rng, 2, 1.0)
    start, length = rng.integers(20, 160), rng.integers(10, 20)
    values[start : start + length, label // 2] = rng.normal((-1.5, 1.5)[label % 2], 0.1, length)
    cells[start : start + length, label // 2] = True
    return values, cells
