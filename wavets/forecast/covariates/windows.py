"""Cut from a corpus the rows that the regressions read, and say when they are learned anew."""

from typing import Any

import numpy as np

from wavets.forecast.covariates.effects import Window
from wavets.forecast.covariates.regression import History
from wavets.forecast.params import ForecastParams
from wavets.training.batches import Corpus

# Effects are learned from about a year of hours at most. The network reads as much before that.
MOST_ROWS, READ_ROWS = 8192, 16_384
# They are learned anew each time a series has grown by a 32nd to a 64th, or by this many rows.
GROWTH, MOST_UNLEARNED_ROWS = 32, 128


def scheduled_rows(seen: Any) -> Any:
    """For each count of rows seen, the last one at which the schedule learns."""
    step = np.minimum(2 ** np.log2(np.maximum(seen // GROWTH, 1)).astype(int), MOST_UNLEARNED_ROWS)
    return seen // step * step


def learned_rows(corpus: Corpus, series: int, seen: np.ndarray) -> np.ndarray:
    """How many of a series' first `seen` rows teach its effects: also any column's first event."""
    rows = slice(corpus.first_row[series], corpus.first_row[series] + seen.max())
    firsts = np.sort(np.append(0, has_moved(corpus, rows).argmax(axis=0) + 1))
    return np.maximum(scheduled_rows(seen), firsts[np.searchsorted(firsts, seen, side="right") - 1])


def has_moved(corpus: Corpus, rows: slice) -> Any:
    """Where the known columns differ from their first row, a blank counting as 0."""
    fields = corpus.fields
    values = np.where(
        np.isnan(fields["covariates"][rows]),
        fields["zeros"][rows, : fields["covariates"].shape[1]],
        fields["covariates"][rows],
    )
    values = np.nan_to_num(values)
    return values != values[0]


def window_of(corpus: Corpus, series: Any, rows: Any, target: Any, targets: int, xp: Any) -> Window:
    """One of the `targets`, at these positions of a series. Past its end they mean nothing."""
    fields = corpus.fields
    at = xp.minimum(corpus.first_row[series] + rows, len(fields["dense"]) - 1)
    values = xp.where(fields["observed"][at], fields["dense"][at], np.nan)
    arrays = (
        values[:, target],
        fields["covariates"][at],
        values[:, targets:],
        fields["events"][at],
    )
    return Window._make([*(x.astype(float) if xp is np else x for x in arrays), xp.asarray(rows)])


def history_of(
    params: ForecastParams, corpus: Corpus, series: int, rows: np.ndarray, target: int
) -> History:
    """`window_of`, to learn from."""
    assert params.base is not None
    targets = params.base["zero"].shape[1]
    window = window_of(corpus, series, rows, target, targets, np)
    zero = zeros_of(params, corpus.fields["origin"][series, None, :targets], np)[0, target]
    zeros, known = (
        corpus.fields["zeros"][corpus.first_row[series]].astype(float),
        window.known.shape[1],
    )
    past = zeros[known:] - corpus.fields["origin"][series, targets:]
    return History(window, float(zero), zeros[:known], past)


def zeros_of(params: ForecastParams, origins: Any, xp: Any) -> Any:
    """Where the user's zero lies among the values of each series and target."""
    assert params.base is not None
    rounded, rest = xp.asarray(params.base["zero"], origins.dtype)
    return (rounded[None] - origins) + rest[None]
