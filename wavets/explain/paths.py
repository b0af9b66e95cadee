"""From a baseline of typical values to the data: integrated gradients, importance and hiding."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Float64

from wavets.explain import scales
from wavets.explain.gradients import Inputs, Map, Maps, Parts, Predictions, inputs_of

# The backward passes that each method takes.
PASSES = {"gradient": 1, "integrated": 64, "importance": 8}
# The median size of the difference between two draws from a standard normal distribution.
NORMAL_STEP = 0.954


def integrated(predictions: Predictions) -> tuple[Map, float]:
    """Each value's share of the change from the baseline, and the largest shortfall."""
    # The scale that a network divides by changes fastest near a flat baseline. Squaring the
    # nodes crowds the points there, and `nodes` is the weight that this substitution brings.
    nodes, weights = np.polynomial.legendre.leggauss(PASSES["integrated"])
    nodes, gaps = (nodes + 1) / 2, _gaps(predictions)
    shares, _ = _integral(predictions, gaps, nodes**2, weights * nodes, 0 * nodes)
    start, end = (predictions.backward(x)[0] for x in ({k: -x for k, x in gaps.items()}, {}))
    totals = np.add.reduceat(shares.sum(axis=1), predictions.table.first_row)
    return shares, float(np.abs(end - start - totals).max())


def importance(predictions: Predictions) -> tuple[Maps, Map]:
    """Integrated gradients from noise: their sizes at each wavelet level, and each signed share.

    The networks measure a signal by its own changes. On a straight path from a flat baseline
    they would see one shape all along, and the quietest signals would get the steepest
    gradients. So the path starts from noise as rough as each signal, drawn anew along the way.
    """
    own, count = predictions.decided(), PASSES["importance"]
    gaps, ways = _gaps(own), (np.arange(count) + 0.5) / count
    departures = own.by_row(gaps)["dense"]
    noises = (sign * x for x in _noises(own, departures, count // 2) for sign in (1, -1))
    signed, slopes = _integral(own, gaps, ways, [1 / count] * count, noises)
    gradient, gap, seen = map(own.stacked, (slopes, departures, own.is_measured))
    depth = max(len(own.attribution.levels) - 1, 0)
    levels = scales.sizes(gradient, gap, seen, depth, own.attribution.is_sharp)
    return own.unstacked(levels, np.abs(signed)), signed


def hidden(
    prediction: Predictions, sizes: Map, share: float, rng: np.random.Generator
) -> Float64[np.ndarray, " 3"]:
    """The answer for one series, as `importance` explains it; then with some values hidden.

    That `share` of the measurements is put at the baseline: first those with the greatest
    `sizes`, and then as many at random.
    """
    own = prediction.decided()
    # It asks as `level_gradients` or `importance` does, and so compiles nothing more.
    levels = len(own.attribution.levels) if own.attribution.signal else 0
    parts: Parts = "levels" if levels else "last"
    gaps, answers = _gaps(own), []
    both = np.hstack([gaps["dense"], gaps["sparse"]])
    cells = np.flatnonzero(own.is_measured[:, : both.shape[1]])
    ranked = cells[np.argsort(-sizes[:, : both.shape[1]].ravel()[cells], kind="stable")]
    for order in (cells[:0], ranked, rng.permutation(cells)):
        moves, chosen = np.zeros_like(both), order[: math.ceil(share * len(cells))]
        moves.flat[chosen] = -both.flat[chosen]
        dense, sparse = np.hsplit(moves, [gaps["dense"].shape[1]])
        answers += [own.backward({"dense": dense, "sparse": sparse}, parts, range(levels or 1))[0]]
    return np.concatenate(answers)


def _integral(
    predictions: Predictions,
    gaps: Inputs,
    ways: Iterable[float],
    weights: Iterable[float],
    noises: Iterable[Any],
) -> tuple[Map, Float64[np.ndarray, "rows signals"]]:
    """The weighted sum of the gradients along a path: times the `gaps`, and for the signals alone.

    Each point lies at a share of the way to the data, from a baseline with noise on its signals.
    """
    sums: Inputs = dict.fromkeys(gaps, 0.0)
    for way, weight, noise in zip(ways, weights, noises, strict=True):
        moves = {name: (way - 1) * x for name, x in gaps.items()}
        moves["dense"][: len(predictions.values)] += (1 - way) * noise
        for name, (slopes,) in predictions.backward(moves)[1].items():
            sums[name] += weight * slopes
    shares = {name: sums[name] * x for name, x in predictions.by_row(gaps).items()}
    return predictions.by_feature(shares), sums["dense"]


def _gaps(predictions: Predictions) -> Inputs:
    """How far the data lies from the baseline: typical values, at the data's own times."""
    table, case, attribution = predictions.table, predictions.case, predictions.attribution
    inputs = inputs_of(case)
    baseline = {name: np.zeros_like(x) for name, x in inputs.items()}
    baseline |= {name: inputs[name] for name in ("delta", "static_delta")}
    # The user's own known columns come first. Those after them are made from the times.
    own = len(predictions.model.schema.features("known"))
    baseline["known"][:, own:] = inputs["known"][:, own:]
    baseline |= attribution.neutral_covariates(table, case)
    baseline["dense"][: len(table.values)] = attribution.neutral_signals(table, case)
    return {name: np.nan_to_num(x - baseline[name]) for name, x in inputs.items()}


def _noises(
    predictions: Predictions, signals: Float[np.ndarray, "rows signals"], count: int
) -> Iterator[Float64[np.ndarray, "rows signals"]]:
    """With each signal's median step. A series gets the same alone as among others."""
    table, seen, width = predictions.table, predictions.seen, signals.shape[1]
    measured = pd.DataFrame(signals).where(predictions.is_measured[:, :width])
    medians = measured.groupby(table.series).diff().abs().groupby(table.series).transform("median")
    ages = np.maximum(seen[table.series] - 1 - table.position, 0)
    for seed in range(count):
        draws = np.random.default_rng(seed).normal(size=(seen.max(), width))
        yield draws[ages] * np.nan_to_num(medians) / NORMAL_STEP
