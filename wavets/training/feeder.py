"""Get each round's batches to the devices."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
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
            drawn.append(Draw(windows, rng.integers(2**31, size=shape, dtype=np.int32)))
        windows, seeds = jax.tree.map(lambda *members: np.stack(members), *drawn)
        corpus, windows = self._send(windows, devices.TRAINING_WINDOWS)
        return corpus, Draw(
            windows, devices.put(self._even(seeds), self.mesh, devices.TRAINING_WINDOWS)
        )

    def _send(self, windows: Spans, spec: jax.sharding.PartitionSpec) -> tuple[Corpus, Spans]:
        corpus, windows = self.resident, self._even(windows)
        if corpus is None:
            after = self.problem.window + self.problem.reach
            rows, windows = self.data.corpus.excerpt(windows, self.problem.lead, after)
            corpus = devices.put(rows, self.mesh, devices.EVERYWHERE)
        return corpus, devices.put(windows, self.mesh, spec)

    def _even(self, batches: Any) -> Any:
        """Add empty windows until each device has as many."""
        shards = self.mesh.shape[devices.BATCH]
        size = -(-self.problem.batch_size // shards) * shards
        return jax.tree.map(lambda x: pad_axis(x, -1, size), batches)
