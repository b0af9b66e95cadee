"""A fitted model's estimates of a table's values, and their intervals."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool

from wavets.core.sequences import SERIES_FIELDS
from wavets.evaluation.intervals import LEVELS, Calibration
from wavets.forecast import cohort
from wavets.forecast.cohort import compress, expand
from wavets.impute.gaps import Filled, Values
from wavets.impute.network import HIDDEN_SHARE, Imputation
from wavets.networks import Output
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.driver import Ensemble
from wavets.tasks.fitted import Calibrated, Fitted
from wavets.training.batches import Corpus, bucket
from wavets.training.corpus import to_corpus

# A longer series is read in windows of this many rows, with at least MARGIN on each side of a row.
LONGEST_WINDOW, MARGIN = 2048, 512
ROWS_A_BLOCK = 4096
# A signal with fewer held-back errors than this takes the widths of all the signals together.
ERRORS_NEEDED = 100


@dataclasses.dataclass(frozen=True)
class WholeWindows(Ensemble):
    """It reads each series as one piece."""

    def limits(self, corpus: Corpus, rows: driver.Rows) -> driver.Limits:
        longest = np.diff(corpus.first_row, append=len(corpus.fields["dense"])).max()
        return driver.Limits(series=max(ROWS_A_BLOCK // bucket(int(longest)), 1))

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        return max(bucket(rows), 32)


def estimates(model: Fitted, table: Table) -> tuple[Values, Values]:
    """Each value's estimate from all the other values, and its spread. Both are compressed."""
    corpus, is_own = _windows(to_corpus(table, model.scaler), table)
    ensemble, rows = WholeWindows(model.network, _pooled), np.arange(len(is_own))
    pooled = driver.at_rows(ensemble, model.params, corpus, rows)
    value, spread = (driver.require_finite(x[is_own], table, rows) for x in pooled)
    return value, spread


def fill(model: Fitted, table: Table, levels: list[float]) -> Filled:
    """`value` and the bounds of each level, in the user's units."""
    value, spread = estimates(model, table)
    scaler = model.scaler.part(table.schema.place("targets"))
    is_positive = model.calibrated["is_positive"]

    def in_user_units(compressed: Values) -> Values:
        converted = scaler.invert(expand(compressed, np)[0])
        return np.maximum(converted, np.where(is_positive, 0, -np.inf))

    columns = {"value": in_user_units(value)}
    for level in levels:
        widths = np.array([np.interp(level, LEVELS, own) for own in model.calibrated["widths"]])
        columns[f"lo-{level:g}"] = in_user_units(value - widths * spread)
        columns[f"hi-{level:g}"] = in_user_units(value + widths * spread)
    return columns


def calibrate(model: Fitted, table: Table, held_back: Bool[np.ndarray, " rows"]) -> Calibrated:
    """Each signal's `widths` in spreads at each of LEVELS, and whether it `is_positive`."""
    part = table.head(np.where(np.add.reduceat(held_back, table.first_row), table.lengths, 0))
    is_scored = held_back[np.isin(table.ids, part.ids)[table.series]]
    # A gap's neighbours are missing more often than a measurement's.
    is_hidden = np.random.default_rng(0).random(part.values.shape) < HIDDEN_SHARE
    thinned = dataclasses.replace(part, values=np.where(is_hidden, np.nan, part.values))
    value, spread = estimates(model, thinned)
    truth = compress(model.scaler.part(table.schema.place("targets")).apply(part.targets), np)
    errors = ((truth - value) / spread)[is_scored]
    widths = [
        Calibration.fit(own if np.isfinite(own).sum() >= ERRORS_NEEDED else errors[:, None]).widths
        for own in errors.T[..., None, None]
    ]
    return {"widths": np.vstack(widths), "is_positive": cohort.is_positive(table)}


def _windows(corpus: Corpus, table: Table) -> tuple[Corpus, Bool[np.ndarray, " rows"]]:
    """A corpus of overlapping windows, and which of its rows stand for the table's, in order."""
    stride = LONGEST_WINDOW - 2 * MARGIN
    counts = np.where(table.lengths > LONGEST_WINDOW, -(-table.lengths // stride), 1)
    series = np.repeat(np.arange(len(counts)), counts)
    first = stride * (np.arange(len(series)) - (np.cumsum(counts) - counts)[series])
    last = np.where(counts[series] > 1, first + stride, table.lengths[series])
    start, stop = np.maximum(first - MARGIN, 0), np.minimum(last + MARGIN, table.lengths[series])
    first_row = np.cumsum(stop - start) - (stop - start)
    window = np.repeat(np.arange(len(series)), stop - start)
    position = np.arange(len(window)) - first_row[window] + start[window]
    rows = table.first_row[series[window]] + position
    fields = {k: x[series if k in SERIES_FIELDS else rows] for k, x in corpus.fields.items()}
    is_own = (position >= first[window]) & (position < last[window])
    return Corpus(fields, first_row.astype(np.int32)), is_own


def _pooled(output: Output) -> Imputation:
    return jax.tree.map(lambda x: x.mean(axis=0), output.prediction)
