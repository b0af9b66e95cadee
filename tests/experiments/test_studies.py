"""scripts/reproduce.py and scripts/benchmark.py."""

import functools
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.papers import PAPERS, long_horizons
from experiments.papers.reproduce import reproduce
from experiments.speed import SUITES, accelerator, jobs, peers, usage
from experiments.speed.benchmark import benchmark
from tests.support import small_config, waves
from wavets.errors import WavetsError

ROOT = Path(__file__).parents[2]


def script(name, *flags):
    words = [sys.executable, ROOT / "scripts" / f"{name}.py", *flags]
    return subprocess.run(words, capture_output=True, text=True)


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
    reproduce("forecasting", quick=True)
    folder = tmp_path / "runs/reproduce/forecasting-quick"
    results = pd.read_csv(folder / "results.csv").set_index(["data", "method"])
    assert {"whole", "naive", "least_squares"} <= set(results.loc["ett"].index)
    smape = f"{results['smape']['m4_hourly', 'whole']:.3f}"
    page, said = (folder / "report.html").read_text(), capsys.readouterr().out
    assert smape in page and smape in said and "figures mean nothing" in page
    assert "[2/2] ett-whole" in said

    reproduce("forecasting", quick=True)
    assert "[2/2]" not in capsys.readouterr().out and (folder / "report.html").read_text() == page


@pytest.mark.slow
def test_reproduce_only_runs_the_matching_jobs_and_writes_no_report(tmp_path):
    flags = ["--paper=changepoint", "--quick", "--workdir=w", "--only=^regression-oracle.*steady"]
    assert script("reproduce", *flags).returncode == 0
    (result,) = tmp_path.glob("w/results/*.json")
    # The oracle's only error is the process's noise.
    assert json.loads(result.read_text())[0]["mse"] == pytest.approx(0.04, rel=0.1)
    assert not (tmp_path / "w/report.html").exists()


def test_benchmark_times_the_matching_cases(tmp_path, capsys):
    benchmark("b.json", only="sdwt", rounds=1)
    ((name, result),) = json.loads((tmp_path / "b.json").read_text()).items()
    assert name == "sdwt" and result["ms"] > 0
    assert result["speedup"] == pytest.approx(result["peer_ms"] / result["ms"])
    assert f"sdwt: speedup {result['speedup']:.3g}" in capsys.readouterr().out


def test_benchmark_runs_a_job_in_a_new_process(tmp_path, monkeypatch):
    (tmp_path / "rows.csv").write_text("y\n1\n2\n")

    def case(checkout, rounds):
        return checkout.job(jobs.read, str(tmp_path / "rows.csv"))

    monkeypatch.setitem(usage.CASES, "small", case)
    benchmark(suite="usage", only="small")
    assert json.loads((tmp_path / "bench.json").read_text())["small"]["seconds"] > 0


@pytest.mark.slow
def test_accelerator_suite_checks_against_the_cpu_and_goes_on_after_a_fault(tmp_path, monkeypatch):
    monkeypatch.setitem(accelerator.JOBS, "train gru", functools.partial(int, "broken"))
    with pytest.raises(WavetsError, match="'train gru' failed"):
        benchmark(suite="accelerator", only="train (gru|mingru)|scan 256", rounds=1)
    rows = json.loads((tmp_path / "bench.json").read_text())
    assert rows["train gru"]["check"].startswith("FAILED: ValueError")
    assert rows["train mingru"]["check"] == rows["scan 256"]["check"] == "ok"
    assert accelerator.verdict(np.array([1.1]), np.array([1.0]))["check"] == "FAILED"


@pytest.mark.parametrize("suite, module", [*zip(SUITES, (peers, usage, accelerator), strict=True)])
def test_benchmark_suggests_a_case_of_its_suite(suite, module):
    case = list(module.CASES)[-1]
    with pytest.raises(WavetsError, match=f"Did you mean {case!r}"):
        benchmark(suite=suite, only=f"{case}x")


@pytest.mark.parametrize(
    "argument, message",
    [
        ({"full": True}, "not both"),
        ({"only": "nothing"}, "No job's name matches"),
        ({"data": "nowhere"}, "does not exist"),
    ],
)
def test_reproduce_refuses_bad_arguments(argument, message):
    with pytest.raises(WavetsError, match=message):
        reproduce("changepoint", quick=True, **argument)


@pytest.mark.parametrize(
    "line, message",
    [
        ("reproduce", "--paper must have a value"),
        ("reproduce --paper=wrn", "should be one of"),
        ("benchmark --config.seed=1", "Unknown command line flag"),
        pytest.param("benchmark --only=nothing", "error: Unknown case", marks=pytest.mark.slow),
    ],
)
def test_scripts_refuse_bad_flags(line, message):
    done = script(*line.split())
    assert done.returncode == 1 and message in done.stderr and "Traceback" not in done.stderr


def test_the_docs_name_only_flags_and_papers_that_exist():
    text = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    assert set(re.findall(r"--paper=([a-z]+)", text)) <= set(PAPERS)
    for name in ("reproduce", "benchmark"):
        used = re.findall(r"--(\w+)", " ".join(re.findall(rf"scripts/{name}\.py(.*)", text)))
        known = script(name, "--help").stdout
        assert used and all(f"{flag}:" in known for flag in used)
