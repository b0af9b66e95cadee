import jax
import numpy as np
import pytest

import wavets
from wavets.cli import main
from wavets.detect.changes import pretraining as segment_pretraining
from wavets.forecast.pretrained import pretraining
from wavets.training import loop

TINY = ["pretrain", "--config.model.units=4", "--config.model.decoder=(4,)"]
TINY += [
    f"--config.train.{setting}" for setting in ("steps=30", "validate_every=10", "batch_size=8")
]
TINY += ["--config.train.learning_rate=0.005", "--config.train.progress=False"]


@pytest.mark.slow
def test_pretraining_learns_and_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    curriculum = {pretraining.Shape(48, 40, origins=8): {"quarterly": 1, "daily": 1}}
    monkeypatch.setattr(pretraining, "CURRICULUM", curriculum)
    # The network starts as a fair forecaster, so it takes some steps to show a gain.
    flags = [*TINY, "--config.train.steps=240", "--config.train.validate_every=80"]
    flags.insert(1, "--config=pretrain_forecast")
    assert main([*flags, f"--workdir={tmp_path / 'whole'}"]) == 0

    offer = loop.Checkpoint.offer

    def save_and_stop(self, fetch, is_last):
        offer(self, fetch, True)
        if fetch().step >= 81:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop.Checkpoint, "offer", save_and_stop)
        assert main([*flags, f"--workdir={tmp_path / 'broken'}"]) == 130
    assert main([*flags, f"--workdir={tmp_path / 'broken'}"]) == 0

    whole, broken = (wavets.load(tmp_path / name / "model.npz") for name in ("whole", "broken"))
    jax.tree.map(np.testing.assert_array_equal, *(x.params for x in (whole, broken)))
    assert whole.is_open and np.diff(whole.history["validation_error"]).min() < 0


@pytest.mark.slow
def test_pretraining_to_segment_learns_and_measures_its_false_alarms(tmp_path, monkeypatch):
    monkeypatch.setattr(segment_pretraining, "STRETCHES", ((8, 40, 1.0),))
    flags = [*TINY, "--config=pretrain_segment", "--config.train.learning_rate=0.05"]
    assert main([*flags, f"--workdir={tmp_path}"]) == 0
    model = wavets.load(tmp_path / "model.npz")
    assert model.is_open and np.diff(model.history["validation_error"]).max() < 0
    assert np.diff(model.calibrated["rates"]).max() <= 0 < model.calibrated["rates"].min()


@pytest.mark.parametrize(
    "setting, cause",
    [
        ("task=classify", "no network to pretrain"),
        ("model.members=2", "one member"),
        ("model.cell=stlstm", "cell to pretrain"),
    ],
)
def test_what_cannot_be_pretrained_is_refused(setting, cause, tmp_path, capsys):
    assert main(["pretrain", f"--config.{setting}", f"--workdir={tmp_path}"]) == 1
    assert cause in capsys.readouterr().err
