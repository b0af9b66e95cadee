"""The changes in every series of a table, the segments between them, and how right they are.

A change is the first row of a new segment. Here `changes` is the frame that `change_points`
gives, indexed by the rows of the table. The scores are those of van den Burg and Williams (2020),
in which each of `truths` is the changes that one person marked.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.detect.changes.scores import FEWEST_ROWS, all_scores
from wavets.detect.changes.search import Search
from wavets.errors import WavetsError, listing, warn
from wavets.evaluation import alarms
from wavets.evaluation.forecaster import check_count
from wavets.evaluation.metrics import Scores
from wavets.tables.frames import ID, TIME
from wavets.tables.table import Table
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import PRETRAINED, Fitted

Changes = Sequence[int] | np.ndarray


def find_changes(
    model: Fitted, table: Table, count: Any = None, threshold: Any = None
) -> pd.DataFrame:
    """The options are those of `change_points`."""
    least = 0.0
    if threshold is not None:
        if count is not None:
            raise WavetsError("Give count or threshold, not both.")
        if not isinstance(threshold, numbers.Real) or not 0 < float(threshold) < 1:
            raise WavetsError(f"threshold must be a score between 0 and 1, not {threshold!r}.")
        least = math.log(float(threshold) / (1 - float(threshold)))
    if count is not None and count != 0:
        count = check_count("count", count)
    values = pd.DataFrame(table.targets).groupby(table.series).count().max(axis=1)
    if len(short := table.ids[values < FEWEST_ROWS]):
        warn(
            f"Series {listing(short, 5)} have under {FEWEST_ROWS} values: too few to find a change."
        )
    scores, changes, kinds, lacking = all_scores(model.params[PRETRAINED]), [], [], []
    for series, first in enumerate(table.first_row):
        search = Search(table.targets[table.rows_of(series)], scores)
        found = search.changes(least, count)
        kinds += search.kinds(found)
        changes += [change._replace(row=first + change.row) for change in found]
        if count and len(found) < count:
            lacking.append(table.ids[series])
    if lacking:
        warn(f"Series {listing(lacking, 5)} are too short or too flat for {count} changes.")
    rows = np.array([change.row for change in changes], int)
    columns = {
        "score": np.exp(-np.logaddexp(0, [-change.evidence for change in changes])),
        "variable": pd.Index(table.schema.targets).take([change.signal for change in changes]),
        "kind": pd.Index(kinds, str),
    }
    return pd.DataFrame(table.keys(rows) | columns).set_axis(rows)


def by_row(table: Table, changes: pd.DataFrame) -> pd.DataFrame:
    """From the frame that `change_points` gave, which may have other series too."""
    own = changes[changes[ID].isin(table.ids)]
    return own.set_axis(table.rows_at(own[ID], own[TIME]))


def describe_segments(table: Table, changes: pd.DataFrame) -> pd.DataFrame:
    """A row for each segment and signal, with the score and kind of the change that began it."""
    firsts = np.union1d(table.first_row, changes.index)
    scores = changes["score"].reindex(firsts)
    kinds = changes.set_index("variable", append=True)["kind"].to_dict()
    is_real, rows = table.source_rows >= 0, []
    for first, stop in zip(firsts, [*firsts[1:], len(table.values)], strict=True):
        own = first + np.flatnonzero(is_real[first:stop])
        keys = {ID: table.ids[table.series[first]], "start": table.times[first]}
        keys |= {"end": table.times[own[-1]], "rows": len(own), "score": scores[first]}
        for name, values in zip(table.schema.targets, table.targets[first:stop].T, strict=True):
            kind = kinds.get((first, name), "")
            rows.append(keys | {"variable": name} | _summary(values) | {"kind": kind})
    return pd.DataFrame(rows)


def _summary(values: Float64[np.ndarray, " rows"]) -> dict[str, float]:
    """The mean, the slope for each step, and the standard deviation about that line."""
    steps = np.flatnonzero(~np.isnan(values))
    if len(steps) < 2:
        mean = values[steps[0]] if len(steps) else np.nan
        return {"mean": mean, "slope": np.nan, "spread": np.nan}
    values, steps = values[steps], steps - steps.mean()
    slope = steps @ (values - values.mean()) / (steps @ steps)
    return {"mean": values.mean(), "slope": slope, "spread": np.std(values - slope * steps)}


def scores_by_series(table: Table, found: Rows) -> pd.DataFrame:
    """The changes at these rows, held against those of the label column where a series has one."""
    scores = pd.DataFrame({"changes": np.bincount(table.series[found], minlength=len(table.ids))})
    truth = alarms.change_rows(alarms.true_regimes(table), table.position)
    for series in np.unique(table.series[table.is_labelled]):
        true, own = (table.position[rows[table.series[rows] == series]] for rows in (truth, found))
        scores.loc[series, "covering"] = covering([true], own, table.lengths[series])
        scores.loc[series, "f1"] = f1([true], own)
    return scores


def score_changes(table: Table, found: Rows) -> Scores:
    means = scores_by_series(table, found).drop(columns="changes").mean()
    return means.to_dict() | {"changes": len(found)}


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


def f1(truths: Sequence[Changes], found: Changes, margin: int = 5) -> float:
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
