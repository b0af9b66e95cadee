import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import wavets
from tests.support import patients, regimes, small_config, waves
from wavets.api.fitting import fit_one, fit_together
from wavets.api.preparing import prepare
from wavets.core.sequences import Sequences
from wavets.errors import DivergedError
from wavets.labels.network import ClassObjective, Prediction
from wavets.training import optimizers, steps
from wavets.training.batches import Spans
from wavets.training.feeder import sample_windows, tile_windows
from wavets.training.steps import Truth

# One shape serves most of these tests, so it is compiled once.
BASE = {"model__lags": 0, "model__level": 2, "model__season": 1, "train__window": 32}


def same(a, b, **tolerance):
    jax.tree.map(
        lambda x, y: np.testing.assert_allclose(x, y, **{"rtol": 0} | tolerance), a.params, b.params
    )


def test_learns_to_beat_the_last_value_with_honest_intervals():
    model = wavets.fit(
        small_config(**BASE, train__steps=400, train__learning_rate=0.03), waves((900, 900))
    )
    rows = model.backtest(waves((900, 900), seed=1), start=32, level=80)
    assert ((rows["forecast"] - rows["y"]) ** 2).mean() < 0.75 * (rows["y"].diff() ** 2).mean()
    assert rows["y"].between(rows["lo-80"], rows["hi-80"]).mean() == pytest.approx(0.8, abs=0.06)


def test_seed_decides_the_model_and_lengths_compile_nothing():
    first = wavets.fit(small_config(**BASE), waves())
    compiled = steps.advance._cache_size()
    with jax.transfer_guard("disallow"):
        again = fit_one(small_config(**BASE), prepare(small_config(**BASE), waves(), tests=False))
    same(first, again)
    other = wavets.fit(small_config(**BASE, seed=1, train__steps=35), waves((37, 81)))
    assert steps.advance._cache_size() == compiled
    assert not np.allclose(other.params["layer_0"]["kernel"], first.params["layer_0"]["kernel"])


def test_stops_early_and_keeps_the_best_weights():
    noise = waves().assign(y=np.random.default_rng(0).normal(size=105))
    settings = BASE | {
        "train__steps": 2000,
        "train__learning_rate": 0.1,
        "train__weight_decay": 0.0,
    }
    model, longer = (wavets.fit(small_config(**settings, train__patience=n), noise) for n in (8, 9))
    assert len(model.history) == model.history["validation_error"].idxmin() + 9 < 200
    assert len(longer.history) == len(model.history) + 1
    same(model, longer)


def test_test_rows_are_never_read():
    config, frame = small_config(**BASE), waves()
    spoiled = frame.assign(
        y=frame["y"].where(frame.groupby("unique_id").cumcount(ascending=False) > 5, 1e6)
    )
    same(*(fit_one(config, prepare(config, each, tests=True)) for each in (frame, spoiled)))


def test_missing_targets_are_not_zeros_and_a_constant_is_forecast():
    frame = waves().assign(y=42.5)
    frame.loc[::3, "y"] = np.nan
    np.testing.assert_allclose(
        wavets.fit(small_config(**BASE), frame).forecast(frame)["forecast"], 42.5, atol=1e-3
    )


def test_swept_trial_equals_the_same_alone_though_another_diverges():
    configs = [small_config(**BASE, train__learning_rate=rate, seed=3) for rate in (0.01, 1e30)]
    prepared = prepare(configs[0], waves(), tests=False)
    swept, diverged = fit_together(configs, prepared)
    same(swept, fit_one(configs[0], prepared), atol=1e-4)
    assert isinstance(diverged, DivergedError)
    with pytest.raises(DivergedError, match=r"Lower train\.learning_rate"):
        wavets.fit(configs[1], waves())


