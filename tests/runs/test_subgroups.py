"""Scores within each group of a column."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import wavets
from tests.support import example, records, small_config
from wavets import WavetsError
from wavets.api.preparing import understand
from wavets.cli import main
from wavets.runs import subgroups
from wavets.tables.tidy import Tidy


def evaluated(tmp_path, frame, model, by):
    model.save(tmp_path / "model.npz")
    frame.to_csv(tmp_path / "new.csv", index=False)
    flags = [f"--model={tmp_path}/model.npz", f"--out={tmp_path}/{by}", f"--by={by}"]
    return main(["evaluate", f"{tmp_path}/new.csv", *flags, "--noconfig.report.figures"])


def groups_of(frame, by):
    config = small_config(task="label_steps")
    schema = understand(config, records())[0].schema
    return subgroups.members(Tidy.of(frame, schema), by, schema, config)


def test_blanks_quantities_and_unknown_columns():
    frame = records().sample(frac=1, random_state=0)
    sex = frame["unique_id"].mod(2).where((frame["ds"] == 3) & (frame["unique_id"] > 0))
    counts = groups_of(frame.assign(sex=sex), "sex").value_counts().to_dict()
    assert counts == {1: 20 * 16, 0: 19 * 16, "(missing)": 16}
    bands = groups_of(frame.assign(height=150 + frame["unique_id"]), "Height")
    assert bands.unique().tolist() == ["150 to 159", "160 to 169", "170 to 179", "180 to 189"]
    assert groups_of(frame, "unique_id").nunique() == 40
    with pytest.raises(WavetsError, match="Did you mean 'age'"):
        groups_of(frame, "aeg_e")


@pytest.mark.parametrize("task", ["classify", "label_steps", "regress"])
def test_one_group_of_all_has_the_scores_of_the_whole(task, tmp_path):
    frame, model = example(task)
    assert evaluated(tmp_path, frame.assign(site="a"), model, "site") == 0
    whole = pd.read_json(tmp_path / "site/metrics.json")["scores"]["model"]
    own = pd.read_csv(tmp_path / "site/group_scores.csv").set_index("score")["value"]
    shared = [name for name in whole if name in own]
    assert own[shared].tolist() == pytest.approx([whole[name] for name in shared])
    counts = {"changes", "detected", "false_alarms", "event_f1", "delay_steps", "delay_time"}
    assert set(whole) - set(shared) <= counts


@pytest.mark.slow
@pytest.mark.parametrize("task", ["forecast", "sparse_forecast", "impute"])
def test_any_task_has_groups_that_change_within_a_series(task, tmp_path, capsys):
    frame, model = example(task)
    frame = frame.assign(shift=np.where(np.arange(len(frame)) % 2, "day", "night"))
    assert evaluated(tmp_path, frame, model, "shift") == 0
    rows = pd.read_csv(tmp_path / "shift/group_scores.csv").query("method == 'model'")
    assert set(rows["group"]) == {"day", "night"} and "By shift" in capsys.readouterr().out
    assert "coverage_80" in set(rows["score"])


@pytest.mark.slow
def test_cross_validation_scores_each_group_and_says_which_is_too_small():
    frame = records(series=63)
    wards = np.where(frame["unique_id"] < 60, np.where(frame["unique_id"] % 2, "a", "b"), "c")
    config = wavets.get_config("early_warning:additive")
    config.train.progress = False
    result = wavets.cross_validate(config, frame.assign(ward=wards), folds=2, by="ward")
    scores = result.groups.set_index(["method", "group", "score"]).loc["model"]
    rows = result.predictions.query("unique_id < 60 and unique_id % 2")
    truth, risks, own = rows["true_class"], rows[1], scores.loc["a"]
    expected = {
        "auroc": metrics.roc_auc_score(truth, risks),
        "brier": metrics.brier_score_loss(truth, risks),
        "f1": metrics.f1_score(truth, risks > 0.5, average="macro"),
        "observed": truth.mean(),
        "predicted": risks.mean(),
    }
    assert own["value"][list(expected)].to_dict() == pytest.approx(expected)
    assert own.loc["auroc", "lo-95"] < expected["auroc"] < own.loc["auroc", "hi-95"]
    assert own.iloc[0][["series", "cases", "positive_cases", "note"]].tolist() == [
        30,
        480,
        truth.sum(),
        "",
    ]
    assert scores.loc["c", "note"].str.contains("too small").all()
    assert scores.loc["c", "lo-95"].isna().all()
