"""Get each round's batches to the devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int

from wavets.training import devices
from wavets.training.batches import Corpus, Spans, pad_axis, sample_windows, tile_windows
from wavets.training.steps import Draw, Problem

MAX_VALIDATION_STEPS = 2**19


class Data(NamedTuple):
    corpus: Corpus
    train: Spans
    validation: Spans
    typical_change: Float[np.ndarray, " signals"]

    def feeder(self, problem: Problem, mesh: Mesh, device_bytes: float) -> "Feeder":
        return Feeder(problem, mesh, self, device_bytes)


class Simulation(NamedTuple):
    """Data that is made anew for each round, so that a network never sees a series twice.

    Attributes:
        simulate: from a generator and a number of steps to a corpus, and its `[step, window]`
            windows for each part of the problem.
        corpus: with `validation`, one fixed result of `simulate`.
    """

    simulate: Callable[[np.random.Generator, int], tuple[Corpus, tuple[Spans, ...]]]
    corpus: Corpus
    validation: tuple[Spans, ...]
    typical_change: Float[np.ndarray, " signals"]

    def feeder(self, problem: Problem, mesh: Mesh, device_bytes: float) -> "SimulationFeeder":
        return SimulationFeeder(mesh, self)


class Feeder:
    """A corpus within `device_bytes` stays on the devices, and only row numbers travel.

    A larger one stays on the host, which sends just the rows that a round reads. The windows
    are drawn on the host either way, so neither this nor the number of devices changes them.
    """

    def __init__(self, problem: Problem, mesh: Mesh, data: Data, device_bytes: float) -> None:
        self.problem, self.mesh, self.data = problem, mesh, data
        fits = sum(x.nbytes for x in jax.tree.leaves(data.corpus)) <= device_bytes
        self.resident = (
            devices.put(data.corpus.padded(), mesh, devices.EVERYWHERE) if fits else None
        )
        most = max(MAX_VALIDATION_STEPS // (problem.window + problem.lead), 1)
        tiles = tile_windows(
            data.validation, problem.batch_size, problem.window, most, problem.settle
        )
        self.validation = self._send(tiles, devices.VALIDATION_WINDOWS)

    def round(
        self, streams: Int[np.ndarray, "members 2"], number: int, steps: int
    ) -> tuple[Corpus, Draw]:
        """The batches of round `number`.

        Each member draws from its own stream of random numbers.
        """
        shape, drawn = (steps, self.problem.batch_size), []
        for stream in streams:
            rng = np.random.default_rng([*stream, number])
            windows = sample_windows(
                rng, self.data.train, shape, self.problem.window, self.problem.settle
            )
            drawn.append((windows, rng.integers(2**31, size=shape, dtype=np.int32)))
        windows, seeds = jax.tree.map(lambda *members: np.stack(members), *drawn)
        corpus, sent = self._send(windows, devices.TRAINING_WINDOWS)
        return corpus, Draw(sent, _spread((seeds,), self.mesh, devices.TRAINING_WINDOWS))

    def _send(self, windows: Spans, spec: PartitionSpec) -> tuple[Corpus, tuple[Spans]]:
        corpus = self.resident
        if corpus is None:
            after = self.problem.window + self.problem.reach
            rows, windows = self.data.corpus.excerpt(windows, self.problem.lead, after)
            corpus = devices.put(rows, self.mesh, devices.EVERYWHERE)
        return corpus, _spread((windows,), self.mesh, spec)


class SimulationFeeder:
    """Feeds one member. Every host simulates the same series, and its devices take their share."""

    def __init__(self, mesh: Mesh, data: Simulation) -> None:
        self.mesh, self.data = mesh, data
        corpus = devices.put(data.corpus, mesh, devices.EVERYWHERE)
        self.validation = corpus, _spread(data.validation, mesh, devices.VALIDATION_WINDOWS)

    def round(
        self, streams: Int[np.ndarray, "1 2"], number: int, steps: int
    ) -> tuple[Corpus, Draw]:
        """The batches of round `number`, which depend on nothing but it and the seed."""
        (stream,) = streams
        rng = np.random.default_rng([*stream, number])
        corpus, windows = self.data.simulate(rng, steps)
        seeds = [rng.integers(2**31, size=each.series.shape, dtype=np.int32) for each in windows]
        draw = jax.tree.map(lambda x: x[None], Draw(windows, tuple(seeds)))
        corpus = devices.put(corpus, self.mesh, devices.EVERYWHERE)
        return corpus, _spread(draw, self.mesh, devices.TRAINING_WINDOWS)


def _spread(batches: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Batches on the devices, with empty windows added until each device has as many."""
    shards = mesh.shape[devices.BATCH]
    even = jax.tree.map(lambda x: pad_axis(x, -1, -(-x.shape[-1] // shards) * shards), batches)
    return devices.put(even, mesh, spec)
