"""The `shapes` config."""

import numpy as np
import pandas as pd
import pytest
import pywt
from sklearn.linear_model import Ridge

import wavets
from tests.support import example, small_config
from wavets import WavetsError
from wavets.api.preparing import prepare
from wavets.labels import linear
from wavets.labels import task as labelled
from wavets.labels.shapes import WALSH
from wavets.report.summary import alerts

T = np.arange(30)


def bumps(series, seed):
    """A bump in `a` that comes early or late, beside noise, with gaps and unequal lengths."""
    rng, parts = np.random.default_rng(seed), []
    for number in range(series):
        place = rng.uniform(5, 10) + 13 * (number % 2)
        a = 4 * np.exp(-(((T - place) / 2) ** 2)) + rng.normal(size=len(T)) / 2
        b = np.where(rng.random(len(T)) < 0.2, np.nan, rng.normal(size=len(T)))
        label = ("early", "late")[number % 2]
        part = pd.DataFrame({"unique_id": number, "ds": T, "a": a, "b": b, "label": label})
        parts.append(part.assign(place=place)[: rng.integers(27, 31)])
    return pd.concat(parts, ignore_index=True)


def shapes(**changes):
    return small_config(
        **{"task": "classify", "model__shapes": True, "data__ignore": "place"} | changes
    )


@pytest.fixture(scope="module")
def model():
    return wavets.fit(shapes(), bumps(16, 0))


def test_sixteen_examples_teach_where_a_shape_lies(model):
    new = bumps(40, 1)
    late = model.predict_proba(new)["late"].to_numpy()
    right = np.where(np.arange(40) % 2, late, 1 - late)
    assert right.min() > 0.5 and 0.8 < right.mean() < 0.995
    assert model.history.empty and list(model.params) == ["shapes"]


def test_saved_model_streams_what_the_batch_gives(model, tmp_path):
    model.save(tmp_path / "model.npz")
    frame, opened = bumps(3, 2), wavets.load(tmp_path / "model.npz")
    stream = opened.stream()
    stream.update(frame[frame["ds"] < 9])
    stream.save(tmp_path / "stream.npz")
    streamed = opened.stream(resume=tmp_path / "stream.npz").update(frame[frame["ds"] >= 9])
    pd.testing.assert_frame_equal(streamed, model.predict_proba(frame), atol=1e-3)


def test_influence_points_the_way_that_the_prediction_moves(model):
    frame = bumps(1, 3).assign(a=0.3 * np.sin(T[: len(bumps(1, 3))]))
    influence = model.influence(frame).pivot_table("influence", "ds", "variable")
    assert influence["b"][frame["b"].isna()].eq(0).all()
    step = 0.5 * influence["a"] / influence["a"].abs().max()
    lower, higher = (model.predict_proba(frame.assign(a=frame["a"] + x * step)) for x in (-1, 1))
    assert higher["late"][0] > lower["late"][0] + 0.05


def test_it_regresses():
    config = shapes(task="regress", data__label="place", data__ignore="label")
    new = bumps(40, 1)
    guesses = wavets.fit(config, bumps(16, 0)).predict(new)["prediction"]
    truth = new.groupby("unique_id")["place"].first()
    assert (guesses - truth).abs().mean() < truth.std() / 2


def test_step_labels_from_one_recording_ignore_a_signal_that_drifts():
    def recording(seed, offset):
        rng, is_on = np.random.default_rng(seed), np.arange(400) // 40 % 2 == 1
        lamp, drift = 3 * is_on + rng.normal(size=400) / 2, rng.normal(size=400).cumsum()
        return pd.DataFrame({"lamp": lamp, "drift": drift + offset, "label": is_on})

    fitted = wavets.fit(shapes(task="label_steps", model__spacings=1), recording(0, 0))
    new = recording(1, 100)
    assert (fitted.predict(new)["prediction"] == new["label"]).mean() > 0.97
    np.testing.assert_allclose(fitted.change_points(new)["ds"], np.arange(40, 400, 40), atol=3)


@pytest.mark.slow
def test_recurrent_network_joins_in_where_it_helps(monkeypatch):
    """Packets take no note of time stamps, and here nothing else tells the classes."""
    monkeypatch.setattr(labelled, "SMALL_SET", 100)
    rng, owners = np.random.default_rng(0), np.arange(200).repeat(4)
    times = np.tile(np.arange(4), 200) * np.where(owners % 2, 1, 7)
    frame = pd.DataFrame({"unique_id": owners, "ds": times, "x": rng.normal(size=800)})
    config = shapes(model__cell="gru", train__steps=100, train__learning_rate=0.05)
    fitted = wavets.fit(config, frame.assign(label=owners % 2))
    assert fitted.params["shapes"]["share"] > 0.5
    assert (fitted.predict(frame)["prediction"] == np.arange(200) % 2).all()


def test_filters_are_pywavelets_packets():
    x = np.random.default_rng(0).normal(size=8)
    nodes = pywt.WaveletPacket(x, "haar", maxlevel=3).get_level(3)
    expected = np.sort([node.data[0] for node in nodes])
    np.testing.assert_allclose(np.sort(x @ WALSH / 8**0.5), expected)


@pytest.mark.parametrize("size", [1, 4])
def test_held_out_outputs_are_those_of_refitting(size, monkeypatch):
    monkeypatch.setattr(linear, "PENALTIES", [0.3])
    monkeypatch.setattr(linear, "INTERCEPT", 1e7)
    rng, folds = np.random.default_rng(0), np.arange(12) // size
    x, y = rng.normal(size=(12, 30)), rng.normal(size=(12, 2))
    fitted, peer = linear.fit_ridge(x @ x.T, y, folds), Ridge(0.3 * (x**2).sum() / 12)
    np.testing.assert_allclose(x.T @ fitted.duals, peer.fit(x, y).coef_.T, atol=1e-5)
    np.testing.assert_allclose(fitted.intercept, peer.intercept_, atol=1e-3)
    expected = peer.fit(x[size:], y[size:]).predict(x[:size])
    np.testing.assert_allclose(fitted.held_out[:size], expected, atol=1e-4)


def test_losing_on_a_small_set_suggests_it():
    frame, untrained = example("regress")
    test = untrained.task.assess(
        untrained, prepare(untrained.config, frame, True), untrained.config
    )
    test.scores["model"]["rmse"] = 0
    assert alerts(test) == []
    test.scores["model"]["rmse"] = 1e9
    assert "try --config=shapes --config.task=regress" in alerts(test)[0]


@pytest.mark.parametrize(
    "changes, cause",
    [({"model__spacings": (0, 2)}, "from 1 to"), ({"task": "forecast"}, "for labels")],
)
def test_bad_settings_are_refused(changes, cause):
    with pytest.raises(WavetsError, match=cause):
        wavets.fit(shapes(**changes), bumps(4, 0))
