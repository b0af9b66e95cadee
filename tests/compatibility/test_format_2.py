"""The kinds of model and stream that formats 2 to 4 add. The files are added to, never changed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets import legacy
from wavets.api.tasks import TASKS

STORED = Path(__file__).parent / "format_2"
FILES = {path.name: path for path in STORED.parent.glob("format_[234]/*")}
MODELS = sorted(name.removesuffix(".model.npz") for name in FILES if name.endswith(".model.npz"))
STREAMS = sorted(name.removesuffix(".stream.npz") for name in FILES if name.endswith(".stream.npz"))
# A stored stream has read all but this many rows of its table.
UNREAD = 25
# These streams have no model file of their own.
MODEL_OF = {
    "spikes-anomalies": "months-pretrained",
    "shifts-history": "shifts-segment",
    "shifts-season": "shifts-segment",
}
# These are of the second pretrained weights, and must go on under the newest.
OF_SHIPPED_WEIGHTS = {"months-second", "spikes-months-anomalies"}


def opened(name):
    frame = wavets.read_table(FILES[f"{name.split('-')[0]}.csv"])
    if name in OF_SHIPPED_WEIGHTS:
        return wavets.pretrained(), frame
    return wavets.load(FILES[f"{MODEL_OF.get(name, name)}.model.npz"]), frame


def outputs(name):
    model, frame = opened(name)
    if model.config.task == "forecast":
        return model.backtest(frame, start=50, level=80).select_dtypes(float)
    return model.task.output_frame(model.suited_to(frame), frame).select_dtypes("number")


def streamed(name):
    model, frame = opened(name)
    stream = model.stream(resume=FILES[f"{name}.stream.npz"], anomalies="anomalies" in name)
    return stream.update(frame.tail(UNREAD)).select_dtypes("number")


def assert_stored(rows, name):
    expected = pd.read_csv(FILES[f"{name}.expected.csv"])
    assert len(expected) and list(map(str, rows)) == list(expected)
    # Effects of covariates are not stored, and the method that learns them has been replaced.
    rtol = 0.1 if "covariates" in name else 2e-3
    np.testing.assert_allclose(rows, expected, rtol=rtol, atol=2e-3)


def test_every_task_is_stored():
    assert {opened(name)[0].config.task for name in MODELS} == set(TASKS)


@pytest.mark.parametrize("name", MODELS)
def test_stored_model_gives_its_stored_outputs(name):
    assert_stored(outputs(name), name)


@pytest.mark.parametrize("name", STREAMS)
def test_stored_stream_goes_on(name):
    assert_stored(streamed(name), f"{name}.stream")


@pytest.mark.parametrize("name", ["months-pretrained", "spikes-anomalies"])
def test_stream_of_the_first_weights_goes_on_under_todays_pretrained(name):
    path, rows = FILES[f"{name}.stream.npz"], opened(name)[1].tail(UNREAD)
    stream = wavets.pretrained().stream(resume=path, anomalies="anomalies" in name)
    assert_stored(stream.update(rows).select_dtypes("number"), f"{name}.stream")


def test_stored_fine_tuning_is_kept():
    model = opened("pulses-finetuned")[0]
    assert model.architecture.version == 2 and model.calibrated["finetuned"] > 0


def test_stored_linear_path_has_its_share():
    assert opened("echoes-forecast")[0].calibrated["stacking"].linear.any()


def test_stored_pooling_and_threshold_are_kept():
    pooled, warner = (opened(name)[0] for name in ("records-pooled", "records-warning"))
    assert pooled.config.model.pooling == "max"
    assert warner.calibrated["alarm"].threshold == 0.3


def test_older_files_keep_the_settings_that_they_were_made_with():
    old, new = (opened(name)[0] for name in ("sales-fitted", "echoes-forecast"))
    assert (old.architecture.version, old.config.model.lag_weights) == (1, "trained")
    assert (new.architecture.version, new.config.model.lag_weights) == (2, "solved")


def test_first_weights_are_those_that_were_stored():
    stored, model = opened("months-pretrained")[0].fingerprint, wavets.pretrained()
    assert legacy.with_first_weights(model).fingerprint == stored != model.fingerprint


def test_old_model_is_saved_again_as_it_was_and_has_its_effects(tmp_path):
    old, frame = opened("sales-fitted")
    old.save(tmp_path / "model.npz")
    model, past, future = wavets.load(tmp_path / "model.npz"), frame[:-1], frame[-1:]
    assert (model.architecture, model.fingerprint) == (old.architecture, old.fingerprint)
    future = future[list(model.schema.known)]
    parts = model.components(past, future=future).iloc[:, 3:]
    np.testing.assert_allclose(parts.sum(axis=1), old.forecast(past, future=future)["forecast"])
    assert parts[[f"effect_{name}" for name in model.schema.known]].any(axis=None)
