"""No answer depends on a later row, in a batch, a stream or influence, with blanks anywhere."""

import functools

import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import small_config, untrained

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")

SERIES, ROWS, CUT = 8, 12, 6
STATICS = ["age", "ward"]
FORECASTS = {
    "forecast": {"data__target": "pulse", "data__dense": "lactate", "data__static": tuple(STATICS)},
    "sparse_forecast": {"task": "sparse_forecast", "model__signal_units": 4},
}
LABELS = {
    "classify": {"task": "classify", "model__transitions": True},
    "regress": {"task": "regress"},
    "label_steps": {"task": "label_steps", "model__summaries": True},
    "additive": {"task": "label_steps", "model__additive": True, "model__layers": 0},
    "shapes": {"task": "classify", "model__shapes": True, "model__spacings": 1},
}
every_kind = pytest.mark.parametrize("kind", FORECASTS | LABELS)


def stays(seed, series=SERIES):
    """Complete records, whose label follows from their static values."""
    rng = np.random.default_rng(seed)
    ids, times = np.indices((series, ROWS)).reshape(2, -1)
    pulse, lactate = rng.normal(size=(2, len(ids)))
    frame = pd.DataFrame({"unique_id": ids, "ds": times, "pulse": pulse, "lactate": lactate})
    age, ward = rng.uniform(20, 90, series), rng.permutation(np.resize(["a", "b", "c"], series))
    return frame.assign(age=age[ids], ward=ward[ids], label=1 * (age[ids] > 55))


def with_blanks(frame, seed):
    """A third of the cells are blank, and each static value is first given at a random row."""
    rng, frame = np.random.default_rng(seed), frame.drop(columns="label")
    for name in ("pulse", "lactate", *STATICS):
        is_blank = rng.random(len(frame)) < 1 / 3
        if name in STATICS:
            is_blank |= frame["ds"] < rng.integers(ROWS, size=SERIES)[frame["unique_id"]]
        frame[name] = frame[name].mask(is_blank & ((frame["ds"] > 0) | (name != "pulse")))
    return frame


@functools.cache
def model_of(kind):
    changes = {"model__cell": "gru"} | (FORECASTS | LABELS)[kind]
    frame = stays(0, 24).drop(columns=["label"] if kind in FORECASTS else [])
    if kind in ("additive", "shapes"):
        return wavets.fit(small_config(**changes), frame)
    return untrained(frame, **changes)


def answers(model, frame):
    """Those after the last row of each series. A forecast reaches past the trained horizon."""
    if model.config.task in FORECASTS:
        return model.forecast(frame, horizon=2)["forecast"]
    if model.config.task == "label_steps":
        return model.predict_proba(frame).groupby("unique_id")[1].last()
    return model.task.output_frame(model, frame).iloc[:, -1]


def answers_at(model, frame, row):
    """Those after `row`, from one pass over the whole of `frame`."""
    if model.config.task in FORECASTS:
        return model.backtest(frame, horizon=2).query("cutoff == @row")["forecast"]
    return model.task.predict_proba(model, frame, each_step=True).query("ds == @row").iloc[:, -1]


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-5)


@every_kind
def test_cutting_or_changing_later_rows_changes_no_earlier_answer(kind):
    model = model_of(kind)
    for seed in range(3):
        frame, other = with_blanks(stays(seed), seed), with_blanks(stays(seed + 9), seed)
        is_early = frame["ds"] <= CUT
        expected = answers(model, frame[is_early])
        # A series has one value of a static, so only those that come later can change.
        given = frame[STATICS].where(is_early).groupby(frame["unique_id"]).transform("count")
        other[STATICS] = other[STATICS].mask(given > 0)
        for whole in (frame, frame.where(is_early, other)):
            assert_close(answers_at(model, whole, CUT), expected)
        assert np.abs(answers(model, frame.assign(age=np.nan)) - answers(model, frame)).max() > 1e-4


@every_kind
def test_a_resumed_stream_equals_the_batch(kind, tmp_path):
    model, frame = model_of(kind), with_blanks(stays(1), 1)
    options = {"horizon": 2} if kind in FORECASTS else {}
    stream = model.stream(**options)
    for first, stop in ((0, 1), (1, CUT), (CUT, ROWS)):
        rows = stream.update(frame[frame["ds"].between(first, stop - 1)])
        column = rows["forecast"] if options else rows.groupby("unique_id").last().iloc[:, -1]
        assert_close(column, answers(model, frame[frame["ds"] < stop]))
        if stop == CUT:
            stream.save(tmp_path / "stream.npz")
            stream = model.stream(**options, resume=tmp_path / "stream.npz")


def test_a_static_value_in_a_repeated_time_counts_from_that_time():
    frame = stays(0)
    model = untrained(frame, model__cell="gru", data__repeats="mean", **LABELS["label_steps"])
    one = frame.query("unique_id == 0").iloc[[0, 1, 2, 2, 2, 3]].reset_index(drop=True)
    one.loc[one.index != 3, "age"] = np.nan
    stream = model.stream()
    rows = pd.concat(stream.update(one.iloc[[row]]) for row in one.index)
    expected = model.predict_proba(frame.query("unique_id == 0").eval("age = age.where(ds >= 2)"))
    assert_close(model.predict_proba(one)[1], expected[1][:4])
    assert_close(rows.groupby("ds")[1].last(), expected[1][:4])


def test_influence_lists_a_static_value_on_its_own_row_and_not_before():
    model, frame = model_of("label_steps"), stays(1).query("unique_id == 0")
    frame = frame.assign(age=frame["age"].where(frame["ds"] >= CUT))
    before, after = (model.influence(frame, at=at, measured=True) for at in (CUT - 1, CUT))
    assert "age" not in set(before["variable"])
    early = model.influence(frame[:CUT], measured=True)
    assert_close(before["influence"], early["influence"])
    (age,) = after.query("variable == 'age'").itertuples()
    risks = [answers_at(model, frame.assign(age=frame["age"] + x), CUT).item() for x in (-1, 1)]
    assert age.ds == CUT and age.influence == pytest.approx(np.diff(risks).item() / 2, rel=0.02)
