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


def transactions():
    """One day in seven has a second sale."""
    days = pd.date_range("2024", periods=70)
    return pd.DataFrame({"ds": days.append(days[::7]), "y": 3.0})


@pytest.mark.parametrize("resolution", [None, "7D"])
@pytest.mark.parametrize("is_log", [False, True])
def test_transactions_to_forecast_are_refused_and_not_averaged(resolution, is_log):
    frame, sales = transactions(), Schema(time="ds", targets=("y",), resolution=resolution)
    if is_log:
        frame = frame.rename(columns={"y": "value"}).assign(variable="y")
    with pytest.raises(WavetsError, match=r"data\.repeats to 'sum'"):
        Table.from_frame(frame, sales)
    assert Table.from_frame(frame, dataclasses.replace(sales, repeats="sum")).targets.sum() == 240


def test_rounded_readings_are_averaged():
    frame = pd.DataFrame({"ds": range(1, 41), "y": 3.0})
    table = Table.from_frame(frame, Schema(time="ds", targets=("y",), resolution=10))
    assert table.targets[:, 0].tolist() == [3] * 4


def test_the_schema_of_a_wide_table_takes_an_event_log():
    wide = pd.DataFrame({"unique_id": list("aabb"), "ds": [0, 1] * 2, "hr": [80, 81, 70, None]})
    wide = wide.assign(ward=list("xyyx"), age=[50, 50, 60, 60], lactate=np.nan)
    schema = Schema(
        time="ds", dense=("hr", "ward"), sparse=("lactate",), static=("age",),
        categories={"ward": ("x", "y")},
    )  # fmt: skip
    log = wide.melt(["unique_id", "ds"]).dropna().sample(frac=1, random_state=0)
    got, expected = Table.from_frame(log, schema), Table.from_frame(wide, schema)
    np.testing.assert_array_equal(got.values, expected.values)
    np.testing.assert_array_equal(got.statics, expected.statics)
    with pytest.raises(WavetsError, match="no column 'hr'"):
        Table.from_frame(log.assign(variable="other"), schema)


@pytest.mark.parametrize(
    "column, cell, message",
    [
        ("value", "LOW", "'hr' must hold numbers, but data row 8 has the text 'LOW'"),
        ("value", np.inf, "'hr' has an infinite value in data row 8"),
        ("patient", None, "'patient' has no id in data row 8"),
        ("date", "soon", "'date' has 'soon' in data row 8"),
        ("date", None, "'b' has no time in data row 8"),
    ],
)
@pytest.mark.parametrize("is_log", [False, True])
def test_an_error_names_the_users_own_row_and_column(column, cell, message, is_log):
    dates = [f"2024-01-{day:02}" for day in (5, 5, 4, 4, 3, 3, 2, 2, 1, 1)]
    frame = pd.DataFrame({"patient": "b", "date": dates, "variable": ["bp", "hr"] * 5, "value": 1})
    frame = frame.astype(object)
    frame.loc[7, column] = cell
    if not is_log:
        frame = frame.drop(columns="variable").rename(columns={"value": "hr"})
    with pytest.raises(WavetsError, match=message):
        Table.from_frame(frame, Schema(id="patient", time="date", dense=("hr",)))


@pytest.mark.filterwarnings("ignore::wavets.DataWarning")
def test_a_row_that_the_reader_moved_is_named_by_its_keys(tmp_path):
    (tmp_path / "a.csv").write_text("id,t,y\nb,1,5\nb,2,6\na,1,7\na,2,about 8\na,3,9\n")
    with pytest.raises(WavetsError, match="the row at 2 of series 'a' has the text"):
        Table.from_frame(wavets.read_table(tmp_path / "a.csv"), Schema(time="ds", targets=("y",)))
