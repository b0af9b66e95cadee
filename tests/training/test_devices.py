import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

from tests.support import small_config, waves
from wavets.api.fitting import pose
from wavets.api.preparing import prepare
from wavets.cells import CELLS
from wavets.training import devices, loop, steps
from wavets.training.feeder import Feeder


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.slow
def test_training_step_lowers_for_accelerators(cell):
    config = small_config(model__cell=cell, model__season=1)
    task, mesh = pose([config], prepare(config, waves(), tests=False)), devices.make_mesh(1)
    corpus, draw = Feeder(task.problem, mesh, task.data, 1e9).round(task.members.streams, 0, 2)
    learner = loop.start(task.problem, task.members, task.data).learner
    arguments = (
        task.problem,
        mesh,
        learner,
        task.members.rates,
        corpus,
        draw,
        np.array([0, 2, 2], np.int32),
    )
    exported = jax.export.export(steps.advance, platforms=["cuda", "tpu"])(*arguments)
    assert exported.platforms == ("cuda", "tpu") and "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_one_device_four_devices_and_two_processes_agree(tmp_path):
    """Two members with batches of five: on four devices both axes are split, the batch unevenly."""
    waves().to_csv(tmp_path / "a.csv", index=False)
    settings = {
        "data.path": "a.csv",
        "model.pretrained": False,
        "model.units": 4,
        "model.members": 2,
        "train.steps": 12,
        "train.batch_size": 5,
    }
    settings |= {"train.validate_every": 4, "train.calibration_horizon": 0, "report.figures": False}
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def start(folder, count, *flags):
        command = [sys.executable, "-m", "wavets", "train", f"--workdir={folder}", *flags]
        command += [f"--config.{key}={value}" for key, value in settings.items()]
        environment = {
            key: value for key, value in os.environ.items() if "proxy" not in key.lower()
        }
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment | {"JAX_NUM_CPU_DEVICES": str(count)}
        )

    assert start("one", 1).wait() == start("four", 4).wait() == 0
    hosts = [
        start(f"host_{i}", 2, f"--coordinator={address}", "--processes=2", f"--process_id={i}")
        for i in range(2)
    ]
    try:
        assert [host.wait(600) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    one, *others = (
        pd.read_csv(tmp_path / name / "history.csv").drop(columns="steps_per_second")
        for name in ("one", "four", "host_0")
    )
    for other in others:
        pd.testing.assert_frame_equal(one, other, rtol=1e-3, atol=1e-5)
    assert not (tmp_path / "host_1").exists()
