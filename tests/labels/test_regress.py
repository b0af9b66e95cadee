import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import wavets
from tests.support import example, small_config, untrained
from wavets import DataWarning, WavetsError
from wavets.api.preparing import prepare
from wavets.cli import main
from wavets.evaluation.metrics import CaseScores

# One shape serves all the training here, so it is compiled once.
SETTINGS = {
    "task": "regress",
    "model__cell": "gru",
    "model__summaries": True,
    "train__steps": 200,
    "train__batch_size": 16,
    "train__learning_rate": 0.03,
}


def levels(series=120, seed=0):
    """Noisy flat signals. The label is 100 plus 10 times a series' level."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=series).repeat(10)
    x = level + 0.3 * rng.normal(size=len(level))
    return pd.DataFrame(
        {"unique_id": np.arange(series).repeat(10), "x": x, "label": 100 + 10 * level}
    )


def labels_of(frame):
    return frame.groupby("unique_id")["label"].first().to_numpy()


def test_learns_a_number_though_some_labels_are_missing():
    frame, new = levels(), levels(seed=1)
    frame["label"] = frame["label"].mask(frame["unique_id"] % 9 == 0)
    with pytest.warns(DataWarning, match="have no label"):
        model = wavets.fit(small_config(**SETTINGS), frame)
    rows = model.predict(new.drop(columns="label"))
    assert list(rows) == ["unique_id", "prediction"]
    assert metrics.r2_score(labels_of(new), rows["prediction"]) > 0.95


@pytest.mark.parametrize("offset, scale", [(1e9, 1.0), (0.0, 1e-12)])
def test_the_unit_of_the_label_does_not_matter(offset, scale):
    frame, config = levels(), small_config(**SETTINGS)
    moved = frame.assign(label=offset + scale * frame["label"])
    plain, other = (wavets.fit(config, each).predict(frame) for each in (frame, moved))
    np.testing.assert_allclose(
        (other["prediction"] - offset) / scale, plain["prediction"], atol=0.1
    )


def test_logged_label_is_predicted_and_explained_in_its_own_unit():
    frame = levels()
    frame["label"] = np.exp(frame["label"] / 10)
    model = wavets.fit(small_config(**SETTINGS, data__log=True), frame)
    guesses = model.predict(frame)["prediction"]
    assert metrics.r2_score(np.log(labels_of(frame)), np.log(guesses)) > 0.95
    one = frame[:10]
    higher, lower = (
        model.predict(one.assign(x=one["x"] + by))["prediction"] for by in (0.01, -0.01)
    )
    slope = (higher - lower).item() / 0.02
    assert model.influence(one)["influence"].sum() == pytest.approx(slope, rel=0.02)


def test_a_constant_label_is_predicted():
    frame = levels().assign(label=7.5)
    np.testing.assert_allclose(
        wavets.fit(small_config(**SETTINGS), frame).predict(frame)["prediction"], 7.5
    )


@pytest.mark.slow
def test_sweep_scores_the_best_trial_beside_baselines_that_saw_no_test_label(tmp_path):
    frame = levels()
    frame["split"] = np.where(frame["unique_id"] < 90, "train", "test")
    frame.to_csv(tmp_path / "a.csv", index=False)
    settings = SETTINGS | {
        "data__path": tmp_path / "a.csv",
        "sweep__space": "(('train.learning_rate', (0.0, 0.03)),)",
        "report__figures": False,
        "train__progress": False,
    }
    flags = [f"--config.{key.replace('__', '.')}={value}" for key, value in settings.items()]
    assert main(["sweep", f"--workdir={tmp_path / 's'}", *flags]) == 0
    assert pd.read_csv(tmp_path / "s/trials.csv")["train.learning_rate"].tolist() == [0.03, 0]
    scores = json.loads((tmp_path / "s/metrics.json").read_text())["scores"]
    seen, tested = np.split(labels_of(frame), [90])
    assert scores["mean"]["mae"] == pytest.approx(np.abs(tested - seen.mean()).mean())
    assert max(scores[name]["rmse"] for name in ("model", "gradient_boosting")) < (
        0.6 * scores["mean"]["rmse"]
    )


def test_each_part_of_the_split_spans_the_labels():
    frame = levels()
    frame["label"] = np.where(frame["unique_id"] % 5 == 0, 1000, 0) + frame["label"]
    prepared = prepare(small_config(**SETTINGS), frame, tests=True)
    for part in ("train", "validation", "test"):
        share = np.mean(prepared.table.labels[prepared.rows(part)] > 500)
        assert share == pytest.approx(0.2, abs=0.06)


def test_scores_agree_with_scikit_learn():
    labels, guesses = np.random.default_rng(0).normal(size=(2, 30))
    assert CaseScores.of_numbers(guesses, labels, 0).overall().to_dict() == pytest.approx(
        {
            "rmse": metrics.root_mean_squared_error(labels, guesses),
            "mse": metrics.mean_squared_error(labels, guesses),
            "mae": metrics.mean_absolute_error(labels, guesses),
            "r2": metrics.r2_score(labels, guesses),
            "bias": np.mean(guesses - labels),
        }
    )
    assert np.isnan(CaseScores.of_numbers(guesses, np.full(30, 0.1), 0).overall()["r2"])


def test_a_group_has_its_r2_though_the_labels_lie_far_from_zero():
    frame = levels(30).assign(label=lambda rows: 1e10 + rows["label"], site="a")
    config = small_config(task="regress", model__shapes=True, data__ignore="site")
    result = wavets.cross_validate(config, frame, folds=2, by="site")
    r2 = result.groups.set_index(["method", "score"])["value"]["model", "r2"]
    rows = result.predictions
    assert r2 == pytest.approx(metrics.r2_score(rows["true_value"], rows["prediction"]))


@pytest.mark.parametrize(
    "label, changes, message",
    [
        (lambda f: "long", {}, "holds 'long', and regress needs numbers.*'classify'"),
        (lambda f: np.nan, {}, "has no labels"),
        (lambda f: f["label"].astype(object).mask(f.index == 12, "?"), {}, "data row 13"),
        (lambda f: f["label"].mask(f.index == 12, np.inf), {}, "infinite value in data row 13"),
        (lambda f: f["x"], {}, "Series 0 has more than one value of 'label'"),
        (lambda f: -f["label"], {"data__log": True}, "above 0"),
        (lambda f: f["label"], {"train__metric": "auroc"}, "train.metric .* is for classes"),
        (lambda f: f["label"], {"train__class_weights": "balanced"}, "is for classes"),
        (lambda f: f["label"], {"data__split": "time"}, "cannot be 'time'"),
        (lambda f: f["label"], {"model__ahead": 1}, "is for the task label_steps"),
    ],
)
def test_bad_labels_and_settings_name_their_cause(label, changes, message):
    with pytest.raises(WavetsError, match=message):
        untrained(levels().assign(label=label), **SETTINGS | changes)


def test_options_of_other_tasks_are_refused():
    frame, model = example("regress")
    with pytest.raises(WavetsError, match=r"no horizon\. Use predict"):
        model.stream(horizon=3)
    with pytest.raises(WavetsError, match="Unknown target 'worse'"):
        model.influence(frame, target="worse")
