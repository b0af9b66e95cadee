import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import example, waves
from wavets.api.preparing import check_config
from wavets.cells import STLSTM, register
from wavets.cli import main
from wavets.config import config_names

SMALL = [
    "--config.train.steps=20",
    "--config.model.units=4",
    "--config.model.members=1",
    "--config.train.calibration_horizon=1",
]
# As a formula, as markup and as matplotlib's maths, this name would each do harm.
HOSTILE = "=<b>$\\x$"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    waves().to_csv("waves.csv", index=False)


@pytest.mark.slow
def test_train_writes_a_whole_run_in_which_names_stay_text(tmp_path, capsys):
    waves((90, 80), freq="D").replace({"s0": HOSTILE}).rename(columns={"y": HOSTILE}).to_csv(
        "a.csv", index=False
    )
    assert main(["train", "--config.data.path=a.csv", "--config.model.season=1", *SMALL]) == 0
    run = tmp_path / "runs" / "forecast"
    metrics, page = (
        json.loads((run / "metrics.json").read_text()),
        (run / "report.html").read_text(),
    )
    assert metrics["task"] == "forecast" and {"model", "naive", "seasonal_naive"} <= set(
        metrics["scores"]
    )
    assert json.loads((run / "config.json").read_text())["versions"]["wavets"] == wavets.__version__
    assert (
        "<b>" not in page
        and "&lt;b&gt;" in page
        and page.count("data:image/png") == len(list((run / "figures").iterdir())) == 4
    )
    assert "naive" in capsys.readouterr().out

    assert (
        main(
            [
                "predict",
                f"--model={run}",
                "--data=a.csv",
                "--horizon=3",
                "--level=80",
                "--out=f.csv",
                "--plot=f.png",
            ]
        )
        == 0
    )
    rows = pd.read_csv("f.csv")
    assert (
        len(rows) == 6
        and rows["unique_id"][0] == rows["variable"][0] == f"'{HOSTILE}"
        and (tmp_path / "f.png").exists()
    )
    assert main(["train", "--config.data.path=a.csv", f"--workdir={run}"]) == 1
    assert "finished run" in capsys.readouterr().err and (run / "report.html").read_text() == page


def test_evaluate_prints_the_event_scores_apart(capsys):
    frame, model = example("label_steps")
    frame.to_csv("a.csv", index=False)
    model.save("m.npz")
    assert main(["evaluate", "--model=m.npz", "--data=a.csv"]) == 0
    *table, events = capsys.readouterr().out.splitlines()
    assert "event_f1" in events and "event_f1" not in "".join(table) and "auroc" in table[-2]


@pytest.mark.parametrize("flag", ["--horizon=3", "--level=80", "--plot=a.png", "--change_points"])
def test_flags_of_other_tasks_are_refused_before_anything_is_written(flag, tmp_path, capsys):
    frame, model = example("classify")
    frame.to_csv("a.csv", index=False)
    model.save("m.npz")
    assert main(["predict", "--model=m.npz", "--data=a.csv", "--out=p.csv", flag]) == 1
    assert "task is classify" in capsys.readouterr().err and not (tmp_path / "p.csv").exists()


@pytest.mark.slow
def test_losing_to_a_baseline_is_said_first(capsys):
    example("plain")[1].save("m.npz")
    assert main(["evaluate", "--model=m.npz", "--data=waves.csv"]) == 0
    first = capsys.readouterr().out.splitlines()[0]
    assert all(
        word in first for word in ("loses to linear_path", "ets", "least_squares", "pretrained")
    )
    assert "use the config forecast" in first


@pytest.mark.slow
def test_influence_writes_tables_and_figures(tmp_path):
    frame, model = example("plain")
    model.save("m.npz")
    assert (
        main(
            ["influence", "--model=m.npz", "--data=waves.csv", "--series=s1", "--at=9", "--animate"]
        )
        == 0
    )
    expected = model.influence(frame[60:], at=9)["influence"]
    np.testing.assert_allclose(
        pd.read_csv("influence/influence.csv")["influence"], expected, atol=1e-5
    )
    assert {"influence.gif", "influence_grid.png", "influence_by_level.png"} <= {
        p.name for p in (tmp_path / "influence").iterdir()
    }


def test_describe(capsys):
    waves(freq="D").drop(index=[3, 4]).to_csv("a.csv", index=False)
    assert main(["describe", "a.csv"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert all(
        fact in text for fact in ("rows: 103", "step: 1 day", "gaps: 1, of 2 steps", "targets: 'y'")
    )


def test_describe_asks_the_cell_whether_it_reads_sparse_features(capsys):
    def is_sparse(*flags):
        assert main(["describe", "a.csv", *flags]) == 0
        return "sparse, seldom measured: 'lactate'" in capsys.readouterr().out

    example("classify")[0].to_csv("a.csv", index=False)
    register("mine", STLSTM)
    assert is_sparse() and is_sparse("--config=tlstm", "--config.model.cell=mine")
    assert not is_sparse("--config=tlstm")


@pytest.mark.slow
def test_sweep_ranks_trials_and_keeps_the_best(tmp_path):
    space = "(('train.learning_rate', (1e30, 0.03, 0.0)), ('model.layers', (0, 1)))"
    flags = [
        "--config.data.path=waves.csv",
        f"--config.sweep.space={space}",
        "--config.report.figures=false",
        "--workdir=s",
    ]
    assert main(["sweep", *flags, *SMALL]) == 0
    trials = pd.read_csv("s/trials.csv")
    assert (
        trials["status"].tolist() == ["ok"] * 4 + ["diverged"] * 2
        and trials["validation_error"][:4].is_monotonic_increasing
    )
    assert wavets.load("s/model.npz").validation_error == pytest.approx(
        trials["validation_error"][0]
    )


@pytest.mark.parametrize(
    "content, flag, message",
    [
        ("", "--config.data.path=none.csv", "does not exist"),
        ("", "--config.seed=0", "is empty"),
        ("t,y,w\n1,1,a\n2,2,b\n", "--config.data.target=w", "must hold numbers"),
        ("t,y\n1,1\n2,inf\n", "--config.seed=0", "infinite"),
        ("t,y\n1,1\n2,2\n", "--config.seed=0", "none to test on"),
        ("", "--config.train.stpes=1", "Did you mean 'train.steps'"),
        ("", "--config.train.steps=many", "must be of type int"),
        ("", "--config=wrn", "Did you mean 'wrnn'"),
        ("", "--nothing", "unrecognized"),
    ],
)
def test_bad_input_gets_one_line(content, flag, message, tmp_path, capsys):
    (tmp_path / "a.csv").write_text(content)
    assert main(["train", "--config.data.path=a.csv", flag]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "runs").exists()


@pytest.mark.parametrize("name", config_names())
def test_every_config_is_valid_and_says_how_to_run_it(name):
    check_config(wavets.get_config(name))
    assert f"--config=configs/{name}.py" in (wavets.config.CONFIG_FOLDER / f"{name}.py").read_text()


def test_flags_load_no_jax_and_predict_no_library_for_figures_or_baselines():
    example("plain")[1].save("m.npz")
    program = (
        "import sys, wavets.cli; wavets.cli.parse(['train', '--config.seed=1']); "
        "assert 'jax' not in sys.modules; wavets.fit; "
        "assert wavets.cli.main(['predict', '--model=m.npz', '--data=waves.csv']) == 0; "
        "assert not {'matplotlib', 'sklearn', 'pmdarima', 'wfdb'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
