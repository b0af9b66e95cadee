"""The interface that models and baselines share, so that both are scored by the same code."""

import abc
import numbers
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.errors import WavetsError, listing, warn
from wavets.tables.daylight_saving import in_local_time
from wavets.tables.frequencies import NothingToForecast, OutOfRange
from wavets.tables.future import MAX_HORIZON, check_size, extend
from wavets.tables.kinds import keeps_kind
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.tables.tidy import Tidy

Levels = Sequence[float] | float | None
Cutoffs = Int[np.ndarray, " cutoffs"]
Columns = dict[str, Float64[np.ndarray, "cutoffs horizon targets"]]
Predict = Callable[[Table, np.ndarray, int, Levels], Columns]


class ForecastMethod(abc.ABC):
    schema: Schema
    default_horizon = 1

    def horizon_of(self, asked: object) -> int:
        """The steps that were `asked` for, once checked, or else the default."""
        horizon = check_count("horizon", self.default_horizon if asked is None else asked)
        if horizon > MAX_HORIZON:
            raise WavetsError(f"The horizon is {horizon}, and the limit is {MAX_HORIZON}.")
        return horizon

    def counts(self) -> dict[str, int]:
        """Facts about its work so far, to list beside its scores."""
        return {}

    @abc.abstractmethod
    def predict_at(
        self, table: Table, cutoffs: Cutoffs, horizon: int, level: Levels = None
    ) -> Columns:
        """`forecast`, and any bounds, for the rows after each cutoff, from the rows up to it."""

    @keeps_kind
    def forecast(
        self,
        frame: pd.DataFrame,
        horizon: int | None = None,
        level: Levels = None,
        future: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """The steps after the end of each series. The arguments are as in `Forecaster.forecast`."""
        return self.ahead(self.predict_at, frame, horizon, level, future)

    def ahead(
        self,
        predict: Predict,
        frame: pd.DataFrame,
        horizon: int | None,
        level: Levels,
        future: pd.DataFrame | None,
    ) -> pd.DataFrame:
        """`forecast`, with the columns that `predict` gives."""
        tidy, pieces = Tidy.of(frame, self.schema), []
        for portion in [tidy] if self.schema.related else tidy.portions():
            table, cutoffs, steps = self.extended(portion, horizon, future)
            while True:  # until no series is left whose values overflow
                try:
                    pieces.append(self.backtest_at(table, cutoffs, steps, level, predict))
                    break
                except OutOfRange as error:
                    cutoffs = cutoffs[~table.ids[table.series[cutoffs]].isin(error.ids)]
                    if not len(cutoffs):
                        raise NothingToForecast(str(error)) from None
                    warn(f"{error} Left out {listing(error.ids)}.")
        return pd.concat([x.drop(columns=["cutoff", "y"]) for x in pieces], ignore_index=True)

    def extended(
        self, frame: pd.DataFrame, horizon: int | None, future: pd.DataFrame | None
    ) -> tuple[Table, Int[np.ndarray, " series"], int]:
        """The series with their rows to forecast, where each history ends, and the most steps."""
        if horizon is not None or future is None:
            horizon = self.horizon_of(horizon)
        table, cutoffs = extend(frame, self.schema, horizon, future)
        return table, cutoffs, int((table.last_row - cutoffs).max())

    @keeps_kind
    def backtest(
        self,
        frame: pd.DataFrame,
        horizon: int | None = None,
        start: int = 1,
        level: Levels = None,
        stride: int = 1,
    ) -> pd.DataFrame:
        """Forecasts made through each series. The arguments are as in `Forecaster.backtest`."""
        horizon = self.horizon_of(horizon)
        table = Table.from_frame(frame, self.schema)
        starts = np.full(len(table.ids), check_count("start", start))
        if (table.source_rows < 0).any():  # the user counts her own rows, not the gaps
            real = pd.Series(table.source_rows >= 0).groupby(table.series).cumsum().to_numpy()
            starts = np.add.reduceat(real < start, table.first_row) + 1
        result = self.backtest_table(table, starts, horizon, level, check_count("stride", stride))
        if len(short := table.ids[table.lengths < starts + horizon]):
            warn(
                f"Series {listing(short)} is too short for that start and horizon, and is left out."
            )
        return result

    def backtest_table(
        self,
        table: Table,
        starts: Int[np.ndarray, " series"],
        horizon: int = 1,
        level: Levels = None,
        stride: int = 1,
    ) -> pd.DataFrame:
        """`backtest` with a start for each series."""
        after_start = table.position + 1 - starts[table.series]
        fits = table.position + horizon < table.lengths[table.series]
        cutoffs = np.flatnonzero(
            (after_start >= 0) & (after_start % stride == 0) & fits & (table.source_rows >= 0)
        )
        if not len(cutoffs):
            raise NothingToForecast(
                f"No series has {horizon} rows to forecast after its first {starts.min()}, among "
                f"{listing(table.ids, 3)}: the longest has {table.lengths.max()}. Lower the start "
                "or the horizon."
            )
        return self.backtest_at(table, cutoffs, horizon, level)

    def backtest_at(
        self,
        table: Table,
        cutoffs: Cutoffs,
        horizon: int,
        level: Levels = None,
        predict: Predict | None = None,
    ) -> pd.DataFrame:
        """`backtest` from these sorted rows, with the columns of `predict` or of `predict_at`."""
        names = self.schema.targets
        check_size(len(cutoffs) * horizon * len(names), "Raise the stride, or lower the horizon.")
        columns = in_local_time(predict or self.predict_at, table, cutoffs, horizon, level)
        rows, kept = rows_after(table, cutoffs, horizon)
        values = {name: column[kept] for name, column in columns.items()}
        frame = long_frame(table.keys(rows), names, **values, y=table.targets[rows])
        made_at = table.times[cutoffs].repeat(kept.sum(axis=1) * len(names))
        frame.insert(frame.columns.get_loc("y"), "cutoff", made_at)
        return frame


def rows_after(table: Table, cutoffs: Cutoffs, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The user's own rows among the next, and which of `[cutoff, step]` those are."""
    rows = cutoffs[:, None] + np.arange(1, horizon + 1)
    kept = rows <= table.last_row[table.series[cutoffs], None]
    kept[kept] = table.source_rows[rows[kept]] >= 0
    return rows[kept], kept


def bound_shares(levels: Sequence[float]) -> dict[str, float]:
    """The columns of these intervals, each with the share of outcomes that is to lie below it."""
    sides = {"lo": -1, "hi": 1}
    return {f"{name}-{x:g}": 0.5 + side * x / 200 for x in levels for name, side in sides.items()}


def long_frame(
    keys: dict[str, pd.Index], variables: Sequence[str], **columns: np.ndarray
) -> pd.DataFrame:
    """One row for each key and variable, from arrays shaped `[key, variable]`."""
    repeated = {name: key.repeat(len(variables)) for name, key in keys.items()}
    count = len(next(iter(keys.values())))
    names = pd.Index(variables)[np.tile(np.arange(len(variables)), count)]
    return pd.DataFrame(
        {**repeated, "variable": names, **{k: v.ravel() for k, v in columns.items()}}
    )


def check_count(name: str, value: object) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < 1:
        raise WavetsError(f"{name} must be a whole number from 1 up, not {value!r}.")
    return int(value)
