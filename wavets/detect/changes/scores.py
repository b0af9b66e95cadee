"""Three scores, each of which proposes the likeliest change in a stretch of one signal.

The offline network sees changes of level, slope, spread and season.

A change of shape may leave the level, the spread and the spectrum alone. But windows then find
their nearest neighbours on their own side of it, as in ClaSP (Ermshaus, Schaefer and Leser, 2023).
Here a window is a few of its Haar means, only a sample of the windows is compared, and the score is
measured against the graph's own noise.

The network overlooks bends that are slight beside the trend itself. For those a line with a few
knots is fitted. That counts only if it leaves white noise, and if the Bayesian information
criterion prefers it to a smooth curve, since growth that quickens by degrees is steady.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Float64, Int

from wavets.cells.base import Params
from wavets.detect.changes import search
from wavets.detect.changes.network import BINS, symmetric_logits, to_bins
from wavets.detect.changes.search import EXACT, Proposal, Score, Terms, Values

Logits = Float64[np.ndarray, " bins"]
Graph = Float64[np.ndarray, "bins bins"]


def all_scores(weights: Params) -> tuple[Score, Score, Score]:
    """That of the network with these weights, that of shapes, and that of bends."""
    return partial(_ask_network, jax.device_put(weights)), _propose_shape, _propose_bend


FEWEST_ROWS = 8  # that the network can judge
# A stretch is padded to one of these lengths. Of a longer one, only a run of rows in each bin is
# read, so that no stretch costs more.
PADDED_ROWS = (2**8, 2**11, 2**14)
_to_bins = jax.jit(jax.vmap(to_bins))


def _ask_network(weights: Params, values: Values) -> Proposal | None:
    if len(values) < FEWEST_ROWS or values.min() == values.max():
        return None
    logits = _logits(weights, values)
    return Proposal(_likeliest(logits, len(values)), _log_odds(logits), partial(_zoom_in, weights))


def _zoom_in(weights: Params, values: Values, row: int, zoom: float = 1 / 6) -> int:
    """Look again at the share `zoom` of the rows, until a bin is a row or the change is lost."""
    if len(values) > BINS and (bend := _bend_near(values, row)) is not None:
        return bend
    rows = len(values)
    while rows > BINS:
        slack, rows = 1.5 * rows / BINS + 1, max(int(rows * zoom), BINS)
        start = int(np.clip(row - rows // 2, 0, len(values) - rows))
        logits = _logits(weights, values[start : start + rows])
        distances = np.abs(start + np.arange(1, BINS) * rows / BINS - row)
        logits[1:] -= (distances / slack) ** 2 / 4
        if _log_odds(logits) < -1:
            break
        row = start + _likeliest(logits, rows)
    return row


def _logits(weights: Params, values: Values) -> Logits:
    if len(values) > PADDED_ROWS[-1]:
        firsts = np.arange(BINS) * len(values) // BINS
        values = values[(firsts[:, None] + np.arange(PADDED_ROWS[-1] // BINS)).ravel()]
    size = next(size for size in PADDED_ROWS if len(values) <= size)
    # Standardised in float64 first, which keeps any unit and offset harmless.
    values = (values - values[0]) / (np.ptp(values) or 1)
    padded = np.pad(values.astype(np.float32), (0, size - len(values)))
    bins = _to_bins(padded[None], np.array([len(values)], np.int32))
    return np.array(symmetric_logits(weights, bins), np.float64)[0]


def _log_odds(logits: Logits) -> float:
    return float(np.logaddexp.reduce(logits[1:]) - logits[0])


def _likeliest(logits: Logits, rows: int, near: int = 3) -> int:
    """The median of the likeliest run of places, which has `near` on each side, as a row."""
    probabilities = np.append(0, np.exp(logits[1:] - logits[1:].max()))
    middle = np.convolve(probabilities, np.hanning(2 * near + 3), "same").argmax()
    probabilities[np.abs(np.arange(BINS) - middle) > near] = 0
    # Place k stands for the changes from k - 1/2 to k + 1/2.
    place = np.interp(probabilities.sum() / 2, np.cumsum(probabilities), np.arange(BINS) + 0.5)
    return int(np.clip(round(place * rows / min(rows, BINS)), 1, rows - 1))


# The graph of shapes has a node for each of this many bins, and needs that many rows.
NODES, FEWEST_SHAPE_ROWS = 96, 200
# Each view's width, and whether a window's size is taken out as well as its mean.
VIEWS = ((8, True), (16, False), (32, True), (64, False))
MEANS_A_WINDOW, NEIGHBOURS = 16, 3
MOST_QUERIES, MOST_COMPARED = 768, 3072
# A stretch has shapes only if its widest windows hold this share of its spread.
LEAST_LOCAL_SPREAD = 0.5
# The graph's noise is read from this many of its slowest cosines.
COSINES = 24
# The score that is as likely a change as not, and the log-odds of each unit more.
EVEN_SCORE, ODDS_A_UNIT = 4.75, 1.5


def _unit_rows(x: Float64[np.ndarray, "rows bins"]) -> Float64[np.ndarray, "rows bins"]:
    x = x - x.mean(axis=1, keepdims=True)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


STEPS = _unit_rows(np.tri(NODES - 1, NODES))
WAVES = _unit_rows(np.cos(np.outer(range(1, COSINES + 1), np.arange(NODES) + 0.5) * np.pi / NODES))


def _propose_shape(values: Values, edge: int = 4) -> Proposal | None:
    if len(values) < FEWEST_SHAPE_ROWS or values.min() == values.max():
        return None
    values, rng = (values - values[0]) / np.ptp(values), np.random.default_rng(0)
    views = [(width, is_scaled) for width, is_scaled in VIEWS if 8 * width <= len(values)]
    graph, widest = np.zeros((NODES, NODES)), views[-1][0]
    # Chosen at random, since an even spacing could fall in step with a cycle.
    count = len(values) - widest + 1
    starts = np.sort(rng.choice(count, min(count, MOST_COMPARED), replace=False))
    for width, is_scaled in reversed(views):
        own = starts + (widest - width) // 2
        windows = values[own[:, None] + np.arange(width)]
        windows = windows - windows.mean(axis=1, keepdims=True)
        if width == widest and windows.std() < LEAST_LOCAL_SPREAD * values[starts].std():
            return None
        windows = windows.reshape(len(own), min(width, MEANS_A_WINDOW), -1).mean(axis=2)
        # Ties, as among counts, would all go to the earliest window.
        windows += 1e-3 * windows.std() * rng.standard_normal(windows.shape)
        size = np.linalg.norm(windows, axis=1, keepdims=True) if is_scaled else windows.std()
        part = _graph((windows / (size + 1e-30)).astype(np.float32), own, width, len(values))
        graph += part / _noise(part)
    scores = np.sum((STEPS @ graph) * STEPS, axis=1) / _noise(graph)
    best = edge + scores[edge:-edge].argmax()
    row = (best + 1) * len(values) // NODES
    return Proposal(int(row), float(ODDS_A_UNIT * (scores[best] - EVEN_SCORE)), _sharpen_shape)


def _sharpen_shape(values: Values, row: int) -> int:
    """Look again at fewer rows, for as long as the change shows clearly in them."""
    rows = len(values)
    while (rows := rows // 3) >= 10 * NODES:
        start = int(np.clip(row - rows // 2, 0, len(values) - rows))
        closer = _propose_shape(values[start : start + rows])
        if not closer or closer.evidence < 0 or abs(start + closer.row - row) > 6 * rows / NODES:
            break
        row = start + closer.row
    return row


def _graph(
    windows: Float[np.ndarray, "windows means"],
    starts: Int[np.ndarray, " windows"],
    width: int,
    rows: int,
) -> Graph:
    """How many more neighbours each pair of bins shares than chance would give it."""
    queries = np.linspace(0, len(starts) - 1, min(MOST_QUERIES, len(starts) // 3)).astype(int)
    nearness = windows[queries] @ windows.T
    nearness -= (windows**2).sum(axis=1)[None] / 2
    overlaps = np.searchsorted(starts, starts[queries, None] + [-width, width])
    for own, (first, stop) in zip(nearness, overlaps, strict=True):
        own[first:stop] = -np.inf
    bins, graph = (starts + width // 2) * NODES // rows, np.zeros((NODES, NODES))
    for rank in range(1, NEIGHBOURS + 1):
        nearest = nearness.argmax(axis=1)
        np.add.at(graph, (bins[queries], bins[nearest]), rank**-0.5)
        beside = (nearest[:, None] + [-1, 0, 1]).clip(0, len(starts) - 1)
        np.put_along_axis(nearness, beside, -np.inf, axis=1)

    apart = np.abs(np.subtract.outer(np.arange(NODES), np.arange(NODES)))
    possible = np.clip(apart - width * NODES / rows + 0.5, 0, 1) * (apart > 0)
    graph = (graph + graph.T) * (apart > 0)
    # Chance keeps each bin's number of neighbours, and pairs only windows that do not overlap.
    weight = np.ones(NODES)
    for _ in range(8):
        weight = np.sqrt(weight * graph.sum(axis=1) / (possible @ weight + 1e-9))
    return graph - possible * np.outer(weight, weight)


def _noise(graph: Graph) -> float:
    """The score's standard error. A change adds little to the terms far from the diagonal."""
    terms = (WAVES @ graph @ WAVES.T)[np.triu_indices(COSINES, 3)]
    return float(np.sqrt(2 * np.mean(terms**2))) + 1e-9


