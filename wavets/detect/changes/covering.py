"""Scores of a segmentation, as in van den Burg and Williams (2020).

A change is the first row of a new segment. Each of `truths` is the changes that one person marked.
"""

from collections.abc import Sequence

import numpy as np

Changes = Sequence[int] | np.ndarray
MARGIN = 5


def covering(truths: Sequence[Changes], found: Changes, rows: int) -> float:
    """Each true segment's best Jaccard overlap with a found one, averaged over the rows.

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


def f1(truths: Sequence[Changes], found: Changes, margin: int = MARGIN) -> float:
    """A found change is right if it is within `margin` rows of a true one. Row 0 counts as one."""
    marked = [{0, *truth} for truth in truths]
    reported = {0, *found}
    precision = _matches(set().union(*marked), reported, margin) / len(reported)
    recall = np.mean([_matches(truth, reported, margin) / len(truth) for truth in marked])
    return float(2 * precision * recall / (precision + recall))


def _matches(truth: set[int], reported: set[int], margin: int) -> int:
    left = set(reported)
    for row in sorted(truth):
        near = [other for other in range(row - margin, row + margin + 1) if other in left]
        if near:
            left.remove(min(near, key=lambda other: abs(other - row)))
    return len(reported) - len(left)
