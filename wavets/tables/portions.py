"""A very large frame as portions of whole series, so that work on it takes bounded memory."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.tables import frames
from wavets.tables.kinds import Data

# Large enough to fill batches, and small enough that its arrays fit in memory.
PORTION_ROWS = 1_000_000


def in_portions(data: Data, id: str | None) -> Iterator[pd.DataFrame]:
    """Its series in the order of their ids, with a progress bar if that takes several portions."""
    frame = frames.as_frame(data)
    series = _series_numbers(frame, id)
    if series is None:
        yield data
        return
    from tqdm import tqdm

    lengths = np.bincount(series)
    portion_of_series = (np.cumsum(lengths) - lengths) // PORTION_ROWS
    with tqdm(total=len(lengths), unit="series") as bar:
        for portion in np.unique(portion_of_series):
            is_chosen = portion_of_series == portion
            yield frame[is_chosen[series]]
            bar.update(is_chosen.sum())


def sample(data: Data, id: str | None) -> Data:
    """About one portion of evenly chosen series, from which to learn the columns and the clock."""
    frame = frames.as_frame(data)
    series = _series_numbers(frame, id)
    if series is None:
        return data
    stride = max(min(math.ceil(len(frame) / PORTION_ROWS), series.max() // 2), 1)
    return frame[series % stride == 0]


def _series_numbers(frame: pd.DataFrame, id: str | None) -> Int[np.ndarray, " rows"] | None:
    """None if the frame is best left whole. A missing id is, so that its error names its row."""
    if len(frame) <= 2 * PORTION_ROWS or (column := frames.find_id(frame, id)) is None:
        return None
    series, ids = pd.factorize(frame[column])
    if series.min() < 0:
        return None
    ranks = pd.Series(np.asarray(ids)).sort_values(kind="stable").index.argsort()
    return ranks.astype(np.int32)[series]
