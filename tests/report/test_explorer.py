"""What a report keeps when it has no room for everything, and what it says of that."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import example, waves
from wavets.cli import main
from wavets.errors import WavetsError
from wavets.plots import style
from wavets.report import explorer
from wavets.report.page import explorer_section
from wavets.tasks.assessment import Panel


def expanded(runs):
    steps = [[x] if isinstance(x, int) else [x[0]] * x[1] for x in runs]
    return np.cumsum([step for run in steps for step in run]).tolist()


def section_of(frame, last_rows, series=None):
    model = example("forecast")[1]
    table = model.read(frame)
    rows = np.flatnonzero(table.position >= table.lengths[table.series] - last_rows)
    panel = Panel(model, table, pd.DataFrame({"guess": rows / 7}, rows), "", variable="y")
    section, _ = explorer_section([panel], series)
    assert explorer.size(section.explorer["series"]) <= explorer.MOST_BYTES
    return section.notes[0], section.explorer["series"]


@pytest.fixture(autouse=True)
def small_page(monkeypatch):
    monkeypatch.setattr(explorer, "MOST_BYTES", 20_000)


def test_distant_rows_go_first_and_a_spike_keeps_its_time():
    frame = waves([20_000])
    frame.loc[777, "y"] = 500
    note, (series,) = section_of(frame, 10)
    shown = pd.Series(series["signals"][0]["values"], expanded(series["times"]))
    assert "lists 10 predictions" in note and len(shown) < series["rows"]
    assert shown.idxmax() == 777 and set(range(19_800, 20_000)) <= set(shown.index)
    np.testing.assert_allclose(shown, frame["y"][shown.index], atol=0.006)


@pytest.mark.parametrize("missing", [range(2000, 2046), range(3, 4)])
def test_a_line_breaks_at_a_gap_but_not_where_rows_are_left_off_the_page(missing):
    values, steps = np.ones(3000), np.arange(3000.0)
    values[missing] = np.nan
    assert explorer.pack_gaps(steps, values, np.arange(3000)) == [missing.stop]
    assert explorer.pack_gaps(steps, values, np.arange(0, 3000, 500)) == []


def test_irregular_times_are_no_gaps():
    steps = np.random.default_rng(0).exponential(size=200).cumsum() + 30 * (np.arange(200) >= 50)
    assert explorer.pack_gaps(steps, np.ones(200), np.arange(200)) == [50]


def test_series_without_room_are_counted_and_can_be_asked_for():
    frame = waves([100] * 60).replace({"s9": "z,9"})
    note, series = section_of(frame, 10, 's8, "z,9"')
    assert [each["name"] for each in series[:3]] == ["s8", "z,9", "s0"] and len(series) < 60
    assert f"600 predictions of 60 series, this page has room for {10 * len(series)}," in note
    assert "--out" in note and "--series" in note
    assert section_of(frame, 10, "z,9")[1][0]["name"] == "z,9"


def test_a_series_that_fills_the_page_keeps_its_last_predictions():
    note, (series,) = section_of(waves([20_000]), 15_000)
    kept = series["views"][0]["columns"][0]["values"]
    assert f"the last {len(kept):,} of one series" in note and round(kept[-1] * 7) == 19_999


def test_series_must_exist_and_needs_a_report(capsys):
    with pytest.raises(WavetsError, match="Did you mean 's1'"):
        section_of(waves(), 1, "s0,s11")
    for command in ("predict", "segment", "evaluate"):
        assert main([command, "a.csv", "--series=a"]) == 1
        assert "--series picks series in the report" in capsys.readouterr().err


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.integers(-1, 2), max_size=30))
def test_runs_lose_nothing(steps):
    numbers = np.cumsum(steps, dtype=int)
    assert expanded(explorer.pack_runs(numbers)) == numbers.tolist()


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.sets(st.text("ab ", max_size=30), max_size=8))
def test_no_two_names_are_shortened_alike(names):
    assert len(set(style.told_apart(sorted(names), 12))) == len(names)


@pytest.mark.parametrize("columns", [0, 2])
def test_a_series_with_no_values_keeps_its_ends_and_the_rows_near_a_prediction(columns):
    points = explorer.thinned(np.full((1000, columns), np.nan), np.array([500]), 96)
    assert {0, *range(490, 510), 999} <= set(points) and len(points) < 100
