"""Two processes on loopback, as two hosts."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from tests.support import waves
from wavets.cli import main

SETTINGS = {
    "data.path": "a.csv",
    "model.units": 4,
    "model.members": 1,
    "train.steps": 12,
    "train.batch_size": 4,
    "train.validate_every": 4,
    "train.calibration_horizon": 0,
    "train.progress": False,
    "report.figures": False,
}
FLAGS = ["--config=gru", *(f"--config.{key}={value}" for key, value in SETTINGS.items())]


@pytest.fixture
def start(tmp_path, monkeypatch):
    waves().to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.chdir(tmp_path)
    environment = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    started = []

    def start(command, *flags, devices=(1, 1), second=(), **variables):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        for host, count in enumerate(devices):
            words = [sys.executable, "-m", "wavets", command, "--workdir=two", *FLAGS, *flags]
            words += [f"--coordinator={address}", "--processes=2", f"--process_id={host}"]
            own = environment | {"JAX_NUM_CPU_DEVICES": str(count)} | variables
            words += second if host else []
            started.append(subprocess.Popen(words, env=own, stderr=subprocess.PIPE, text=True))
        return started[-2:]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def ends(hosts):
    said = [host.communicate(timeout=600)[1] for host in hosts]
    return [host.returncode for host in hosts], said


@pytest.mark.slow
def test_sweep_over_unequal_hosts_equals_one_on_a_single_host(start):
    space = "--config.sweep.space=(('train.learning_rate', (0.001, 0.01, 0.03)),)"
    flags = [space, "--config.sweep.halving=2", "--config.train.devices=1"]
    codes, said = ends(start("sweep", *flags, devices=(2, 1)))
    assert codes == [0, 0], said
    assert "unequal numbers of devices" in said[0]
    assert main(["sweep", "--workdir=one", *FLAGS, *flags]) == 0
    tables = (pd.read_csv(f"{name}/trials.csv") for name in ("one", "two"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-3)


@pytest.mark.slow
def test_bad_input_on_one_host_stops_both(start):
    codes, said = ends(start("train", second=["--config.data.path=gone.csv"]))
    assert all(codes) and "gone.csv does not exist" in said[1]


@pytest.mark.slow
def test_host_that_waits_too_long_stops_and_says_so(start, tmp_path):
    long = ["--config.train.steps=1000000", "--config.train.patience=0"]
    # Long enough to compile in, and shorter than it takes to miss a heartbeat.
    hosts = start("train", *long, WAVETS_HOST_TIMEOUT="20")
    while hosts[0].poll() is None and not (tmp_path / "two/checkpoints/training.npz").exists():
        time.sleep(0.05)
    hosts[1].send_signal(signal.SIGSTOP)
    assert "has waited 20 s" in hosts[0].communicate(timeout=600)[1] and hosts[0].returncode


@pytest.mark.parametrize("killed", [0, 1])
@pytest.mark.slow
def test_survivor_of_a_killed_host_stops_and_the_command_resumes(killed, start, tmp_path):
    long = ["--config.train.steps=1000000", "--config.train.patience=0"]
    checkpoint = tmp_path / "two/checkpoints/training.npz"

    def step_of_next_save(hosts):
        deadline = time.monotonic() + 600  # hosts that hang must fail the test
        before = checkpoint.stat().st_mtime_ns if checkpoint.exists() else None
        while not checkpoint.exists() or checkpoint.stat().st_mtime_ns == before:
            assert all(host.poll() is None for host in hosts), ends(hosts)
            assert time.monotonic() < deadline
            time.sleep(0.05)
        with np.load(checkpoint) as saved:
            return saved["progress/step"], saved.get("history/loss", ())

    hosts, losses = start("train", *long), ()
    while not len(losses):  # the first save may come before the first round ends
        step, losses = step_of_next_save(hosts)
    hosts[killed].kill()
    codes, said = ends(hosts)
    assert codes[1 - killed] and "Another host has stopped" in said[1 - killed]
    if killed:
        later, more = step_of_next_save(start("train", *long))
        assert later > step and (more[: len(losses)] == losses).all()