FEWEST_BEND_ROWS, MOST_KNOTS, SWEEPS = 16, 4, 3
# Unless the fit is exact, it needs this many rows, since a few knots whiten any short series, and
# one line has to explain this share of the variance. The network sees the bends of other series.
FEWEST_NOISY_ROWS, TREND_SHARE = 96, 0.8
# Knots are this share of the stretch apart. Two that are closer stand for a step.
LEAST_APART = 0.08
# In units of log(bins) of deviance: what a knot costs, and what it has to gain by itself.
KNOT_COST, LEAST_GAIN = 1.5, 5.0
# White noise has a correlation with the bin before of under this.
MOST_CORRELATION = 0.25
# The log-odds of such a fit stay under those of a change that the network is sure of, unless it
# leaves less than this share of the variance.
EVIDENCE, EXACT_EVIDENCE, NEARLY_EXACT = 3.0, 12.0, 1e-5


def _propose_bend(values: Values) -> Proposal | None:
    """The clearest knot of the line with the fewest that fits."""
    if len(values) < FEWEST_BEND_ROWS:
        return None
    means = search.binned(values)
    bins, unit = len(means), np.log(len(means))
    off_line = search.residuals(_line(bins), means)
    total = off_line @ off_line
    if total < bins * EXACT or _correlation(off_line) < MOST_CORRELATION:
        return None
    is_noisy = np.mean(np.abs(np.diff(values, 2)) > EXACT * np.ptp(values)) > 0.5
    if is_noisy and (len(values) < FEWEST_NOISY_ROWS or off_line.var() > 1 - TREND_SHARE):
        return None

    def criterion(terms: Terms, cost: float = 0.0) -> float:
        errors = search.residuals(terms, means)
        return bins * np.log(errors @ errors + NEARLY_EXACT * total) + cost * unit

    step = np.arange(bins) >= next(_gains(means, _line(bins))).argmax()
    rival = min(
        criterion(search.polynomial(bins, 2), 1),
        criterion(search.polynomial(bins, 3), 2),
        criterion(np.column_stack([_line(bins), step]), KNOT_COST),
    )
    # Binning blurs a knot, so even an exact line with bends leaves a little.
    allowed = total * (NEARLY_EXACT if bins == len(values) else 100 * NEARLY_EXACT)
    knots: list[int] = []
    for count in range(1, MOST_KNOTS + 1):
        knots.append(_next_knot(means, knots))
        for _ in range(SWEEPS * count if count > 1 else 0):
            knots = [*knots[1:], _next_knot(means, knots[1:])]
        left = search.residuals(line := _line(bins, knots), means)
        is_white = abs(_correlation(left)) < MOST_CORRELATION
        is_best = is_white and criterion(line, KNOT_COST * count) <= rival
        if is_best if is_noisy else left @ left < allowed:
            without = [criterion(np.delete(line, i, axis=1)) for i in range(count)]
            if min(without) < criterion(line, LEAST_GAIN):
                return None
            rows = [round(knot * len(values) / bins) for knot in knots]
            evidence = EVIDENCE if is_noisy else EXACT_EVIDENCE
            return Proposal(rows[np.argmax(without)], evidence, partial(_sharpen_bend, rows))
    return None


