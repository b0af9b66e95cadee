"""The additive path, pretraining without labels, recalibration, and risks row by row."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, roc_auc_score

import wavets
from tests.support import example, records, small_config
from wavets import DataWarning, WavetsError
from wavets.api import fitting
from wavets.api.preparing import prepare
from wavets.evaluation.metrics import score_classes
from wavets.labels import linear
from wavets.labels.additive import _thinned
from wavets.networks.records import SPANS, track

WARNING = {"task": "label_steps", "model__cell": "gru", "model__additive": True}


@functools.cache
def warner():
    """A fitted model, whose network is given a share whatever validation says."""
    config = small_config(**WARNING, train__pretraining_steps=10)
    prepared = prepare(config, records(), tests=False)
    trained = fitting.fit_one(config, prepared)
    model = fitting.calibrate(trained, prepared)
    path = model.params["additive"] | {"share": np.array([0.5], np.float32)}
    return model.replaced(params=trained.params | {"additive": path})


def test_record_follows_its_definitions():
    rng = np.random.default_rng(0)
    values, gaps = rng.normal(size=12), rng.uniform(0.5, 3, 12)
    measured, times = np.arange(12) % 3 == 1, np.cumsum(gaps)
    steps = jax.device_put((values[None, :, None], measured[None, :, None], gaps[None]))
    record, _ = track(None, *steps)
    x, ages = values[measured], times[-1] - times[measured]
    weights = np.exp(-ages / SPANS[1])
    expected = [4, ages[-1], x[-1], x.min(), x.max(), x.mean()]
    np.testing.assert_allclose(np.ravel(record[:6]), expected, rtol=1e-5)
    np.testing.assert_allclose(record.recent_counts[1], weights.sum(), rtol=1e-5)
    np.testing.assert_allclose(record.recent_means[1], weights @ x / weights.sum(), rtol=1e-5)


def test_logistic_regression_and_scaling_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2)).astype(np.float32) + 1
    codes = (x @ [[2, 0, -1], [0, 1, 0]] + rng.gumbel(size=(3000, 3))).argmax(axis=1)
    cases = linear.Dataset(x.copy(), np.eye(3)[codes], np.ones(3000), np.arange(3000) % 5)
    fitted = linear.fit_logistic(cases, np.array([[0, 1]]))
    scores = x @ fitted.weights[:, -1] + fitted.bias[-1]
    expected = LogisticRegression(C=1e4).fit(x, codes).predict_proba(x)
    np.testing.assert_allclose(softmax(scores, axis=1), expected, atol=0.03)
    factor, offsets = linear.fit_scaling(3 * scores[None] + [1, 0, 0], cases.targets)
    recalibrated = softmax(factor * (3 * scores + [1, 0, 0]) + offsets, axis=1)
    np.testing.assert_allclose(recalibrated, expected, atol=0.03)


def test_thinning_keeps_the_rare_class_and_the_totals():
    codes = (np.arange(20_000) < 100).astype(int)
    chosen, weights = _thinned(codes, 1100)
    assert codes[chosen].sum() == 100 and len(chosen) == pytest.approx(1100, rel=0.1)
    assert weights.sum() == pytest.approx(20_000, rel=0.1)


@pytest.mark.slow
def test_risk_is_learned_calibrated_and_causal():
    new = records(seed=1)
    risk = warner().predict_proba(new)
    assert list(risk) == ["unique_id", "ds", 0, 1]
    assert roc_auc_score(new["label"], risk[1]) > 0.85
    assert risk[1].mean() == pytest.approx(new["label"].mean(), abs=0.05)
    is_early = new["ds"] < 9
    early = warner().predict_proba(new[is_early].drop(columns="label"))
    np.testing.assert_allclose(early[1], risk[1][is_early], atol=1e-5)


@pytest.mark.slow
def test_stream_equals_the_batch(tmp_path):
    frame, model = records(seed=1).head(32), warner().recalibrate(records(seed=1))
    model.save(tmp_path / "model.npz")
    stream = model.stream()
    first = stream.update(frame[frame["ds"] < 5])
    stream.save(tmp_path / "stream.npz")
    resumed = wavets.load(tmp_path / "model.npz").stream(resume=tmp_path / "stream.npz")
    streamed = pd.concat([first, resumed.update(frame[frame["ds"] >= 5])])
    expected = model.predict_proba(records(seed=1))[1][: len(frame)]
    np.testing.assert_allclose(streamed.sort_values(["unique_id", "ds"])[1], expected, atol=1e-4)


@pytest.mark.slow
def test_contributions_sum_to_the_log_odds_and_name_the_cause():
    frame, model = records(seed=1), warner()
    parts = model.contributions(frame).set_index(["unique_id", "ds", "variable"]).unstack()
    parts = parts["contribution"]
    np.testing.assert_allclose(parts.sum(axis=1), logit(model.predict_proba(frame)[1]), atol=1e-3)
    assert parts["pulse"].std() > 3 * parts["noise"].std()
    # The network's part is what is left, so the path must add up by itself too.
    first = {name: x[:1] for name, x in model.params["additive"].items()}
    path = model.replaced(params={"additive": first}).predict_proba(frame)[1]
    np.testing.assert_allclose(parts.drop(columns="(network)").sum(axis=1), logit(path), atol=1e-3)
    with pytest.raises(WavetsError, match=r"model\.additive"):
        example("classify")[1].contributions(example("classify")[0])


@pytest.mark.slow
def test_pretraining_reads_no_label_and_moves_the_cell():
    def pretrained(frame):
        config = small_config(**WARNING, train__pretraining_steps=10)
        posed = fitting.pose([config], prepare(config, frame, tests=False))
        begun = fitting.beginning(posed, posed.members, fitting.schedule_of(config), None)
        assert begun.step == 0
        return begun.learner.params

    params = pretrained(records())
    flipped = pretrained(records().assign(label=lambda frame: 1 - frame["label"]))
    jax.tree.map(np.testing.assert_array_equal, params, flipped)
    assert np.abs(params["head"]["next_values"]["kernel"]).max() > 0
    assert not params["head"]["classes"]["kernel"].any()


def test_each_step_ends_with_the_series_own_risk_and_recalibration_keeps_the_order():
    frame, model = example("classify")
    steps, whole = model.predict_proba(frame, each_step=True), model.predict_proba(frame)
    assert len(steps) == len(frame)
    np.testing.assert_allclose(
        steps.groupby("unique_id")["worse"].last(), whole["worse"], atol=1e-6
    )
    is_worse = frame.groupby("unique_id")["label"].first() == "worse"
    risks = model.recalibrate(frame).predict_proba(frame)["worse"]
    assert risks.mean() == pytest.approx(is_worse.mean(), abs=0.04)
    assert (np.diff(risks[whole["worse"].argsort()]) >= -1e-6).all()
    with pytest.raises(WavetsError, match="two classes"):
        model.recalibrate(frame.drop(columns="label"))


@pytest.mark.slow
def test_influence_at_a_time_lists_each_measurement_once():
    frame, model = records(seed=1).head(16), warner()
    listed = model.influence(frame, time=6.5, measured=True)
    assert list(listed) == ["unique_id", "ds", "variable", "value", "influence"]
    whole = model.influence(frame, at=6)
    seen = frame[frame["ds"] <= 6]
    for name in ("pulse", "lactate"):
        own = listed[listed["variable"] == name]
        np.testing.assert_array_equal(own["value"], seen[name].dropna())
    assert (listed["variable"] == "age").sum() == 1
    assert listed["influence"].sum() == pytest.approx(whole["influence"].sum())
    for options, cause in (
        ({"time": -1}, "no row up to"),
        ({"time": "noon"}, "times are like"),
        ({"time": 3, "at": 2}, "not both"),
    ):
        with pytest.raises(WavetsError, match=cause):
            model.influence(frame, **options)


def test_brier_score_agrees_with_scikit_learn():
    labels, risks = np.array([0, 1, 1, 0]), np.array([0.1, 0.8, 0.4, 0.3])
    scores = score_classes(labels, np.column_stack([1 - risks, risks]))
    assert scores["brier"] == pytest.approx(brier_score_loss(labels, risks))


def test_other_tasks_say_that_they_ignore_the_path():
    with pytest.warns(DataWarning, match=r"model\.additive is ignored"):
        prepare(small_config(model__additive=True, data__target="pulse"), records(), tests=False)
