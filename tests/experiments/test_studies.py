"""`wavets reproduce` and `wavets benchmark`."""

import json
from importlib import import_module

import pandas as pd
import pytest

from experiments.papers import long_horizons
from experiments.speed import SUITES, jobs, usage
from tests.support import small_config, waves
from wavets.cli import main


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("WAVETS_DATA", raising=False)


@pytest.mark.slow
def test_reproduce_writes_its_tables_and_does_no_job_twice(tmp_path, monkeypatch, capsys):
    """The paper's own jobs and report, with a small file in place of each data set."""
    waves().assign(z=waves(seed=1)["y"]).to_csv("a.csv", index=False)
    config = small_config(data__path="a.csv", data__target="*", model__layers=0, model__season=1)
    jobs = long_horizons.jobs

    def small_jobs(study):
        whole = [job for job in jobs(study) if job.labels["variant"] == "whole"]
        return [job._replace(config=config) for job in whole]

    monkeypatch.setattr(long_horizons, "jobs", small_jobs)
    assert main(["reproduce", "--paper=forecasting", "--quick"]) == 0
    folder = tmp_path / "runs/reproduce/forecasting-quick"
    results = pd.read_csv(folder / "results.csv").set_index(["data", "method"])
    assert {"whole", "naive", "least_squares"} <= set(results.loc["ett"].index)
    smape = f"{results['smape']['m4_hourly', 'whole']:.3f}"
    page, said = (folder / "report.html").read_text(), capsys.readouterr().out
    assert smape in page and smape in said and "figures mean nothing" in page
    assert "[2/2] ett-whole" in said

    assert main(["reproduce", "--paper=forecasting", "--quick"]) == 0
    assert "[2/2]" not in capsys.readouterr().out and (folder / "report.html").read_text() == page


def test_reproduce_only_runs_the_matching_jobs_and_writes_no_report(tmp_path):
    flags = ["--paper=changepoint", "--quick", "--workdir=w", "--only=^regression-oracle.*steady"]
    assert main(["reproduce", *flags]) == 0
    (result,) = tmp_path.glob("w/results/*.json")
    # The oracle's only error is the process's noise.
    assert json.loads(result.read_text())[0]["mse"] == pytest.approx(0.04, rel=0.1)
    assert not (tmp_path / "w/report.html").exists()


def test_benchmark_times_the_matching_cases(tmp_path, capsys):
    assert main(["benchmark", "--only=sdwt", "--rounds=1", "--out=b.json"]) == 0
    ((name, result),) = json.loads((tmp_path / "b.json").read_text()).items()
    assert name == "sdwt" and result["ms"] > 0
    assert result["speedup"] == pytest.approx(result["peer_ms"] / result["ms"])
    assert f"sdwt: speedup {result['speedup']:.3g}" in capsys.readouterr().out


def test_benchmark_runs_a_job_with_each_checkout(tmp_path, monkeypatch):
    (tmp_path / "old/wavets").mkdir(parents=True)
    (tmp_path / "old/wavets/__init__.py").write_text("read_table = len")
    (tmp_path / "rows.csv").write_text("y\n1\n2\n")

    def case(checkout, rounds):
        result = checkout.job(jobs.read, str(tmp_path / "rows.csv"))
        is_ours = checkout.python("-c", "import wavets; print(hasattr(wavets, 'fit'))")
        return result | {"is_ours": is_ours.strip() == "True"}

    for cases in (usage.CASES, usage.COMPARED):
        monkeypatch.setitem(cases, "small", case)
    assert main(["benchmark", "--suite=usage", "--only=small", "--against=old"]) == 0
    result = json.loads((tmp_path / "bench.json").read_text())["small"]
    assert result["is_ours"] and not result["other_is_ours"]
    assert result["speedup"] == pytest.approx(result["other_seconds"] / result["seconds"])


@pytest.mark.parametrize(
    "flags, message",
    [("--against=.", "is for --suite=usage"), ("--suite=usage --against=.", "is no checkout")],
)
def test_benchmark_refuses_what_it_cannot_compare(flags, message, capsys):
    assert main(["benchmark", *flags.split()]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("suite", SUITES)
def test_benchmark_suggests_a_case_of_its_suite(suite, capsys):
    case = list(import_module(f"experiments.speed.{SUITES[suite]}").CASES)[-1]
    assert main(["benchmark", f"--suite={suite}", f"--only={case}x"]) == 1
    assert f"Did you mean {case!r}" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flag, message",
    [
        ("--full", "not both"),
        ("--only=nothing", "No job's name matches"),
        ("--data=nowhere", "does not exist"),
        ("--paper=wrn", "invalid choice"),
        ("--config.seed=1", "takes no --config.KEY"),
    ],
)
def test_bad_flags_of_reproduce_get_one_line(flag, message, capsys):
    assert main(["reproduce", "--paper=changepoint", "--quick", flag]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
