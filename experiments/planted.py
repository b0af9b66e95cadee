"""Series with planted causes: lags of an autoregression, and the classes of Queen et al. (2023)."""

import numpy as np
import pandas as pd
from jaxtyping import Float64
from scipy.signal import lfilter

LAGS = {
    "1, 2": {1: 0.5, 2: 0.3},
    "1, 37": {1: 0.3, 37: 0.6},
    "3, 20, 61": {3: -0.4, 20: 0.25, 61: 0.25},
}
CLASS_SETS = ("FreqShapes", "SeqComb-UV", "SeqComb-MV", "LowVar")
Signals = Float64[np.ndarray, "time signals"]


def autoregression(weights: dict[int, float], seed: int, rows: int = 12_000) -> pd.DataFrame:
    """`y`, and the `noise` in it, which is the error of the best forecast."""
    noise, polynomial = (
        np.random.default_rng(seed).normal(size=rows),
        np.eye(1, max(weights) + 1)[0],
    )
    polynomial[list(weights)] = -np.array(list(weights.values()))
    return pd.DataFrame({"y": lfilter([1], polynomial, noise), "noise": noise})


def classes(name: str, series: int, seed: int) -> pd.DataFrame:
    """One of CLASS_SETS, with four equal classes in `label`."""
    rng, make = np.random.default_rng(seed), {"FreqShapes": _spikes, "LowVar": _calm_stretch}
    signals = 4 if name == "SeqComb-MV" else 1
    values = np.array(
        [
            make[name](rng, n % 4) if name in make else _ramps(rng, n % 4, signals)
            for n in range(series)
        ]
    )
    ids, times = np.indices(values.shape[:2]).reshape(2, -1)
    frame = pd.DataFrame(values.reshape(len(ids), -1)).add_prefix("x")
    return frame.assign(unique_id=ids, ds=times, label=np.array(list("abcd"))[ids % 4])


def _background(rng: np.random.Generator, signals: int, noise: float) -> Signals:
    u = rng.uniform(0, 0.5, (202, signals))
    values = lfilter([1], [1, -0.3], 1.5 * u[:-2] * u[2:] + 0.1, axis=0)
    return values + rng.normal(0, noise, values.shape)


def _spikes(rng: np.random.Generator, label: int) -> Signals:
    values, period, sign = np.zeros((52, 1)), (10, 17)[label // 2], (1, -1)[label % 2]
    for start in range(rng.integers(50 - period), 50, period):
        values[start : start + 3, 0] = sign * np.array([1.75, 2, 1.75])
    return values[:50] + rng.normal(0, 0.25, (50, 1))


def _ramps(rng: np.random.Generator, label: int, signals: int) -> Signals:
    values = _background(rng, signals, 0.01)
    shortest, pace = (10, 10) if signals == 1 else (15, 5)
    height, stop = 5 * (abs(values.min()) + abs(values.max())), 0
    columns = np.resize(rng.permutation(signals), 2)
    for sign, column in zip(((), (-1, -1), (1, 1), (1, -1))[label], columns, strict=False):
        length = int(rng.integers(shortest, 2 * shortest))
        start = int(rng.integers(stop, 200 - length) if stop else rng.integers(100))
        steps, stop = np.arange(length) - length // 2, start + length
        values[start:stop, column] = sign * height / length * steps + np.sin(
            rng.poisson(pace) * steps
        )
    return values


def _calm_stretch(rng: np.random.Generator, label: int) -> Signals:
    values, start, length = _background(rng, 2, 1.0), rng.integers(20, 160), rng.integers(10, 20)
    values[start : start + length, label // 2] = rng.normal((-1.5, 1.5)[label % 2], 0.1, length)
    return values
