"""The interface that models and baselines share, so that both are scored by the same code."""

import abc
import numbers

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.data.schema import ID, TIME, Schema
from wavets.data.table import Table
from wavets.data.times import future_times
from wavets.errors import WavetsError


class Forecaster(abc.ABC):
    schema: Schema

    @abc.abstractmethod
    def predict_rows(
        self, table: Table, starts: Int[np.ndarray, " series"]
    ) -> Float64[np.ndarray, "rows targets"]:
        """For each row, the forecast of the next from that row and the earlier ones.

        Only forecasts that have seen at least `starts` rows of their series are used.
        """

    def forecast(self, frame: pd.DataFrame, horizon: int = 1) -> pd.DataFrame:
        """The step after the end of each series: `unique_id, ds, variable, forecast`."""
        _check_horizon(horizon)
        table = Table.from_frame(frame, self.schema)
        _require_observations(table)
        last_rows = table.first_row + table.lengths - 1
        times = [future_times(table.times[table.rows_of(i)], 1) for i in range(len(table.ids))]
        keys = {ID: table.ids, TIME: times[0].append(times[1:])}
        forecasts = self.predict_rows(table, table.lengths)[last_rows]
        return long_frame(keys, table.names, forecast=forecasts)

    def backtest(self, frame: pd.DataFrame, horizon: int = 1, start: int = 1) -> pd.DataFrame:
        """Forecasts made step by step through each series, without refitting.

        The first forecast of a series sees its first `start` rows. The columns are those of
        `forecast`, then `cutoff`, the last time seen, and `y`, the value that followed.
        """
        _check_horizon(horizon)
        table = Table.from_frame(frame, self.schema)
        longest = table.lengths.max()
        if not isinstance(start, numbers.Integral) or not 1 <= start < longest:
            raise WavetsError(
                f"start is {start!r}, but it must be a whole number from 1 to one less than "
                f"the longest series, which has {longest} rows."
            )
        return self.backtest_table(table, np.full(len(table.ids), start))

    def backtest_table(self, table: Table, starts: Int[np.ndarray, " series"]) -> pd.DataFrame:
        """`backtest` with a start for each series."""
        rows = np.flatnonzero(table.position >= starts[table.series])
        forecasts = self.predict_rows(table, starts)[rows - 1]
        keys = {ID: table.ids[table.series[rows]], TIME: table.times[rows]}
        frame = long_frame(keys, table.names, forecast=forecasts, y=table.values[rows])
        frame.insert(4, "cutoff", table.times[rows - 1].repeat(len(table.names)))
        return frame


def long_frame(
    keys: dict[str, pd.Index], variables: tuple[str, ...], **columns: np.ndarray
) -> pd.DataFrame:
    """One row for each key and variable, from arrays shaped `[key, variable]`."""
    repeated = {name: key.repeat(len(variables)) for name, key in keys.items()}
    names = np.tile(np.array(variables, object), len(keys[ID]))
    values = {name: column.ravel() for name, column in columns.items()}
    return pd.DataFrame({**repeated, "variable": names, **values})


def _check_horizon(horizon: int) -> None:
    if horizon != 1:
        raise WavetsError(f"horizon is {horizon!r}, but wavets forecasts one step ahead only.")


def _require_observations(table: Table) -> None:
    counts = np.add.reduceat(~np.isnan(table.values), table.first_row)
    for series, column in np.argwhere(counts == 0)[:1]:
        raise WavetsError(
            f"Series {table.ids[series]!r} has no value of {table.names[column]!r} to forecast from."
        )
