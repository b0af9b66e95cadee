import errno
import json
import os
import signal
import subprocess
import sys
import time
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import example, small_config, waves
from wavets import WavetsError
from wavets.api.fitting import fit_one
from wavets.api.preparing import prepare
from wavets.core import storage
from wavets.runs import workdir
from wavets.training.loop import Checkpoint, Interrupted


@pytest.mark.slow
def test_killed_run_resumes_to_the_scores_of_an_unbroken_one(tmp_path):
    waves().to_csv(tmp_path / "a.csv", index=False)
    settings = {
        "data.path": "a.csv",
        "model.units": 4,
        "train.steps": 3000,
        "train.patience": 0,
        "train.batch_size": 2,
    }
    settings |= {
        "model.members": 1,
        "model.pretrained": False,
        "train.window": 16,
        "train.calibration_horizon": 0,
        "report.figures": False,
    }
    program = (
        "import sys, wavets.training.loop as c, wavets.cli as m; c.SAVE_SECONDS = 0; "
        "sys.exit(m.main())"
    )

    def start(folder):
        flags = [f"--config.{key}={value}" for key, value in settings.items()]
        return subprocess.Popen(
            [sys.executable, "-c", program, "train", f"--workdir={folder}", *flags], cwd=tmp_path
        )

    with start("broken") as process:
        while not (tmp_path / "broken/checkpoints/training.npz").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "broken/metrics.json").exists()
    assert start("broken").wait() == start("whole").wait() == 0
    broken, whole = tmp_path / "broken", tmp_path / "whole"
    assert (broken / "metrics.json").read_text() == (whole / "metrics.json").read_text()
    rounds = [pd.read_csv(folder / "history.csv") for folder in (broken, whole)]
    pd.testing.assert_frame_equal(*(x.drop(columns="steps_per_second") for x in rounds), rtol=1e-12)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_signal_saves_first(number, tmp_path):
    config = small_config(model__level=2, model__season=1, train__window=32)
    prepared, checkpoint = prepare(config, waves(), tests=False), Checkpoint(tmp_path / "c.npz")
    with pytest.raises(Interrupted, match="step 1,"), checkpoint.catching_signals():
        signal.raise_signal(number)
        fit_one(config, prepared, checkpoint)
    resumed = fit_one(config, prepared, Checkpoint(tmp_path / "c.npz"))
    jax.tree.map(np.testing.assert_array_equal, resumed.params, fit_one(config, prepared).params)


def test_folder_is_refused_when_shared_or_changed(tmp_path):
    request = workdir.describe_request(small_config(), waves())
    with workdir.claimed(tmp_path, "run", request), pytest.raises(WavetsError, match="Another run"):
        workdir.claimed(tmp_path, "run", request).__enter__()
    with pytest.raises(WavetsError, match="seed was 0 and is now 1"):
        workdir.claimed(
            tmp_path, "run", workdir.describe_request(small_config(seed=1), waves())
        ).__enter__()
    changed = workdir.describe_request(small_config(), waves(seed=1))
    with pytest.raises(WavetsError, match="the data was 105 rows"):
        workdir.claimed(tmp_path, "run", changed).__enter__()
    (tmp_path / "mine.txt").write_text("notes")
    with workdir.claimed(tmp_path, "run", changed, overwrite=True):
        assert (tmp_path / "mine.txt").exists()


def test_full_disk_leaves_the_last_good_file(tmp_path, monkeypatch):
    example("plain")[1].save(tmp_path / "m.npz")

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*m\.npz"):
        example("rich")[1].save(tmp_path / "m.npz")
    assert wavets.load(tmp_path / "m.npz").fingerprint == example("plain")[1].fingerprint
    assert [path.name for path in tmp_path.iterdir()] == ["m.npz"]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def rewrite(path, manifest=None, **arrays):
    with np.load(path) as archive:
        content = dict(archive)
    text = json.dumps(json.loads(content["manifest"].tobytes()) | (manifest or {}))
    np.savez(path, **content | arrays | {"manifest": np.frombuffer(text.encode(), np.uint8)})


def inflate(path):
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("big.npy", bytes(2 * 10**6))


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "damaged"),
        (lambda path: path.write_text("hello"), "not a wavets model"),
        (lambda path: np.savez(path, x=[1]), "not a wavets model"),
        (lambda path: rewrite(path, {"format": 99}), "has format 99"),
        (lambda path: rewrite(path, {"kind": "stream"}), "holds a wavets stream"),
        (
            lambda path: rewrite(path, **{"params/layer_0/kernel": np.zeros((1, 2, 2))}),
            "do not fit",
        ),
        (lambda path: rewrite(path, history=np.array([Trap(str(path.parent / "ran"))])), "damaged"),
        (inflate, "expands to"),
    ],
)
def test_bad_model_file_is_refused_by_name(spoil, message, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_EXPANDED_BYTES", 10**6)
    example("plain")[1].save(tmp_path / "m.npz")
    spoil(tmp_path / "m.npz")
    with pytest.raises(WavetsError, match=rf"m\.npz.*{message}"):
        wavets.load(tmp_path / "m.npz")
    assert not (tmp_path / "ran").exists()
