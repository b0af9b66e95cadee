"""Get each round's batches to the devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int

from wavets.training import devices
from wavets.training.batches import Corpus, Spans, pad_axis
from wavets.training.steps import Draw, Problem

MAX_VALIDATION_STEPS = 2**19


class Data(NamedTuple):
    corpus: Corpus
    train: Spans
    validation: Spans
    typical_change: Float[np.ndarray, " signals"]


class Simulation(NamedTuple):
    """Data that is made anew for each round, so that its one member never sees a series twice.

    Attributes:
        simulate: from a generator and a number of steps to a corpus, and its `[step, window]`
            windows for each part of the problem.
        corpus: with `validation`, one fixed result of `simulate`.
    """

    simulate: Callable[[np.random.Generator, int], tuple[Corpus, tuple[Spans, ...]]]
    corpus: Corpus
    validation: tuple[Spans, ...]
    typical_change: Float[np.ndarray, " signals"]


class Feeder:
    """A corpus within `device_bytes` stays on the devices, and only row numbers travel.

    A larger one stays on the host, which sends just the rows that a round reads. The windows
    are drawn on the host either way, so neither this nor the number of devices changes them.
    """

    def __init__(
        self, problem: Problem, mesh: Mesh, data: Data | Simulation, device_bytes: float
    ) -> None:
        self.problem, self.mesh, self.data, self.resident = problem, mesh, data, None
        if isinstance(data, Simulation):
            windows = data.validation
        else:
            most = max(MAX_VALIDATION_STEPS // (problem.window + problem.network.lead), 1)
            sizes = problem.batch_size, problem.window, most, problem.settle
            windows = (tile_windows(data.validation, *sizes),)
            if sum(x.nbytes for x in jax.tree.leaves(data.corpus)) <= device_bytes:
                self.resident = devices.put(data.corpus.padded(), mesh, devices.EVERYWHERE)
        self.validation = self._send(data.corpus, windows, devices.VALIDATION_WINDOWS)

    def round(
        self, streams: Int[np.ndarray, "members 2"], number: int, steps: int
    ) -> tuple[Corpus, Draw]:
        """The batches of round `number`, which depend on nothing but it and each member's seed."""
        problem, corpus, drawn = self.problem, self.data.corpus, []
        for stream in streams:
            rng = np.random.default_rng([*stream, number])
            if isinstance(self.data, Simulation):
                corpus, windows = self.data.simulate(rng, steps)
            else:
                sizes = (steps, problem.batch_size), problem.window, problem.settle
                windows = (sample_windows(rng, self.data.train, *sizes),)
            seeds = tuple(rng.integers(2**31, size=x.series.shape, dtype=np.int32) for x in windows)
            drawn.append(Draw(windows, seeds))
        windows, seeds = jax.tree.map(lambda *members: np.stack(members), *drawn)
        corpus, windows = self._send(corpus, windows, devices.TRAINING_WINDOWS)
        return corpus, Draw(windows, self._spread(seeds, devices.TRAINING_WINDOWS))

    def _send(
        self, corpus: Corpus, windows: tuple[Spans, ...], spec: PartitionSpec
    ) -> tuple[Corpus, tuple[Spans, ...]]:
        if self.resident is None and isinstance(self.data, Data):
            after = self.problem.window + self.problem.reach
            corpus, own = corpus.excerpt(windows[0], self.problem.network.lead, after)
            windows = (own,)
        corpus = self.resident or devices.put(corpus, self.mesh, devices.EVERYWHERE)
        return corpus, self._spread(windows, spec)

    def _spread(self, batches: Any, spec: PartitionSpec) -> Any:
        """Batches on the devices, with empty windows added until each device has as many."""
        shards = self.mesh.shape[devices.BATCH]
        even = jax.tree.map(lambda x: pad_axis(x, -1, -(-x.shape[-1] // shards) * shards), batches)
        return devices.put(even, self.mesh, spec)


def sample_windows(
    rng: np.random.Generator, spans: Spans, shape: tuple[int, ...], width: int, settle: int = 0
) -> Spans:
    """Random windows of up to `width` rows, in which each scored row is about equally likely.

    The first `settle` rows of a window that begins inside its series are not scored.
    """
    # A short span fills only part of a window, so it has to be drawn as often as a full one.
    weights = np.maximum(spans.stop - spans.scored, width)
    chosen = rng.choice(len(weights), shape, p=weights / weights.sum())
    series, start, scored, stop, limit = (field[chosen] for field in spans)
    # Drawing the middle, not the start, keeps the rows at both ends from being rarely seen.
    middle = rng.integers(scored, stop, dtype=np.int32)
    begin = np.maximum(np.minimum(middle - width // 2, stop - width), start)
    scored = np.maximum(scored, np.where(begin > start, begin + settle, begin))
    return Spans(series, begin, scored, np.minimum(begin + width, stop), limit)


def tile_windows(spans: Spans, count: int, width: int, most: int, settle: int = 0) -> Spans:
    """Windows that score each row of `spans` once, after a warm-up, as `[batch, count]` arrays.

    Past `most` windows an evenly spread selection is kept.
    """
    stride = width - max(width // 4, settle)
    whole = spans.stop - spans.start <= width
    tiles = np.where(whole, 1, -((spans.scored - spans.stop) // stride))
    series, start, scored, stop, limit = (np.repeat(field, tiles) for field in spans)
    stop = stop - stride * (np.arange(tiles.sum()) - np.repeat(np.cumsum(tiles) - tiles, tiles))
    scored = np.where(np.repeat(whole, tiles), scored, np.maximum(scored, stop - stride))
    windows = np.stack([series, np.maximum(start, stop - width), scored, stop, limit])
    if len(stop) > most:
        windows = windows[:, np.linspace(0, len(stop) - 1, most).astype(int)]
    windows = pad_axis(windows, 1, -(-windows.shape[1] // count) * count)
    return Spans(*windows.reshape(len(Spans._fields), -1, count).astype(np.int32))
