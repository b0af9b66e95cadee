import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import small_config, waves
from wavets.api import fitting
from wavets.api.fitting import fit_one
from wavets.api.preparing import prepare
from wavets.errors import DivergedError
from wavets.runs import sweeps
from wavets.runs.sweeps import sweep, trials_of
from wavets.training import loop

RATES = (0.0, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 2e-2, 1e30)


def search(**changes):
    settings = {"train__steps": 16, "train__validate_every": 4, "sweep__halving": 2}
    space = (("train.learning_rate", RATES),)
    return small_config(**settings | changes, sweep__space=space, report__figures=False)


@pytest.mark.slow
def test_the_best_go_on_and_end_as_they_would_alone(tmp_path):
    trials, frame = trials_of(search()), waves()
    table, best = sweeps.play(trials, frame, tmp_path)
    assert table["status"].tolist() == ["ok"] * 2 + ["stopped"] * 5 + ["diverged"]
    assert table["steps"].tolist()[:7] == [16, 16, 8, 8, 4, 4, 4]
    prepared = prepare(trials[0].config, frame, tests=True)
    alone = {trial.number: fit_one(trial.config, prepared) for trial in trials[:7]}
    for row in table[:7].itertuples():
        history = alone[row.trial].history.query(f"step <= {row.steps}")
        assert row.validation_error == pytest.approx(history["validation_error"].min(), rel=1e-4)
    early = pd.Series({n: model.history["validation_error"][0] for n, model in alone.items()})
    assert set(table["trial"][:4]) == set(early.nsmallest(4).index)
    pd.testing.assert_frame_equal(best.model.history, alone[table["trial"][0]].history, rtol=1e-4)


@pytest.mark.slow
def test_killed_sweep_goes_on_and_repeats_no_step(tmp_path, monkeypatch):
    waves().to_csv(tmp_path / "a.csv", index=False)
    config, reviews, review = search(data__path=str(tmp_path / "a.csv")), [], loop._review

    def counted(*arguments):
        reviews.append(arguments[2].step)
        if len(reviews) == stop:
            raise KeyboardInterrupt
        return review(*arguments)

    monkeypatch.setattr(loop, "_review", counted)
    stop = 0
    sweep(config, tmp_path / "whole")
    rounds, stop = len(reviews), 2 * len(reviews) - 3
    with pytest.raises(KeyboardInterrupt):
        sweep(config, tmp_path / "broken")
    sweep(config, tmp_path / "broken")
    assert len(reviews) <= 2 * rounds + 2
    whole, broken = (pd.read_csv(tmp_path / name / "trials.csv") for name in ("whole", "broken"))
    pd.testing.assert_frame_equal(whole, broken)
    assert "stopped" in (tmp_path / "broken/report.html").read_text()


def test_trial_that_stops_by_itself_keeps_its_place(tmp_path):
    config = search(train__patience=1, train__steps=32)
    config.sweep.space = (("train.learning_rate", (0.0, 0.0, 0.0, 1e30)),)
    table, best = sweeps.play(trials_of(config), waves(), tmp_path)
    assert table["status"].tolist() == ["ok", "ok", "ok", "diverged"]
    assert np.isfinite(best.model.validation_error) and table["steps"][0] == 8


@pytest.mark.parametrize("factor", [1, -2])
def test_bad_factor_is_named(factor):
    with pytest.raises(wavets.WavetsError, match=r"sweep\.halving must be 2 or more"):
        trials_of(search(sweep__halving=factor))


def test_settings_rank_by_their_mean_and_no_seed_is_picked(tmp_path, monkeypatch):
    errors = {(0.1, 0): 9.0, (0.1, 1): 1.0, (0.2, 0): 4.0, (0.2, 1): 3.0, (0.3, 0): 0.5}

    def model_of(config, *rest):
        if (error := errors.get((config.train.dropout, config.seed))) is None:
            return DivergedError()
        model = trained(config, *rest)
        return model.replaced(history=model.history.assign(validation_error=error))

    trained, config = fitting.model_of, search(sweep__halving=0, train__steps=4)
    monkeypatch.setattr(fitting, "model_of", model_of)
    config.sweep.space = (("seed", (0, 1)), ("train.dropout", (0.1, 0.2, 0.3)))
    table, best = sweeps.play(trials_of(config), waves(), tmp_path)
    assert table["train.dropout"].tolist() == [0.2, 0.2, 0.1, 0.1, 0.3, 0.3]
    assert table["mean_error"].tolist()[:4] == [3.5, 3.5, 5, 5]
    assert best.trial.changes == {"seed": 0, "train.dropout": 0.2}


def test_each_random_setting_meets_every_seed():
    config = search(sweep__method="random", sweep__trials=3)
    config.sweep.space = (("seed", (5, 6)), ("train.dropout", {"low": 0.0, "high": 0.5}))
    changes = pd.DataFrame([trial.changes for trial in trials_of(config)])
    assert changes.groupby("train.dropout")["seed"].agg(list).tolist() == [[5, 6]] * 3
    config.sweep.space = (("seed", {"low": 0, "high": 9}),)
    with pytest.raises(wavets.WavetsError, match="List the seeds"):
        trials_of(config)
