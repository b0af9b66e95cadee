"""The kinds of model and stream that format 2 adds. The files are added to, never changed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets.tasks import TASKS

STORED = Path(__file__).parent / "format_2"
MODELS = sorted(path.name.removesuffix(".model.npz") for path in STORED.glob("*.model.npz"))
STREAMS = sorted(path.name.removesuffix(".stream.npz") for path in STORED.glob("*.stream.npz"))
# A stored stream has read all but this many rows of its table.
UNREAD = 25


def opened(name):
    frame = wavets.read_table(STORED / f"{name.split('-')[0]}.csv")
    return wavets.load(STORED / f"{name}.model.npz"), frame


def outputs(name):
    model, frame = opened(name)
    if model.config.task == "forecast":
        return model.backtest(frame, start=50, level=80).select_dtypes(float)
    return model.task.output_frame(model.suited_to(frame), frame).select_dtypes("number")


def streamed(name):
    model, frame = opened(name)
    stream = model.stream(resume=STORED / f"{name}.stream.npz")
    return stream.update(frame.tail(UNREAD)).select_dtypes("number")


def assert_stored(rows, name):
    expected = pd.read_csv(STORED / f"{name}.expected.csv")
    assert len(expected) and list(rows) == list(expected)
    np.testing.assert_allclose(rows, expected, rtol=2e-3, atol=2e-3)


def test_every_task_is_stored():
    assert {opened(name)[0].config.task for name in MODELS} == set(TASKS)


@pytest.mark.parametrize("name", MODELS)
def test_stored_model_gives_its_stored_outputs(name):
    assert_stored(outputs(name), name)


@pytest.mark.parametrize("name", STREAMS)
def test_stored_stream_goes_on(name):
    assert_stored(streamed(name), f"{name}.stream")
