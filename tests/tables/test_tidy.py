"""Event logs, repeated times and second tables."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets import DataWarning, WavetsError
from wavets.tables.clock import Clock
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.tables.tidy import wide_frame

LOG = Schema("unique_id", "ds", "variable", "value", dense=("HR", "Lactate"))


def log_of(*names_by_stay):
    rows = [(stay, 0, name, 1.5) for stay, names in enumerate(names_by_stay) for name in names]
    return pd.DataFrame(rows, columns=["unique_id", "ds", "variable", "value"])


def test_variables_are_found_in_any_letter_case():
    log = log_of(["HR", "Lactate"], ["hr", " LACTATE"]).rename(columns=str.title)
    with warnings.catch_warnings(action="error"):
        assert (Table.from_frame(log, LOG).values == 1.5).all()
        Table.from_frame(log_of(["HR", "Lactate", "Ward"]), LOG)


@pytest.mark.parametrize("second", [["HR", "Lactic acid"], ["HR", "Lactate", "Lactat"]])
def test_a_variable_under_another_name_draws_a_warning(second):
    with pytest.warns(DataWarning, match=f"does not read the variables '{second[-1]}'"):
        Table.from_frame(log_of(["HR", "Lactate"], second), LOG)


def test_two_spellings_in_a_training_log_draw_a_warning():
    with pytest.warns(DataWarning, match="'HR', 'hr' differ only"):
        wide_frame(log_of(["HR"], ["hr"]), dataclasses.replace(LOG, dense=()))


def test_repeats_are_summed():
    frame = pd.DataFrame(
        {"ds": [1, 1, 2, 2, 3], "y": [2, 3, 4, None, None], "price": [1, 2, 3, 5, 1]}
    )
    sales = Schema(time="ds", targets=("y",), known=("price",), repeats="sum")
    expected = [[5, 1.5], [4, 4], [np.nan, 1]]
    np.testing.assert_array_equal(Table.from_frame(frame, sales).values, expected)
    steps = Schema(time="ds", dense=("y",), repeats="sum", resolution=2)
    np.testing.assert_array_equal(Table.from_frame(frame, steps).values[:, 0], [9, np.nan])


def test_join_static_takes_the_only_shared_column():
    events = pd.DataFrame({"stay": [1, 2], "time": 0, "y": 1.5})
    assert (
        wavets.join_static(events, pd.DataFrame({"stay": [2, 1], "died": [0, 1]}))["died"][0] == 1
    )
    with pytest.raises(WavetsError, match="argument id="):
        wavets.join_static(events, pd.DataFrame({"case": [2, 1], "died": [0, 1]}))


def test_times_past_the_range_of_nanoseconds():
    hours, follows = pd.date_range("2704-05-04", periods=9, freq="h", unit="us"), np.arange(9) > 0
    clock = Clock.infer(hours, follows)
    assert clock.shift(hours[:1], np.array([8]))[0] == clock.after(hours[7]) == hours[8]
    for freq in ("h", "YS"):
        times = pd.date_range(end="2262-01-01", periods=9, freq=freq, unit="ns")
        with pytest.raises(WavetsError, match="April 2262"):
            Clock.infer(times, follows).shift(times, np.full(9, 9000))
