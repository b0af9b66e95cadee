import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wavets
from tests.support import patients, small_config, waves
from wavets import DataWarning, WavetsError
from wavets.api.preparing import prepare
from wavets.tables.clock import Clock
from wavets.tables.seasons import find_season


def table_of(frame, **changes):
    return prepare(small_config(**changes), frame, tests=False).table


@pytest.mark.parametrize(
    "freq, zone",
    [
        ("MS", None),
        ("ME", None),
        ("QS", None),
        ("YE", None),
        ("B", None),
        ("W", None),
        ("D", "Europe/Berlin"),
        ("h", "Europe/Berlin"),
        ("250ms", None),
    ],
)
def test_clock_carries_on_and_fills_gaps_as_the_calendar_does(freq, zone):
    times = pd.date_range("2024-03-09", periods=40, freq=freq, tz=zone)
    table = table_of(pd.DataFrame({"ds": times[:20], "y": 1.0}).drop(index=[4, 5]))
    assert table.times.tolist() == times[:20].tolist() and np.flatnonzero(
        np.isnan(table.targets)
    ).tolist() == [4, 5]
    assert (
        table.schema.clock.shift(times[[19] * 20], np.arange(1, 21)).tolist() == times[20:].tolist()
    )


@given(st.sampled_from([0.1, 0.25, 3.0]), st.integers(0, 1000))
def test_float32_times_are_still_regular(step, start):
    times = pd.Index((start + step * np.arange(200)).astype(np.float32))
    clock = Clock.infer(times, np.arange(200) > 0)
    assert clock.regular and clock.step == pytest.approx(step, rel=1e-2)


def test_roles_are_inferred_and_can_be_overridden():
    schema = table_of(patients(), task="classify", model__cell="stlstm").schema
    assert (schema.dense, schema.sparse, schema.changing) == (
        ("pulse", "pressure"),
        ("lactate", "ventilated"),
        ("ventilated",),
    )
    assert schema.features("static") == ["age", "ward=cardiac", "ward=medical", "ward=surgical"]
    assert schema.times_steps and schema.classes == ("stable", "worse")
    schema = table_of(
        patients(),
        task="classify",
        model__cell="stlstm",
        data__dense="lactate",
        data__ignore=("age", "pulse"),
    ).schema
    assert (schema.dense, schema.static) == (("lactate", "pressure"), ("ward",))


def test_shuffled_event_log_with_a_second_table_equals_the_wide_table():
    wide = patients()
    log = (
        wide.melt(["unique_id", "ds"], ["lactate", "pressure", "pulse", "ventilated"])
        .dropna()
        .sample(frac=1, random_state=0)
    )
    static = wide.groupby("unique_id")[["age", "ward", "label"]].first()
    ours = table_of(wavets.join_static(log, static), task="classify")
    theirs = table_of(wide.sort_index(axis=1), task="classify")
    for name in ("values", "statics", "labels", "elapsed"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_value_first_measured_later_is_not_static():
    frame = patients()
    frame["once"] = np.where(frame.groupby("unique_id").cumcount() == 2, 1.0, np.nan)
    assert "once" in table_of(frame, task="classify").schema.dense


def test_few_repeats_are_averaged_and_many_are_refused():
    frame = waves((20,))
    with pytest.warns(DataWarning, match="'s0' at 3 has more than one value"):
        table = table_of(pd.concat([frame, frame[3:4].assign(y=0.0)]))
    assert table.targets[3, 0] == frame["y"][3] / 2 and len(table.values) == 20
    with pytest.raises(WavetsError, match=r"set data\.id"):
        table_of(waves().rename(columns={"unique_id": "shop"}))


def test_missing_label_is_left_out_and_conflicting_labels_are_refused():
    frame = patients()
    with pytest.warns(DataWarning, match="'patient_03' have no label"):
        table_of(
            frame.assign(label=frame["label"].mask(frame["unique_id"] == "patient_03")),
            task="classify",
        )
    frame.loc[0, "label"] = "other"
    with pytest.raises(WavetsError, match="'patient_00' has more than one value of 'label'"):
        table_of(frame, task="classify")


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda f: f.assign(y="high"), "'y' must hold numbers, but data row 1"),
        (lambda f: f.assign(y=f["y"].mask(f.index == 4, np.inf)), "infinite value in data row 5"),
        (lambda f: f.assign(ds=f["ds"].mask(f.index == 4)), "'s0' has no time in data row 5"),
        (lambda f: f.rename(columns={"y": "a"}).assign(b=1), r"Set data\.target"),
        (lambda f: f[:0], "no rows"),
    ],
)
def test_bad_frames_name_their_fault(change, message):
    with pytest.raises(WavetsError, match=message):
        table_of(change(waves()))


def test_groups_stay_on_one_side_and_each_is_tested_once():
    frame = waves((10,) * 20).assign(subject=lambda f: f["unique_id"].str[1:].astype(int) // 2)
    tested = []
    for fold in range(5):
        table, split = prepare(
            small_config(data__group="subject", data__fold=fold), frame, tests=True
        )
        parts = pd.Series(split.train_stop + split.validation_stop).groupby(
            table.ids.str[1:].astype(int) // 2
        )
        assert (parts.nunique() == 1).all() and parts.first().nunique() == 3
        tested += table.ids[split.validation_stop == 0].tolist()
    assert sorted(tested) == sorted(frame["unique_id"].unique())


def test_seasons_are_found_only_where_they_are():
    noise = np.random.default_rng(0).normal(size=600)
    assert find_season(table_of(pd.DataFrame({"y": 5 * (np.arange(600) % 17 < 4) + noise}))) == 17
    assert find_season(table_of(pd.DataFrame({"y": noise.cumsum()}))) == 1
    assert find_season(table_of(wavets.datasets.load("motifs", series=20))) == 1
