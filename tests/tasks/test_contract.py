"""What every task must do. A new one fails here until tests/support.py has an example of it."""

import json

import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import EXAMPLES, example, small_config
from wavets import WavetsError
from wavets.api.tasks import TASKS
from wavets.cli import main
from wavets.tables import frames
from wavets.tasks.contract import Causal

every_task = pytest.mark.parametrize("task", TASKS)
# The stream of `segment` raises alarms, while its batch reads whole series. It has its own tests.
causal_tasks = pytest.mark.parametrize(
    "task", [name for name in TASKS if name not in ("segment", "impute")]
)
explainable_tasks = pytest.mark.parametrize(
    "task", [name for name in TASKS if isinstance(TASKS[name], Causal)]
)


def outputs(model, frame):
    return model.task.output_frame(model, frame)


def last_series(frame):
    return frame[frame["unique_id"] == frame["unique_id"].max()]


@pytest.mark.filterwarnings("ignore::wavets.DataWarning")
@every_task
@pytest.mark.slow
def test_fit_tidies_once_and_its_file_opens_whole(task, tmp_path, monkeypatch):
    frame, _ = example(task)
    tidied, tidy = [], frames.series_keys
    monkeypatch.setattr(frames, "series_keys", lambda *given: tidied.append(1) or tidy(*given))
    model = wavets.fit(small_config(**EXAMPLES[task].changes), frame)
    assert len(tidied) == 1
    assert model.history["loss"].nunique() == (2 if model.trained_params else 0)

    model.save(tmp_path / "model.npz")
    opened = wavets.load(tmp_path / "model.npz")
    assert opened.schema == model.schema and opened.config == model.config
    np.testing.assert_equal(opened.calibrated, model.calibrated)
    pd.testing.assert_frame_equal(outputs(opened, frame), outputs(model, frame))


@causal_tasks
def test_stream_resumed_from_a_file_equals_the_batch(task, tmp_path):
    frame, model = example(task)
    is_early = frame.groupby("unique_id").cumcount() < 2
    stream = model.stream()
    stream.update(frame[is_early])
    stream.save(tmp_path / "stream.npz")
    streamed = model.stream(resume=tmp_path / "stream.npz").update(frame[~is_early])
    each = streamed.groupby("unique_id").size().max()
    expected = outputs(model, frame).groupby("unique_id").tail(each).reset_index(drop=True)
    pd.testing.assert_frame_equal(streamed, expected, rtol=1e-4, atol=1e-4)


@causal_tasks
def test_push_gives_what_update_gives(task):
    frame, model = example(task)
    row = last_series(frame).head(1).drop(columns=["unique_id", "label"], errors="ignore")
    stream = model.stream()
    updated = stream.update(row.assign(unique_id="updated"))
    (values,) = row.to_dict("records")
    pushed = stream.push(values, values.pop("ds"), "pushed")
    assert pushed
    for name, value in pushed.items():
        np.testing.assert_allclose(np.ravel(value), updated[name], rtol=1e-5)


@every_task
def test_padding_beside_longer_series_changes_nothing(task):
    frame, model = example(task)
    short = last_series(frame).head(20 if task == "segment" else 5)
    together = outputs(model, pd.concat([frame.drop(last_series(frame).index), short]))
    together = last_series(together).reset_index(drop=True)
    pd.testing.assert_frame_equal(together, outputs(model, short), rtol=1e-4, atol=1e-5)


@explainable_tasks
@pytest.mark.slow
def test_influence_is_the_slope_of_the_prediction(task, float64):
    frame, model = example(task)
    frame = last_series(frame).head(12)
    names = model.schema.features("targets", "dense", "sparse")
    x, attribution = frame[names].to_numpy(float), model.task.attribution_target(model)
    # Moving a seldom-changing feature would also change where it counts as present.
    direction = np.random.default_rng(0).normal(size=x.shape)
    direction[:, np.isin(names, model.schema.changing)] = 0

    def predict(moved):
        return np.ravel(model.predict_next(x + moved * direction, frame))[attribution.output]

    influence = model.influence(frame).pivot_table("influence", "ds", "variable")[names]
    slope = (predict(1e-6) - predict(-1e-6)) / 2e-6
    assert abs(slope) > 1e-6
    assert (influence.to_numpy() * direction).sum() == pytest.approx(slope, rel=1e-4)


@every_task
@pytest.mark.slow
def test_commands_predict_and_report(task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, model = example(task)
    frame.to_csv("a.csv", index=False)
    model.save("m.npz")
    assert main(["predict", "--model=m.npz", "--data=a.csv", "--out=p.csv"]) == 0
    written, expected = pd.read_csv("p.csv"), outputs(model, frame)
    assert list(written) == list(expected)
    written, expected = (rows.select_dtypes("number") for rows in (written, expected))
    np.testing.assert_allclose(written.iloc[:, -1], expected.iloc[:, -1], atol=1e-4)

    assert main(["evaluate", "--model=m.npz", "--data=a.csv", "--out=e"]) == 0
    metrics = json.loads((tmp_path / "e/metrics.json").read_text())
    assert metrics["task"] == task and np.isfinite(list(metrics["scores"]["model"].values())).all()
    assert set(pd.read_csv("e/predictions.csv")["unique_id"]) == set(frame["unique_id"])
    figures = {path.stem for path in (tmp_path / "e/figures").iterdir()}
    own = {name for name in figures if not name.startswith(("influence", "learning_curve"))}
    assert own and len(figures - own) >= 1 + isinstance(model.task, Causal)
    assert (tmp_path / "e/report.html").read_text().count("data:image/png") == len(figures)


@every_task
def test_describe_tells_the_task_from_the_data(task, tmp_path, capsys):
    example(task)[0].to_csv(tmp_path / "a.csv", index=False)
    flags = []
    if task in ("segment", "impute", "sparse_forecast"):  # no data looks meant for them
        flags = [f"--config.task={task}"]
    assert main(["describe", str(tmp_path / "a.csv"), *flags]) == 0
    assert f"task: {task} " in " ".join(capsys.readouterr().out.split())


@every_task
def test_methods_work_or_name_those_that_do(task):
    frame, model = example(task)
    offered = TASKS[task].methods.replace(",", "").replace(" or ", " ").split()
    for method in ("forecast", "backtest", "predict", "predict_proba", "change_points"):
        if method in offered:
            assert "unique_id" in getattr(model, method)(frame)
        else:
            assert not hasattr(model, method)
            with pytest.raises(WavetsError, match=f"task is {task}, .* Use {offered[0]}"):
                getattr(model, method)(frame)
