"""Train and predict on the default device, check that against the CPU, and time both scans."""

import functools
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from ml_collections import ConfigDict

import wavets
from experiments.speed.stopwatch import by_turns
from wavets.cells.linear import Numbers, linear_scan
from wavets.cells.registry import BUILT_IN
from wavets.config import default_config
from wavets.runs.sweeps import play, trials_of

Answer = Float[np.ndarray, "..."]
Row = dict[str, Any]
LENGTHS, BATCH, UNITS = (256, 1024, 4096, 16_384), 8, 64
# Of the largest value. A TPU multiplies in bfloat16 and a GPU in TF32, and training compounds that.
TOLERANCE = 0.03


def _series() -> pd.DataFrame:
    rng, steps = np.random.default_rng(0), np.arange(1000)
    return pd.DataFrame({"y": 10 + np.sin(steps * np.pi / 12) + 0.1 * rng.normal(size=len(steps))})


def _config(cell: str) -> ConfigDict:
    config = default_config()
    config.model.update(cell=cell, lags=0, season=1, memory=16 if cell == "window" else 0)
    config.train.update(steps=20, validate_every=10, learning_rate=0.003, calibration_horizon=0)
    config.train.progress = False
    return config


def _train(cell: str) -> tuple[Answer, Row]:
    rounds: list[dict[str, float]] = []
    model = wavets.fit(_config(cell), _series(), callback=lambda _, scores: rounds.append(scores))
    losses = model.history[["loss", "validation_error"]].to_numpy()
    return losses, {"ms a step": 1e3 / rounds[-1]["steps_per_second"]}


def _forecast() -> tuple[Answer, Row]:
    forecast = wavets.pretrained().forecast(_series(), 24, level=80)
    return forecast[["forecast", "lo-80", "hi-80"]].to_numpy() - 10, {}


def _influence() -> tuple[Answer, Row]:
    config = _config("lru")
    return wavets.fit(config, _series()).influence(_series())["influence"].to_numpy(), {}


def _sweep() -> tuple[Answer, Row]:
    config = _config("gru")
    config.sweep.space = (("train.learning_rate", (0.001, 0.003)), ("seed", (0, 1)))
    with tempfile.TemporaryDirectory() as folder:
        trials, _ = play(trials_of(config), _series(), Path(folder))
    return trials.sort_values("trial")["validation_error"].to_numpy(), {}


JOBS: dict[str, Callable[[], tuple[Answer, Row]]] = {
    **{f"train {cell}": functools.partial(_train, cell) for cell in sorted(BUILT_IN)},
    "forecast": _forecast,
    "influence": _influence,
    "sweep": _sweep,
}
CASES = [*JOBS, *(f"scan {length}" for length in LENGTHS)]


def measure(names: list[str], rounds: int) -> Iterator[tuple[str, Row]]:
    """A row for each case. One that fails says why, and the others go on."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _keep_to_cpu) as cpu:
        references = {name: cpu.submit(JOBS[name]) for name in names if name in JOBS}
        for name in names:
            began = time.perf_counter()
            try:
                if name in JOBS:
                    answer, row = JOBS[name]()
                    row = {"seconds": time.perf_counter() - began} | row
                    yield name, row | verdict(answer, references[name].result()[0])
                else:
                    yield name, _scans(int(name.removeprefix("scan ")), rounds)
            except Exception as error:
                cause = str(error).partition("\n")[0]
                yield name, {"check": f"FAILED: {type(error).__name__}: {cause}"}


def verdict(answer: Answer, reference: Answer) -> Row:
    difference = float(np.abs(answer - reference).max() / np.abs(reference).max())
    return {"difference": difference, "check": "ok" if difference <= TOLERANCE else "FAILED"}


def _keep_to_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")


def _scans(length: int, rounds: int) -> Row:
    """The gradient of the LRU's recurrence, one step after another and in parallel."""
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, UNITS, dtype=np.float32)
    factor = tuple(np.float32(0.95) * turn(angles)[None, None] for turn in (np.cos, np.sin))
    drive = tuple(rng.standard_normal((2, length, BATCH, UNITS), np.float32))
    valid, first = np.ones((length, BATCH, 1), bool), (np.zeros((BATCH, UNITS), np.float32),) * 2

    def loss(factor: Numbers, drive: Numbers, valid: Array, parallel: bool) -> Array:
        return (linear_scan(factor, drive, valid, jax.device_put(first), parallel)[0] ** 2).mean()

    gradient = jax.jit(jax.grad(loss, (0, 1)), static_argnums=3)
    sides = {
        name: functools.partial(gradient, *jax.device_put((factor, drive, valid)), parallel)
        for name, parallel in (("ms in turn", False), ("ms in parallel", True))
    }
    times = {name: 1e3 * seconds for name, seconds in by_turns(rounds, **sides).items()}
    in_turn, in_parallel = (np.array(side()[1]) for side in sides.values())
    return times | verdict(in_parallel, in_turn)


def machine() -> str:
    devices = jax.devices()
    kind = f"{len(devices)} x {devices[0].device_kind} ({jax.default_backend()})"
    return f"wavets {wavets.__version__}, JAX {jax.__version__}, {kind}"
