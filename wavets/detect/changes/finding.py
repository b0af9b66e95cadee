"""The changes in every series of a table, and the segments between them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.detect.changes.bends import BendScore
from wavets.detect.changes.learned import FEWEST_ROWS, LearnedScore
from wavets.detect.changes.search import Score, Search
from wavets.detect.changes.shapes import ShapeScore
from wavets.errors import WavetsError, listing, warn
from wavets.evaluation.forecaster import check_count
from wavets.tables.frames import ID, TIME
from wavets.tables.table import Table
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import PRETRAINED, Fitted


class Changes(NamedTuple):
    rows: Int[np.ndarray, " changes"]  # of the table; each is the first of a segment
    scores: Float64[np.ndarray, " changes"]
    signals: Int[np.ndarray, " changes"]  # the number of the one in which each is clearest
    kinds: Sequence[str]


def scores_of(model: Fitted) -> tuple[Score, Score, Score]:
    return LearnedScore(jax.device_put(model.params[PRETRAINED])), ShapeScore(), BendScore()


def find_changes(
    table: Table, scores: Sequence[Score], count: Any = None, threshold: Any = None
) -> Changes:
    """The options are those of `Model.change_points`."""
    least = _least_evidence(count, threshold)
    if count is not None and count != 0:
        count = check_count("count", count)
    values = pd.DataFrame(table.targets).groupby(table.series).count().max(axis=1)
    if len(short := table.ids[values < FEWEST_ROWS]):
        warn(
            f"Series {listing(short, 5)} have under {FEWEST_ROWS} values: too few to find a change."
        )
    rows, evidence, signals, kinds, lacking = [], [], [], [], []
    for series, first in enumerate(table.first_row):
        search = Search(table.targets[table.rows_of(series)], scores)
        found = search.changes(least, count)
        signals += [change.signal for change in found]
        kinds += search.kinds(found)
        rows += [first + change.row for change in found]
        evidence += [change.evidence for change in found]
        if count and len(found) < count:
            lacking.append(table.ids[series])
    if lacking:
        warn(f"Series {listing(lacking, 5)} are too short or too flat for {count} changes.")
    probabilities = np.exp(-np.logaddexp(0, -np.array(evidence)))
    return Changes(np.array(rows, int), probabilities, np.array(signals, int), kinds)


def as_frame(table: Table, changes: Changes) -> pd.DataFrame:
    """What `Model.change_points` gives."""
    names = pd.Index(table.schema.targets)[changes.signals]
    columns = {"score": changes.scores, "variable": names, "kind": pd.Index(changes.kinds, str)}
    return pd.DataFrame(table.keys(changes.rows) | columns)


def changes_in(table: Table, changes: pd.DataFrame) -> Changes:
    """From the frame that `Model.change_points` gave."""
    rows = table.rows_at(changes[ID], changes[TIME])
    signals = pd.Index(table.schema.targets).get_indexer(changes["variable"])
    return Changes(rows, changes["score"].to_numpy(), signals, changes["kind"].tolist())


def segment_numbers(table: Table, changes: Rows) -> Int[np.ndarray, " rows"]:
    """Each row's segment, counted from 0 in each series."""
    passed = np.cumsum(np.bincount(changes, minlength=len(table.values)))
    return passed - passed[table.first_row][table.series]


def describe_segments(table: Table, changes: Changes) -> pd.DataFrame:
    """A row for each segment and signal, with the score and kind of the change that began it."""
    firsts = np.union1d(table.first_row, changes.rows)
    scores = pd.Series(changes.scores, changes.rows).reindex(firsts)
    began = zip(changes.rows.tolist(), changes.signals.tolist(), strict=True)
    kinds = dict(zip(began, changes.kinds, strict=True))
    is_real, rows = table.source_rows >= 0, []
    for first, stop in zip(firsts, [*firsts[1:], len(table.values)], strict=True):
        own = first + np.flatnonzero(is_real[first:stop])
        keys = {ID: table.ids[table.series[first]], "start": table.times[first]}
        keys |= {"end": table.times[own[-1]], "rows": len(own), "score": scores[first]}
        for signal, name in enumerate(table.schema.targets):
            kind = {"kind": kinds.get((first, signal), "")}
            rows.append(
                keys | {"variable": name} | _summary(table.targets[first:stop, signal]) | kind
            )
    return pd.DataFrame(rows)


def _summary(values: Float64[np.ndarray, " rows"]) -> dict[str, float]:
    """The mean, the slope for each step, and the standard deviation about that line."""
    steps = np.flatnonzero(~np.isnan(values))
    if len(steps) < 2:
        return {
            "mean": values[steps[0]] if len(steps) else np.nan,
            "slope": np.nan,
            "spread": np.nan,
        }
    values, steps = values[steps], steps - steps.mean()
    slope = steps @ (values - values.mean()) / (steps @ steps)
    return {"mean": values.mean(), "slope": slope, "spread": np.std(values - slope * steps)}


def _least_evidence(count: Any, threshold: Any) -> float:
    if threshold is None:
        return 0.0
    if count is not None:
        raise WavetsError("Give count or threshold, not both.")
    if not isinstance(threshold, numbers.Real) or not 0 < float(threshold) < 1:
        raise WavetsError(f"threshold must be a score between 0 and 1, not {threshold!r}.")
    return math.log(float(threshold) / (1 - float(threshold)))
