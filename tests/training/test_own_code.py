"""A loss, an optimiser and a callback of the user's own, and the curves of a run."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from sklearn.metrics import mean_pinball_loss

import wavets
from tests.support import EXAMPLES, small_config, waves
from wavets.api.fitting import fit_one
from wavets.api.preparing import prepare
from wavets.runs import workdir
from wavets.training import optimizers
from wavets.training.loop import Checkpoint
from wavets.training.losses import Loss

BARE = {"model__cell": "gru", "model__lags": 0, "train__calibration_horizon": 0}


def high(prediction, truth):
    return jnp.maximum(0.9 * (truth - prediction), 0.1 * (prediction - truth))


def noise(rows=900):
    return pd.DataFrame({"y": 100 + 5 * np.random.default_rng(0).normal(size=rows)})


def test_named_losses_match_their_definitions():
    prediction, truth = 2 * np.random.default_rng(0).normal(size=(2, 50))
    pinball = mean_pinball_loss(truth, prediction, alpha=0.8)
    assert Loss("pinball", 0.8)(prediction, truth).mean() == pytest.approx(pinball, rel=1e-5)
    size = np.abs(truth - prediction)
    huber = np.where(size < 1.5, size**2 / 2, 1.5 * (size - 0.75))
    np.testing.assert_allclose(Loss("huber")(prediction, truth, unit=1.5), huber, rtol=1e-4)


def test_missing_truth_reaches_no_gradient():
    loss = Loss("own", function=lambda p, t: jnp.sqrt(jnp.abs(p - t)))
    truth, counted = np.array([4.0, np.nan]), np.array([True, False])
    gradient = jax.grad(lambda p: jnp.where(counted, loss(p, truth, counted), 0).sum())
    np.testing.assert_allclose(gradient(np.zeros(2)), [-0.25, 0])


def test_own_loss_and_optimiser_train_and_the_model_opens_without_them(tmp_path):
    frame, rounds = noise(), []
    config = small_config(**BARE, train__steps=200, train__validate_every=50)
    code = {"loss": high, "optimizer": optax.lion(3e-3), "callback": lambda *x: rounds.append(x)}
    model = wavets.fit(config, frame, **code)
    rows = model.backtest(frame, start=100)
    assert 0.83 < (rows["y"] < rows["forecast"]).mean() < 0.96
    assert [step for step, _ in rounds] == [50, 100, 150, 200]
    assert [x["validation_error"] for _, x in rounds] == model.history["validation_error"].tolist()
    assert config.train.loss == "likelihood"
    model.save(tmp_path / "model.npz")
    for opened in (wavets.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert (opened.config.train.loss, opened.fingerprint) == ("<high>", model.fingerprint)
    with pytest.raises(wavets.WavetsError, match=r"train\.loss was <high>"):
        wavets.fit(model.config, frame)


@pytest.mark.slow
def test_blend_with_the_pretrained_forecast_keeps_a_loss_that_leans():
    config, frame = wavets.get_config("forecast"), noise(2000)
    config.train.update(steps=200, loss="pinball", quantile=0.9, progress=False)
    rows = wavets.fit(config, frame).backtest(frame, start=1000)
    assert 0.83 < (rows["y"] < rows["forecast"]).mean() < 0.96


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "same"),
    [
        ("classify", optax.softmax_cross_entropy),
        ("label_steps", lambda log_p, is_class: -log_p * is_class),
        ("regress", lambda p, t: optax.huber_loss(p, t, delta=3)),
        ("impute", lambda p, t: jnp.abs(p - t)),
        ("sparse_forecast", lambda p, t: jnp.abs(p - t)),
    ],
)
def test_every_task_trains_on_its_own_default_written_out(task, same):
    config = small_config(**EXAMPLES[task].changes)
    prepared = prepare(config, EXAMPLES[task].frame(), tests=False)
    default = fit_one(config, prepared).history
    config.train.loss = lambda p, t: 2 * same(p, t)
    np.testing.assert_allclose(fit_one(config, prepared).history["loss"], 2 * default["loss"], 0.03)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"train__loss": lambda p, t: jnp.mean((p - t) ** 2)}, r"each element.*gave shape \(\)"),
        ({"train__loss": lambda p: p}, "failed on two JAX arrays.*TypeError"),
        ({"train__loss": "hubr"}, "huber"),
        ({"train__optimizer": "loin"}, "lion"),
        ({"train__optimizer": optax.constant_schedule(1.0)}, r"goes in train\.schedule"),
        ({"train__optimizer": optax.sgd(1), "train__schedule": abs}, "has its own"),
        ({"train__callback": "print"}, "must be a function"),
    ],
)
def test_code_that_cannot_serve_is_refused_before_a_step(changes, words):
    config = small_config(**BARE | {"train__callback": lambda *_: pytest.fail("trained")} | changes)
    with pytest.raises(wavets.WavetsError, match=words):
        wavets.fit(config, waves())


@pytest.mark.parametrize("optimizer", ["lion", optax.lion, optax.lion(1.0)])
def test_each_form_of_an_optimiser_takes_optax_own_step(optimizer):
    params, gradient = {"bias": jnp.ones(2)}, {"bias": jnp.array([0.3, -0.1])}
    built = optimizers.build(optimizer, 0.01)
    updates, _ = built.update(gradient, built.init(params), params, value=1.0)
    np.testing.assert_allclose(updates["bias"], [-0.01, 0.01], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.noisy_sgd(0.05, 1e-6, key=0), "adafactor", "muon"]
)
def test_unusual_optimisers_train_and_keep_checkpoints(optimizer, tmp_path):
    config = small_config(**BARE, train__optimizer=optimizer, model__members=2)
    prepared = prepare(config, waves(), tests=False)
    first, again = (fit_one(config, prepared, Checkpoint(tmp_path / "c.npz")) for _ in range(2))
    assert (
        first.fingerprint == again.fingerprint
        and np.abs(first.params["head"]["linear"]["kernel"]).max() > 0
    )


def test_stopped_run_tells_other_code_from_its_own():
    def request(rate):
        return workdir.describe_request(small_config(train__optimizer=optax.adam(rate)), waves())

    assert request(0.1) == request(0.1) != request(0.2)


@pytest.mark.slow
def test_curves_are_live_and_a_resumed_run_has_each_round_once(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    def stop_once(step, scores):
        seen.append(pd.read_csv(tmp_path / "history.csv")["step"].tolist())
        if len(seen) == 2:
            raise KeyboardInterrupt

    seen, schedule = [], optax.linear_schedule(0.01, 0.0, 100)
    config = small_config(**BARE, train__steps=30, train__schedule=schedule)
    config.train.update(callback=stop_once, profile=True)
    job = (config, prepare(config, waves(), tests=False), Checkpoint(tmp_path / "c.npz"), tmp_path)
    with pytest.raises(KeyboardInterrupt):
        fit_one(*job)
    model = fit_one(*job)
    history = pd.read_csv(tmp_path / "history.csv")
    assert seen[:2] == [[10], [10, 20]]
    pd.testing.assert_frame_equal(history[list(model.history)], model.history, check_dtype=False)
    np.testing.assert_allclose(history["learning_rate"], schedule(np.array([9, 19, 29])), rtol=1e-5)
    assert (history[["gradient_norm", "steps_per_second"]] > 0).all(axis=None)
    events = EventAccumulator(str(tmp_path)).Reload()
    for name in history.columns.drop("step"):
        assert [x.step for x in events.Scalars(name)] == [10, 20, 30]
        np.testing.assert_allclose([x.value for x in events.Scalars(name)], history[name], 1e-6)
    assert list(tmp_path.glob("plugins/profile/*/*.xplane.pb"))


@pytest.mark.slow
def test_config_file_brings_its_code_to_a_sweep(tmp_path):
    from wavets.runs.sweeps import sweep

    config = small_config(**BARE, data__path=str(tmp_path / "a.csv"), report__figures=False)
    config.sweep.space = (("train.optimizer", (optax.sgd(0.0), optax.adam(0.01))),)
    config.train.loss = high
    waves().to_csv(tmp_path / "a.csv", index=False)
    home = sweep(config, tmp_path / "run").folder
    assert pd.read_csv(home / "trials.csv")["train.optimizer"].str[0].tolist() == ["2", "1"]
    assert json.loads((home / "config.json").read_text())["train"]["loss"] == "<high>"
    assert (home / "history.csv").read_text() == (home / "trial_curves/1/history.csv").read_text()
