"""A cell from outside the package."""

import inspect
import json
import runpy
import subprocess
import sys
from pathlib import Path

import flax.linen as nn
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import example, waves
from wavets.cells import CELLS, GRU, Cell, register
from wavets.cli import main
from wavets.tasks.assembly import build_cell

ELMAN = """
from collections.abc import Callable
import flax.linen as nn
import jax.numpy as jnp
import wavets

class Elman(wavets.cells.Cell):
    leak: float = 0.5
    taps: tuple = ((1, 2),)
    activation: Callable = nn.tanh

    def initialize_carry(self, inputs):
        return self.zeros(inputs, self.units)

    @nn.compact
    def __call__(self, h, inputs):
        new = self.activation(nn.Dense(self.units)(jnp.concatenate([inputs.dense, h], -1)))
        h = self.leak * h + (1 - self.leak) * new
        return h, h

wavets.cells.register("elman", Elman)
"""
CONFIG = """
import wavets
import my_cells

def get_config():
    config = wavets.get_config("gru")
    config.model.update(cell="elman", units=4, members=1, season=1, lags=0)
    config.train.update(steps=4, validate_every=2, calibration_horizon=0, progress=False)
    config.report.figures = False
    return config
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab").mkdir()
    Path("lab/my_cells.py").write_text(ELMAN)
    Path("lab/mine.py").write_text(CONFIG)
    waves().to_csv("waves.csv", index=False)
    yield
    sys.modules.pop("my_cells", None)


@pytest.mark.slow
def test_it_sweeps_its_own_field_from_a_config_file_and_predicts_in_a_new_process():
    flags = ["--config=lab/mine.py", "--config.data.path=waves.csv", "--workdir=run"]
    assert main(["sweep", *flags, "--config.sweep.space=(('model.leak', (0.1, 0.9)),)"]) == 0
    trials = pd.read_csv("run/trials.csv")
    assert trials["validation_error"].nunique() == 2
    stored = json.loads(Path("run/config.json").read_text())
    assert stored["model"]["leak"] == trials["model.leak"][0]

    words = [sys.executable, "-m", "wavets", "predict", "waves.csv", "--model=run"]
    refused = subprocess.run(words, capture_output=True, text=True)
    assert refused.returncode == 1 and "register('elman'" in refused.stderr
    assert "damaged" not in refused.stderr
    subprocess.run([*words, "--cells=lab/mine.py", "--out=f.csv"], check=True)
    expected = wavets.load("run/model.npz").forecast(waves())
    np.testing.assert_allclose(pd.read_csv("f.csv")["forecast"], expected["forecast"], rtol=1e-5)


def test_a_saved_model_keeps_its_fields_when_the_class_is_defined_anew():
    model = wavets.fit(wavets.get_config("lab/mine.py"), waves())
    model.save("m.npz")
    exec(ELMAN.replace("0.5", "0.25"), {"__name__": __name__})
    assert build_cell(wavets.get_config("lab/mine.py").model).leak == 0.25
    pd.testing.assert_frame_equal(wavets.load("m.npz").forecast(waves()), model.forecast(waves()))

    exec(ELMAN.replace("h = self.leak", "h = -self.leak"), {"__name__": __name__})
    assert not wavets.load("m.npz").forecast(waves()).equals(model.forecast(waves()))
    exec(ELMAN.replace("leak", "decay"), {"__name__": __name__})
    with pytest.raises(wavets.WavetsError, match="lacks the field 'leak'"):
        wavets.load("m.npz")


def test_other_models_load_without_it():
    runpy.run_path("lab/my_cells.py")
    config = wavets.config.complete(example("plain")[1].config)
    config.model.leak = 0.3
    example("plain")[1].replaced(config=config).save("m.npz")
    del CELLS["elman"]
    assert "leak" not in wavets.load("m.npz").config.model


@pytest.mark.parametrize(
    "flag, message", [("leak=high", "must be of type float"), ("laek=1", "mean 'model.leak'")]
)
def test_its_fields_are_checked(flag, message, capsys):
    assert main(["describe", "waves.csv", "--config=lab/mine.py", f"--config.model.{flag}"]) == 1
    assert message in capsys.readouterr().err


def test_value_that_could_not_be_saved_is_refused_before_training():
    config = wavets.get_config("lab/mine.py")
    config.model.taps = (np.ones(2),)
    with pytest.raises(wavets.WavetsError, match=r"model\.taps"):
        wavets.fit(config, waves())


def test_a_default_that_a_shared_key_overrules_is_mentioned():
    class Rectified(GRU):
        activation: str = "relu"

    register("rectified", Rectified)
    config = wavets.get_config("gru")
    config.model.cell = "rectified"
    with pytest.warns(wavets.DataWarning, match=r"model\.activation, which is 'tanh'"):
        wavets.config.settle_cell_fields(config)


class Unfinished(Cell):
    pass


class Misread(GRU):
    reads = "delta"


@pytest.mark.parametrize(
    "name, cell, message",
    [
        ("", GRU, "name is a word"),
        (GRU, "mine", "name is a word"),
        ("lstm", GRU, "own cells"),
        ("mine", GRU(), "not an instance"),
        ("mine", nn.GRUCell, "subclass of wavets.cells.Cell"),
        ("mine", Unfinished, "must define initialize_carry"),
        ("mine", Misread, "reads must be a tuple"),
    ],
)
def test_bad_registration_changes_nothing(name, cell, message):
    before = dict(CELLS)
    with pytest.raises(wavets.WavetsError, match=message):
        inspect.unwrap(register)(name, cell)  # past the checks of annotations that tests add
    assert before == CELLS
