"""Training steps, the SDWT, sweeps and forecasts, with `speedup` where a case has a peer."""

import functools
import importlib
import runpy
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import pywt

from experiments import THIRD_PARTY
from experiments.papers.ten_tasks import read_tasks
from experiments.speed.stopwatch import Case, Result, by_turns, data_file, seconds
from wavets import wavelets
from wavets.api.fitting import fit_one, fit_together, pose
from wavets.api.model import pretrained
from wavets.api.preparing import prepare
from wavets.cells import Step, scan
from wavets.config import default_config, get_config
from wavets.core.sequences import Sequences
from wavets.errors import WavetsError
from wavets.networks import RecurrentNetwork
from wavets.networks.recurrent import fold
from wavets.reading.table import read_table
from wavets.runs.comparison import compare
from wavets.runs.sources import load_data
from wavets.runs.sweeps import play, trials_of
from wavets.tables.frames import ID
from wavets.training import devices, loop, steps
from wavets.training.curves import Curves
from wavets.training.feeder import Feeder

UNITS, STEPS_A_CALL, SHAPES = 64, 8, {"": (32, 300), "_128x120": (128, 120)}
# The cells that have a peer in PyTorch, and how many sparse features each is timed with.
PEERED = {"lstm": 0, "gru": 0, "tlstm": 0, "stlstm": 4, "clockwork": 0, "hmlstm": 0}
PEERED |= {"lru": 0, "mingru": 0}


