import json
from importlib import import_module

import numpy as np
import pytest

from experiments.papers import PAPERS, cai
from experiments.papers.study import Job, Study
from tests.support import small_config
from wavets.api.preparing import check_config


def test_interrupted_study_goes_on_and_a_changed_job_runs_anew(tmp_path):
    calls = []

    def run(job, study):
        calls.append(job.name)
        if calls == ["a", "b"]:
            raise KeyboardInterrupt
        return [{"score": len(calls)}]

    study, jobs = Study(tmp_path), [Job({"name": name}, small_config(), run) for name in "ab"]
    with pytest.raises(KeyboardInterrupt):
        study.results(jobs)
    assert study.results(jobs)["score"].tolist() == [1, 3]
    assert study.results([jobs[0]._replace(config=small_config(seed=1)), jobs[1]])[
        "score"
    ].tolist() == [4, 3]


@pytest.mark.parametrize("module", PAPERS.values())
def test_each_paper_has_valid_jobs_with_names_of_their_own(module, tmp_path):
    jobs = list(import_module(f"experiments.papers.{module}").jobs(Study(tmp_path, tmp_path)))
    for job in jobs:
        check_config(job.config)
    assert len({job.name for job in jobs}) == len(jobs) > 0


@pytest.mark.slow
def test_oracle_and_forest_are_scored_on_the_same_windows(tmp_path):
    study = Study(tmp_path, size="quick")
    rows = study.results(
        list(cai.jobs(study)), "classification-(oracle|forest)-17-0-0.0"
    ).set_index("model")
    assert (
        np.sum(rows["confusion"]["oracle"]) == np.sum(rows["confusion"]["forest"]) == 5 * (175 - 17)
    )
    assert rows["accuracy"]["oracle"] > 0.99 > rows["accuracy"]["forest"]
    assert all(json.loads(path.read_text()) for path in tmp_path.glob("results/*.json"))


def test_table_of_finished_runs_serves_a_new_folder(tmp_path):
    calls = []

    def run(job, study):
        calls.append(job.name)
        return [{"method": "ours", "f1": 0.5, "seed": 3}, {"method": "other", "auroc": 0.25}]

    jobs = [Job({"name": name}, small_config(), run) for name in "ab"]
    table = tmp_path / "runs.csv"
    first = Study(tmp_path / "first", table=table).results(jobs[:1])
    second = Study(tmp_path / "second", table=table).results(jobs)
    assert calls == ["a", "b"] and len(table.read_text().splitlines()) == 5
    columns = ["name", "method", "f1", "seed", "auroc"]
    assert second[columns][:2].equals(first[columns])