def _sharpen_bend(knots: list[int], values: Values, row: int) -> int:
    start = max((knot for knot in knots if knot < row), default=0)
    stop = min((knot for knot in knots if knot > row), default=len(values))
    return start + (_bend_near(values[start:stop], row - start) or row - start)


def _bend_near(values: Values, row: int, reach: float = 0.25, least: float = 0.05) -> int | None:
    """Where two lines that meet fit best, if that is near `row` and fits better than any step.

    A bend fades from view as one zooms in, but least squares places it well. It is looked for
    within the share `reach` of the shorter side, and must explain `least` of what one line leaves.
    """
    rows = len(values)
    left = search.residuals(_line(rows), (values - values.mean()) / np.ptp(values))
    is_near = np.abs(np.arange(rows) - row) <= reach * min(row, rows - row)
    step, bend = (is_near * gains for gains in _gains(left, _line(rows)))
    return int(bend.argmax()) if bend.max() > max(step.max(), least * (left @ left)) else None


def _next_knot(values: Values, knots: list[int]) -> int:
    """The one that explains most, beside these."""
    rows, margin = np.arange(len(values)), max(int(LEAST_APART * len(values)), 2)
    is_free = (np.abs(np.subtract.outer(rows, knots)) > LEAST_APART * len(values)).all(axis=1)
    is_free &= (rows > margin) & (rows < len(values) - margin)
    _, gains = _gains(values, _line(len(values), knots))
    return int(np.argmax(is_free * gains))


def _line(rows: int, knots: Sequence[int] = ()) -> Terms:
    """A hinge for each knot, which is the first row of a new slope, and then a straight line."""
    hinges = np.subtract.outer(np.arange(1, rows + 1), knots).clip(0) / rows
    return np.column_stack([hinges, search.polynomial(rows, 1)])


def _gains(values: Values, terms: Terms) -> Iterator[Values]:
    """The squares that a step from each row on explains beside the `terms`, and then a hinge."""
    basis = np.linalg.qr(terms)[0]
    sums = np.column_stack([values - basis @ (basis.T @ values), basis])[::-1]
    # A step is 1 from a row on, and a hinge is a sum of steps. Each gains by what the terms lack.
    for power in (0, 2):
        sums, squares = sums.cumsum(axis=0), np.cumsum(np.arange(1.0, len(values) + 1) ** power)
        off_terms = squares - (sums[:, 1:] ** 2).sum(axis=1)
        yield (sums[:, 0] ** 2 / np.maximum(off_terms, 1e-3))[::-1]


def _correlation(errors: Values) -> float:
    return float(errors[1:] @ errors[:-1] / (errors @ errors + EXACT**2))
