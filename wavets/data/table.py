"""A frame checked, sorted and turned into arrays."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.data.schema import ID, ID_NAMES, TIME, TIME_NAMES, Schema, as_frame, find_column
from wavets.data.times import parse_times
from wavets.errors import WavetsError, listing

SINGLE_SERIES_ID = "series"


@dataclasses.dataclass(frozen=True)
class Table:
    """Series end to end, in the order of their ids, each sorted by time. NaN is missing."""

    ids: pd.Index
    lengths: Int[np.ndarray, " series"]
    times: pd.Index
    names: tuple[str, ...]
    values: Float64[np.ndarray, "rows columns"]
    source_rows: Int[np.ndarray, " rows"]  # where each row stood in the frame

    @classmethod
    def from_frame(cls, data: pd.DataFrame | pd.Series, schema: Schema) -> "Table":
        frame = as_frame(data)
        if absent := [name for name in schema.targets if name not in frame]:
            raise WavetsError(
                f"The data has no column {listing(absent)}. Its columns are {listing(frame.columns)}."
            )
        keys = series_keys(frame, schema.id if schema.id in frame else None, schema.time)
        codes, ids = pd.factorize(keys[ID])
        values = np.stack([_numbers(frame[name]) for name in schema.targets], axis=1)
        rows = keys.index.to_numpy()
        table = cls(ids, np.bincount(codes), pd.Index(keys[TIME]), schema.targets, values[rows], rows)
        table._refuse_repeated_times()
        return table

    @functools.cached_property
    def first_row(self) -> Int[np.ndarray, " series"]:
        return np.cumsum(self.lengths) - self.lengths

    @functools.cached_property
    def series(self) -> Int[np.ndarray, " rows"]:
        """The number of each row's series."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @functools.cached_property
    def position(self) -> Int[np.ndarray, " rows"]:
        """Each row's place in its series, from 0."""
        return np.arange(len(self.values)) - self.first_row[self.series]

    def rows_of(self, series: int) -> slice:
        return slice(self.first_row[series], self.first_row[series] + self.lengths[series])

    def head(self, stops: Int[np.ndarray, " series"]) -> "Table":
        """The rows before each series' stop. A series with none is left out."""
        rows, kept = self.position < stops[self.series], stops > 0
        return dataclasses.replace(
            self,
            ids=self.ids[kept],
            lengths=np.minimum(stops, self.lengths)[kept],
            times=self.times[rows],
            values=self.values[rows],
            source_rows=self.source_rows[rows],
        )

    def _refuse_repeated_times(self) -> None:
        repeated = np.flatnonzero((self.times[1:] == self.times[:-1]) & (self.position[1:] > 0))
        if len(repeated):
            row = repeated[0]
            raise WavetsError(
                f"Series {self.ids[self.series[row]]!r} has the time {self.times[row]} more than "
                f"once ({len(repeated)} repeats in all). If the data holds several series, set "
                "data.id to the column that tells them apart."
            )


def series_keys(frame: pd.DataFrame, id: str | None, time: str | None) -> pd.DataFrame:
    """`unique_id` and `ds` of each row, sorted, and indexed by the row's place in the frame."""
    id, time = find_column(frame, id, ID_NAMES), find_column(frame, time, TIME_NAMES)
    ids = frame[id] if id else pd.Series(SINGLE_SERIES_ID, frame.index)
    if ids.isna().any():
        raise WavetsError(f"Column {id!r} has no id in data row {np.argmax(ids.isna()) + 1}.")
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.cat.categories.dtype)
    times = parse_times(frame[time]) if time else ids.groupby(ids).cumcount()
    return pd.DataFrame({ID: ids, TIME: times}).sort_values([ID, TIME], kind="stable")


def _numbers(column: pd.Series) -> Float64[np.ndarray, " rows"]:
    if column.dtype.kind in "mMc":
        raise WavetsError(f"Column {column.name!r} holds {column.dtype} values, not real numbers.")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    is_text = np.isnan(numbers) & column.notna().to_numpy()
    if is_text.any():
        row = int(np.argmax(is_text))
        raise WavetsError(
            f"Column {column.name!r} must hold numbers, but data row {row + 1} has the text "
            f"{column.iloc[row]!r}."
        )
    if np.isinf(numbers).any():
        raise WavetsError(
            f"Column {column.name!r} has an infinite value in data row "
            f"{np.argmax(np.isinf(numbers)) + 1}. Correct it, or leave it empty to mark it missing."
        )
    return numbers