class TrainingStep:
    """The step that `wavets.fit` takes: gathering a batch, the front end, the loss and AdamW."""

    def __init__(self, cell: str, sparse: int, batch: int, window: int) -> None:
        rng, config, rows = np.random.default_rng(0), default_config(), 64 * 2 * window
        frame = pd.DataFrame(
            {"unique_id": np.arange(rows) // (2 * window), "y": rng.normal(size=rows).cumsum()}
        )
        config.data.sparse = tuple(f"s{i}" for i in range(sparse))
        frame = frame.assign(
            **{
                name: np.where(rng.random(rows) < 0.1, rng.normal(size=rows), np.nan)
                for name in config.data.sparse
            }
        )
        config.model.update(cell=cell, units=UNITS, season=1, lags=0)
        config.train.update(batch_size=batch, window=window, loss="mse")
        self.posed, mesh = pose([config], prepare(config, frame, tests=False)), devices.make_mesh(1)
        problem, members, data = self.posed.problem, self.posed.members, self.posed.data
        self.learner = loop.start(problem, members, data).learner
        placed = devices.put((self.learner, members.rates), mesh, devices.BY_MEMBER)
        bounds = devices.put(np.array([0, STEPS_A_CALL, 1000], np.int32), mesh, devices.EVERYWHERE)
        self.arguments = (
            *placed,
            *Feeder(problem, mesh, data, np.inf).round(members.streams, 0, STEPS_A_CALL),
            bounds,
        )
        began = time.perf_counter()
        self.compiled: Any = steps.advance.lower(problem, mesh, *self.arguments).compile()
        self.compile_seconds = time.perf_counter() - began

    def __call__(self) -> Any:
        return self.compiled(*self.arguments)

    def facts(self, call_seconds: float, peak: float) -> Result:
        problem = self.posed.problem
        leaves = jax.tree.leaves_with_path(self.learner.params["layer_0"])
        weights = sum(x.size for path, x in leaves if "kernel" in path[-1].key)
        # Two operations for each weight going forward, and four going back.
        operations = 6 * weights * problem.batch_size * problem.window
        memory = self.compiled.memory_analysis().temp_size_in_bytes * jax.device_count()
        return {
            "ms": 1e3 * call_seconds / STEPS_A_CALL,
            "compile_seconds": self.compile_seconds,
            "peak_megabytes": memory / 1e6,
            "share_of_matmul_peak": operations * STEPS_A_CALL / call_seconds / peak,
        }

    def peer(self, name: str) -> Callable[[], None]:
        """The same cell in PyTorch, once it has given the same outputs for the same weights."""
        try:
            peers = runpy.run_path(str(THIRD_PARTY / "torch_peers.py"))
        except ImportError:
            raise WavetsError(
                "The benchmark's peers need PyTorch: pip install 'wavets[bench]'."
            ) from None
        problem, params = self.posed.problem, jax.tree.map(lambda x: x[0], self.learner.params)
        assert isinstance(problem.network, RecurrentNetwork)
        (cell,), front_end = problem.network.cells, problem.network.front_end
        series = np.arange(problem.batch_size) % 64
        start = np.zeros_like(series)
        batch = self.posed.data.corpus.take(
            series, start, start + problem.window, problem.window, 1
        )
        batch = jax.device_put(batch)

        @jax.jit
        def cell_inputs(batch: Sequences) -> Step:
            _, inputs, _ = front_end(front_end.start(batch), batch, params["typical_change"])
            return fold(inputs, cell)

        inputs, weights = cell_inputs(batch), params["layer_0"]
        ours = jax.jit(functools.partial(scan, cell))(weights, inputs, batch.valid)[1].outputs
        given = {key: x for key, x in inputs._asdict().items() if x is not None}
        theirs, step = peers["trainer"](name, cell, weights, given, devices.cores())
        # Later on, a rounding error can tip a boundary or grow in a chaotic network.
        np.testing.assert_allclose(ours[:, :16], theirs[:, :16], atol=1e-4)
        return step


def against_torch(cell: str, shape: tuple[int, int], rounds: int, peak: float) -> Result:
    step = TrainingStep(cell, PEERED[cell], *shape)
    times = by_turns(rounds, ours=step, peer=step.peer(cell))
    return {
        "speedup": times["peer"] * STEPS_A_CALL / times["ours"],
        "peer_ms": 1e3 * times["peer"],
    } | step.facts(times["ours"], peak)


def against_torch_lstm(cell: str, rounds: int, peak: float) -> Result:
    step, lstm = (TrainingStep(name, 0, *SHAPES[""]) for name in (cell, "lstm"))
    times = by_turns(rounds, ours=step, peer=lstm.peer("lstm"))
    speedup = times["peer"] * STEPS_A_CALL / times["ours"]
    return {"speedup": speedup, "peer_ms": 1e3 * times["peer"]} | step.facts(times["ours"], peak)


def against_own(cell: str, other: str, sparse: int, rounds: int, peak: float) -> Result:
    step = TrainingStep(cell, sparse, *SHAPES[""])
    times = by_turns(rounds, ours=step, other=TrainingStep(other, sparse, *SHAPES[""]))
    return {f"{other}_steps": times["ours"] / times["other"]} | step.facts(times["ours"], peak)


def sdwt(rounds: int, peak: float) -> Result:
    x = np.random.default_rng(0).normal(size=(64, 16_384)).astype(np.float32)
    on_device, transform = jax.device_put(x), jax.jit(functools.partial(wavelets.sdwt, level=5))
    sides = {
        "ours": lambda: transform(on_device),
        "peer": lambda: pywt.swt(x, "haar", 5, trim_approx=True),
    }
    compile_seconds = seconds(sides["ours"])
    for ours, theirs in zip(*(side() for side in sides.values()), strict=True):
        np.testing.assert_allclose(ours, theirs[:, : ours.shape[1]], atol=1e-4)
    times = by_turns(rounds, **sides)
    facts = {
        "ms": 1e3 * times["ours"],
        "peer_ms": 1e3 * times["peer"],
        "compile_seconds": compile_seconds,
    }
    return {
        "speedup": times["peer"] / times["ours"],
        **facts,
        "peak_megabytes": sum(band.nbytes for band in transform(on_device)) / 1e6,
    }


def sweep(rounds: int, peak: float) -> Result:
    """The `halving` config against its trials in turn. Each side compiles once, within its time."""
    config, frame = load_data(get_config("halving"))
    config.train.progress = False
    trials, errors = trials_of(config), {}

    def halved() -> None:
        with tempfile.TemporaryDirectory() as folder:
            errors["ours"] = play(trials, frame, Path(folder))[0]["validation_error"][0]

    def in_turn() -> None:
        prepared = prepare(config, frame, tests=True)
        errors["peer"] = min(fit_one(trial.config, prepared).validation_error for trial in trials)

    def from_cold(work: Callable[[], None]) -> float:
        jax.clear_caches()
        return seconds(work)

    ours, peer = from_cold(halved), from_cold(in_turn)
    return {
        "speedup": peer / ours,
        "seconds": ours,
        "peer_seconds": peer,
        "trials": len(trials),
        "validation_error_ratio": errors["ours"] / errors["peer"],
    }


def comparison(rounds: int, peak: float) -> Result:
    """Three cells by three seeds on a year of hours, from cold, with the tests and baselines."""
    frame = read_table(data_file("covariates/bike_hourly.csv"))[["ds", "y"]][-8784:]
    settings = {"train.steps": 300, "train.progress": False, "model.members": 1}
    jax.clear_caches()
    began, cpu = time.perf_counter(), time.process_time()
    compare(["wrnn", "gru", "lstm"], frame, seeds=3, settings=settings)
    return {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - cpu}


def logging(rounds: int, peak: float) -> Result:
    """The share of the `wrnn` config's fit, compiled already, that writing its curves takes.

    The writer's import comes once in a process, and loads PyTorch too if that is installed.
    """
    importing = seconds(lambda: importlib.import_module("tensorboardX"))
    config, frame = load_data(get_config("wrnn"))
    config.train.progress = False
    prepared, spent = prepare(config, frame, tests=True), []

    class Timed(Curves):
        def add(self, *arguments: Any) -> None:
            spent.append(seconds(functools.partial(super().add, *arguments)))

        def close(self) -> None:
            spent.append(seconds(super().close))

    fit_one(config, prepared)
    with tempfile.TemporaryDirectory() as folder:
        curves = [Timed(folder=Path(folder))]
        whole = seconds(lambda: fit_together([config], prepared, None, curves))
    return {"share": sum(spent) / whole, "seconds": sum(spent), "import_seconds": importing}


def against_auto_ets(rounds: int, peak: float) -> Result:
    """The M3 monthly series, from a frame to a frame. AutoETS has all the cores, and one turn."""
    task = read_tasks(data_file("monash/tasks.csv").parent)["m3_monthly"]
    try:
        from statsforecast import StatsForecast
        from statsforecast.models import AutoETS
    except ImportError:
        raise WavetsError("This peer is statsforecast: pip install 'wavets[bench]'.") from None
    (past, _), model = next(task.cuts()), pretrained()
    peer = StatsForecast([AutoETS(season_length=task.season)], "MS", devices.cores())
    peer.forecast(task.horizon, past[past[ID].isin(past[ID].unique()[:4])])
    ours = by_turns(rounds, ours=lambda: model.forecast(past, task.horizon))["ours"]
    theirs = seconds(lambda: peer.forecast(task.horizon, past))
    return {"speedup": theirs / ours, "seconds": ours, "peer_seconds": theirs}


CASES: dict[str, Case] = {
    **{
        cell + suffix: functools.partial(against_torch, cell, shape)
        for suffix, shape in SHAPES.items()
        for cell in PEERED
    },
    **{f"{x}_against_lstm": functools.partial(against_torch_lstm, x) for x in ("lru", "mingru")},
    "wrnn": functools.partial(against_own, "wrnn", "lstm", 0),
    "wrnn_multi": functools.partial(against_own, "wrnn_multi", "lstm", 0),
    "stlstm_4_sparse": functools.partial(against_own, "stlstm", "tlstm", 4),
    "stlstm_37_sparse": functools.partial(against_own, "stlstm", "tlstm", 37),
    "sdwt": sdwt,
    "sweep": sweep,
    "comparison": comparison,
    "logging": logging,
    "pretrained": against_auto_ets,
}
