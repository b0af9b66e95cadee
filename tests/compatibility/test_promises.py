"""What a release offered or stored keeps working. The files here are added to, never changed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets.api.fitting import fit_one
from wavets.api.preparing import prepare
from wavets.cells import CELLS
from wavets.training.loop import Checkpoint

HERE = Path(__file__).parent
STORED = HERE / "format_1"
MODELS = sorted(path.name.removesuffix(".model.npz") for path in STORED.glob("*.model.npz"))


def table(name):
    return wavets.read_table(STORED / f"{name}.csv")


def expected(name):
    return np.loadtxt(STORED / f"{name}.expected.txt")


def test_every_cell_and_task_is_stored():
    configs = [wavets.load(STORED / f"{name}.model.npz").config for name in MODELS]
    everyone = [wavets.load(path).config for path in HERE.glob("format_*/*.model.npz")]
    assert {config.model.cell for config in everyone} >= set(CELLS)
    assert {config.model.pooling for config in configs} == {"last"}
    assert {config.task for config in configs} == {"forecast", "classify", "label_steps"}


@pytest.mark.parametrize("name", MODELS)
def test_stored_model_gives_its_stored_outputs(name):
    model, frame = wavets.load(STORED / f"{name}.model.npz"), table(name.split("-")[0])
    rows = (
        model.backtest(frame, start=20, level=80)
        if model.schema.targets
        else model.predict_proba(frame)
    )
    np.testing.assert_allclose(rows.select_dtypes(float), expected(name), rtol=1e-3, atol=1e-4)


def test_stored_stream_goes_on():
    stream = wavets.load(STORED / "waves-wrnn.model.npz").stream(resume=STORED / "stream.npz")
    rows = stream.update(pd.DataFrame({"unique_id": ["s0", "s1"], "y": [48.0, 52.0]}))
    np.testing.assert_allclose(rows[["ds", "forecast"]], expected("stream"), rtol=1e-4)


def test_stored_checkpoint_trains_on(tmp_path):
    config, copy = wavets.load(STORED / "waves-wrnn.model.npz").config, tmp_path / "checkpoint.npz"
    copy.write_bytes((STORED / "checkpoint.npz").read_bytes())
    config.seed += 1  # so that starting afresh could not give the same
    model = fit_one(config, prepare(config, table("waves"), tests=False), Checkpoint(copy))
    np.testing.assert_allclose(model.history, expected("checkpoint"), rtol=1e-3, atol=1e-4)