def test_overflowed_gradient_is_skipped_but_not_for_ever():
    optimizer, params = optimizers.build("adamw", 0.1), {"kernel": np.ones(2, np.float32)}
    state, moves = optimizer.init(params), []
    for size in [np.inf, 1.0] + [np.inf] * (optimizers.MOST_SKIPPED_STEPS + 1):
        updates, state = optimizer.update({"kernel": size * params["kernel"]}, state, params)
        moves.append(updates["kernel"][0])
    expected = [0, -0.1] + [0] * optimizers.MOST_SKIPPED_STEPS + [np.nan]
    np.testing.assert_allclose(moves, expected, rtol=1e-4)


@pytest.mark.slow
def test_streaming_from_the_host_changes_nothing():
    settings = BASE | {
        "model__layers": 0,
        "model__horizon": 2,
        "model__lags": 6,
        "train__loss": "mae",
    }
    same(
        *(
            wavets.fit(small_config(**settings, train__device_megabytes=size), waves())
            for size in (0.0, 10.0)
        ),
        atol=1e-6,
    )


@pytest.mark.slow
def test_classifier_learns_from_text_labels():
    settings = {
        "task": "classify",
        "model__cell": "tlstm",
        "model__summaries": True,
        "train__steps": 150,
        "train__batch_size": 16,
    }
    settings |= {
        "train__metric": "auroc",
        "train__class_weights": "balanced",
        "train__replication": 0.5,
        "train__auxiliary": 0.1,
    }
    frame = patients(900)
    model = wavets.fit(
        small_config(**settings, train__feature_dropout=0.1, train__dropout=0.1),
        frame[frame["unique_id"] < "patient_500"],
    )
    worse = model.predict_proba(frame)["worse"][500:]
    assert (
        metrics.roc_auc_score(frame.groupby("unique_id")["label"].first()[500:] == "worse", worse)
        > 0.75
    )


def test_one_class_is_refused():
    with pytest.raises(wavets.WavetsError, match="only the class 'before'"):
        wavets.fit(small_config(task="label_steps"), regimes().assign(label="before"))


@pytest.mark.parametrize("metric", ["auroc", "auprc", "f1", "accuracy"])
def test_validation_metrics_agree_with_scikit_learn(metric):
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=(1, 900, 1), dtype=np.int32)
    log_p = jax.nn.log_softmax(rng.normal(size=(1, 900, 3)) + (labels == np.arange(3)))
    objective, truth = (
        ClassObjective((1.0,) * 3, metric),
        Truth(jax.numpy.asarray(labels), labels >= 0),
    )
    statistics = objective.statistics(Prediction(log_p, log_p), Sequences.from_dense(log_p), truth)
    y, p = labels.ravel(), np.exp(log_p[0])
    expected = {
        "auroc": metrics.roc_auc_score(np.eye(3)[y], p),
        "auprc": metrics.average_precision_score(np.eye(3)[y], p),
        "f1": metrics.f1_score(y, p.argmax(1), average="macro"),
        "accuracy": metrics.accuracy_score(y, p.argmax(1)),
    }
    assert 1 - objective.error(np.asarray(statistics)) == pytest.approx(expected[metric], abs=4e-3)


@given(
    st.lists(st.tuples(st.integers(0, 90), st.integers(1, 200)), min_size=1, max_size=4),
    st.integers(2, 64),
)
def test_windows_stay_inside_and_tiles_score_each_row_once(pairs, width):
    scored, stop = np.cumsum(pairs, axis=1, dtype=np.int32).T
    spans = Spans(np.arange(len(stop), dtype=np.int32), 0 * stop, scored, stop, stop)
    tiles = pd.DataFrame(
        {k: v.ravel() for k, v in tile_windows(spans, 4, width, 10**6)._asdict().items()}
    )
    rows = sorted((t.series, row) for t in tiles.itertuples() for row in range(t.scored, t.stop))
    assert rows == [(i, row) for i in range(len(stop)) for row in range(scored[i], stop[i])]
    drawn = sample_windows(np.random.default_rng(0), spans, (50,), width)
    assert (drawn.stop <= stop[drawn.series]).all() and (drawn.stop - drawn.start <= width).all()
    assert (drawn.start >= 0).all() and (drawn.scored >= scored[drawn.series]).all()
