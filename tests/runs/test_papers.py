import json
from importlib import import_module

import numpy as np
import pytest

from tests.support import small_config
from wavets import plots, wavelets
from wavets.model.resolving import check_config
from wavets.runs.papers import PAPERS, cai
from wavets.runs.papers.study import Job, Study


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
    jobs = list(import_module(f"wavets.runs.papers.{module}").jobs(Study(tmp_path, tmp_path)))
    for job in jobs:
        check_config(job.config)
    assert len({job.name for job in jobs}) == len(jobs) > 0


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


def test_wavelet_figures_show_the_coefficients():
    x = np.random.default_rng(0).normal(size=32)
    shown = {
        plot: plot(x, 3)[0].images[0].get_array()[-1]
        for plot in (plots.plot_dwt, plots.plot_swt, plots.plot_sdwt)
    }
    finest = np.asarray(wavelets.sdwt(x, 3)[-1])
    np.testing.assert_allclose(shown[plots.plot_sdwt][1:], finest / np.abs(finest).max(), atol=1e-6)
    np.testing.assert_array_equal(np.sign(shown[plots.plot_swt][:-1]), np.sign(finest))
    np.testing.assert_array_equal(np.sign(shown[plots.plot_dwt]), np.sign(finest[::2]).repeat(2))
    apart, transformed = (
        plots.plot_stability(np.random.default_rng(0).normal(size=(5, 40)), 3)
        .collections[0]
        .get_offsets()
        .T
    )
    assert (apart <= transformed).all() and (transformed <= 8**0.5 * apart).all()
