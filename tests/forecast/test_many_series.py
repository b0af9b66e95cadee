"""A large frame is forecast in portions, on all devices, with the results of a small one."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import wavets
from tests.support import waves
from wavets.forecast import predicting
from wavets.tables import frames, tidy
from wavets.tables.schema import Schema

SHARDED = """
import pandas, wavets
from wavets.tasks import driver
from wavets.forecast.pretrained import pipeline

def recorded(tree, shards, split=driver.by_series):
    tree = split(tree, shards)
    if hasattr(tree, "dense"):
        print(len(tree.dense.devices()), tree.dense.addressable_shards[0].data.shape[0])
    return tree

pipeline.SHARDED_SIGNALS, driver.by_series = 2, recorded
frame = pandas.read_pickle("frame.pickle")
wavets.pretrained().forecast(frame, 3, level=80).to_pickle("forecast.pickle")
"""


@pytest.fixture(scope="module")
def frame():
    return waves((30, 41, 22, 150, 35, 36, 20), freq="MS").sample(frac=1, random_state=0)


def test_portions_give_the_whole_frame_s_forecast_under_a_progress_bar(frame, monkeypatch, capsys):
    whole = wavets.pretrained().forecast(frame, 3, level=80)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(tidy, "PORTION_ROWS", 100)
    assert [len(each.ids) for each in tidy.Tidy.of(frame, Schema(time="ds")).portions()] == [
        4,
        2,
        1,
    ]
    pd.testing.assert_frame_equal(wavets.pretrained().forecast(frame, 3, 80), whole, rtol=1e-4)
    assert "7/7" in capsys.readouterr().err


def test_plain_forecast_tidies_and_encodes_its_frame_once(frame, monkeypatch):
    calls = []
    for home, name in ((frames, "series_keys"), (predicting, "to_corpus")):
        work = getattr(home, name)
        monkeypatch.setattr(home, name, lambda *x, work=work: calls.append(work) or work(*x))
    wavets.pretrained().forecast(frame, 3)
    assert [work.__name__ for work in calls] == ["series_keys", "to_corpus"]


@pytest.mark.slow
def test_two_devices_share_the_series_and_change_no_forecast(frame, tmp_path):
    frame.to_pickle(tmp_path / "frame.pickle")
    settings = {"cwd": tmp_path, "env": os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, "text": True}
    said = subprocess.check_output([sys.executable, "-c", SHARDED], **settings)
    assert set(said.splitlines()) == {"2 8"}
    sharded, alone = (
        pd.read_pickle(tmp_path / "forecast.pickle"),
        wavets.pretrained().forecast(frame, 3, 80),
    )
    pd.testing.assert_frame_equal(sharded, alone, rtol=1e-4)
