"""A score for changes of shape, which may leave the level, the spread and the spectrum alone.

Where a shape changes, windows find their nearest neighbours on their own side of the change, as
in ClaSP (Ermshaus, Schaefer and Leser, 2023). Here a window is a few of its Haar means, only a
sample of the windows is compared, and the score is measured against the graph's own noise.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Float64, Int

from wavets.detect.changes.search import Proposal, Values

BINS = 96
FEWEST_ROWS = 200
# Each view's width, and whether a window's size is taken out as well as its mean.
VIEWS = ((8, True), (16, False), (32, True), (64, False))
MEANS_A_WINDOW, NEIGHBOURS = 16, 3
MOST_QUERIES, MOST_COMPARED = 768, 3072
# A stretch has shapes only if its widest windows hold this share of its spread.
LEAST_LOCAL_SPREAD = 0.5
# The graph's noise is read from this many of its slowest cosines.
COSINES = 24
EDGE_BINS = 4
# The score that is as likely a change as not, and the log-odds of each unit more.
EVEN_SCORE, ODDS_A_UNIT = 4.75, 1.5
Graph = Float64[np.ndarray, "bins bins"]


def _unit_rows(x: Float64[np.ndarray, "rows bins"]) -> Float64[np.ndarray, "rows bins"]:
    x = x - x.mean(axis=1, keepdims=True)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


STEPS = _unit_rows(np.tri(BINS - 1, BINS))
WAVES = _unit_rows(
    np.cos(np.outer(np.arange(1, COSINES + 1), np.arange(BINS) + 0.5) * np.pi / BINS)
)


@dataclasses.dataclass(frozen=True)
class ShapeScore:
    def propose(self, values: Values) -> Proposal | None:
        if len(values) < FEWEST_ROWS or values.min() == values.max():
            return None
        graphs = _graphs((values - values[0]) / np.ptp(values))
        if not graphs:
            return None
        graph = np.sum([graph / _noise(graph) for graph in graphs], axis=0)
        scores = np.sum((STEPS @ graph) * STEPS, axis=1) / _noise(graph)
        best = EDGE_BINS + scores[EDGE_BINS:-EDGE_BINS].argmax()
        row = (best + 1) * len(values) // BINS
        return Proposal(int(row), float(ODDS_A_UNIT * (scores[best] - EVEN_SCORE)))

    def sharpen(self, values: Values, row: int) -> int:
        """Look again at fewer rows, for as long as the change shows clearly in them."""
        rows = len(values)
        while (rows := rows // 3) >= 10 * BINS:
            start = int(np.clip(row - rows // 2, 0, len(values) - rows))
            closer = self.propose(values[start : start + rows])
            if not closer or closer.evidence < 0 or abs(start + closer.row - row) > 6 * rows / BINS:
                break
            row = start + closer.row
        return row


def _graphs(values: Values) -> list[Graph]:
    views = [(width, scaled) for width, scaled in VIEWS if 8 * width <= len(values)]
    rng = np.random.default_rng(0)
    # Chosen at random, since an even spacing could fall in step with a cycle.
    count = len(values) - views[-1][0] + 1
    starts = np.sort(rng.choice(count, min(count, MOST_COMPARED), replace=False))
    graphs: list = []
    for width, is_scaled in reversed(views):
        own = starts + (views[-1][0] - width) // 2
        windows = values[own[:, None] + np.arange(width)]
        windows = windows - windows.mean(axis=1, keepdims=True)
        if not graphs and windows.std() < LEAST_LOCAL_SPREAD * values[starts].std():
            return []
        windows = windows.reshape(len(own), min(width, MEANS_A_WINDOW), -1).mean(axis=2)
        # Ties, as among counts, would all go to the earliest window.
        windows += 1e-3 * windows.std() * rng.standard_normal(windows.shape)
        size = np.linalg.norm(windows, axis=1, keepdims=True) if is_scaled else windows.std()
        graphs.append(
            _graph((windows / (size + 1e-30)).astype(np.float32), own, width, len(values))
        )
    return graphs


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
    bins, graph = (starts + width // 2) * BINS // rows, np.zeros((BINS, BINS))
    for rank in range(1, NEIGHBOURS + 1):
        nearest = nearness.argmax(axis=1)
        np.add.at(graph, (bins[queries], bins[nearest]), rank**-0.5)
        beside = (nearest[:, None] + [-1, 0, 1]).clip(0, len(starts) - 1)
        np.put_along_axis(nearness, beside, -np.inf, axis=1)

    apart = np.abs(np.subtract.outer(np.arange(BINS), np.arange(BINS)))
    possible = np.clip(apart - width * BINS / rows + 0.5, 0, 1) * (apart > 0)
    graph = (graph + graph.T) * (apart > 0)
    # Chance keeps each bin's number of neighbours, and pairs only windows that do not overlap.
    weight = np.ones(BINS)
    for _ in range(8):
        weight = np.sqrt(weight * graph.sum(axis=1) / (possible @ weight + 1e-9))
    return graph - possible * np.outer(weight, weight)


def _noise(graph: Graph) -> float:
    """The score's standard error. A change adds little to the terms far from the diagonal."""
    terms = (WAVES @ graph @ WAVES.T)[np.triu_indices(COSINES, 3)]
    return float(np.sqrt(2 * np.mean(terms**2))) + 1e-9
