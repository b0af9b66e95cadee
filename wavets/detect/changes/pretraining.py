"""The simulated series that both networks learn from, their loss, and their false alarms."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float64, PRNGKeyArray
from ml_collections import ConfigDict
from numpy.random import Generator

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.datasets.simulator.changes import STEADY, place_changes, seen_change, simulate_changes
from wavets.datasets.simulator.parts import chance, log_uniform
from wavets.detect.changes import network
from wavets.detect.changes.network import AGES, BINS, LONGEST_TRAINED
from wavets.detect.changes.streaming import DECAY, THRESHOLDS
from wavets.errors import WavetsError
from wavets.networks.contract import Network, Output
from wavets.networks.layers import Training
from wavets.training.batches import Corpus, Example, Spans, slotted_corpus
from wavets.training.feeder import Simulation
from wavets.training.steps import Objective, Problem, Tally, Truth

# The shortest and the longest stretch of each shape of batch, and its share of the batch.
STRETCHES = ((8, 160, 0.36), (160, 1024, 0.32), (1024, LONGEST_TRAINED, 0.12))
ONLINE_ROWS, ONLINE_SHARE = 448, 0.2
# The chance that a stretch has a change, and that a series for the online network has one.
CHANGE_CHANCE, ONLINE_CHANCE = 0.5, 0.7
# The rows of a series for the online network together weigh about as much as one stretch.
ROW_WEIGHT = 0.02
VALIDATION_BATCHES = 16


@dataclasses.dataclass(frozen=True)
class ChangeNetwork(Network):
    """Its params hold the weights of both networks, and it applies one of them."""

    units: int
    is_online: bool

    def init(self, key: PRNGKeyArray, batch: Sequences, typical_change: Array) -> Params:
        return network.init(key, self.units)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: network.OnlineState | None = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[network.OnlineState | None, Output]:
        if self.is_online:
            state, logits = network.online_logits(params, batch, state)
            return state, Output(logits, {})
        return None, Output(network.offline_logits(params, network.encode(batch)), {})


@dataclasses.dataclass(frozen=True)
class ChoiceObjective(Objective):
    """The cross-entropy. A row's outcome is its number in a new regime, or 0."""

    is_online: bool

    field = "outcome"

    def losses(self, prediction: Array, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        ages, counted = truth.values[..., 0, 0], truth.counted[..., 0]
        log_probabilities = nn.log_softmax(prediction)
        if self.is_online:
            choice = jnp.searchsorted(jnp.array(AGES, ages.dtype), ages, side="right")
            loss = -jnp.take_along_axis(log_probabilities, choice[..., None], axis=-1)[..., 0]
            return (Tally.of(loss, ROW_WEIGHT * counted),)
        # Any of a stretch's changes is a right answer, since the search then looks for the others.
        rows = jnp.maximum(batch.lengths, 1)[:, None]
        places = jnp.round(jnp.arange(ages.shape[1])[None] * jnp.minimum(rows, BINS) / rows)
        is_change = (ages == 1) & counted
        is_right = jax.vmap(lambda at, marks: jnp.zeros(BINS, bool).at[at].max(marks))(
            jnp.clip(places, 1, BINS - 1).astype(jnp.int32), is_change
        )
        is_right = is_right.at[:, 0].set(~is_change.any(axis=1))
        # One near the middle is the best, as it parts the most rows.
        way = jnp.clip(jnp.arange(BINS)[None] / jnp.minimum(rows, BINS), 0.01, 0.99)
        log_probabilities += jnp.log(4 * way * (1 - way)).at[:, 0].set(0)
        loss = -nn.logsumexp(jnp.where(is_right, log_probabilities, 2 * network.IMPOSSIBLE), axis=1)
        return (Tally.of(loss, batch.lengths > 0),)


def problem_of(config: ConfigDict) -> tuple[Problem, Simulation]:
    """What the loop takes in order to pretrain both networks."""
    model, size = config.model, config.train.batch_size
    if (model.cell, model.layers, model.members) != ("gru", 1, 1):
        raise WavetsError(
            "Pretraining to segment takes one member, with one layer of the cell gru."
        )
    first, *others = (
        Problem(ChangeNetwork(model.units, is_online), ChoiceObjective(is_online), count, rows)
        for _, is_online, count, rows in _batches(size)
    )
    simulate = functools.partial(simulate_round, size)
    # The loop's own generators have the member, 0, in second place.
    validation = simulate(np.random.default_rng([config.seed, 1]), VALIDATION_BATCHES)
    problem = dataclasses.replace(first, optimizer="muon", companions=tuple(others))
    return problem, Simulation(simulate, *validation, np.ones(1, np.float32))


def simulate_round(batch_size: int, rng: Generator, steps: int) -> tuple[Corpus, tuple[Spans, ...]]:
    """New series, and their windows for `steps` batches of each shape."""
    examples: list[Example] = []
    slots: list[int] = []
    windows = []
    for make, _, count, rows in _batches(batch_size):
        shape = (steps, count)
        own = [make(rng) for _ in range(np.prod(shape))]
        series = len(examples) + np.arange(len(own), dtype=np.int32).reshape(shape)
        lengths = np.array([len(example.values) for example in own], np.int32).reshape(shape)
        windows.append(Spans(series, 0 * series, 0 * series, lengths, lengths))
        examples += own
        slots += [rows] * len(own)
    return slotted_corpus(examples, np.array(slots)), tuple(windows)


def measure_rates(
    weights: Params, series: int, seed: int, rows: int = 3000, fewest_alarms: int = 25
) -> Float64[np.ndarray, " thresholds"]:
    """The alarms a row at each of THRESHOLDS, on the steady process that raises most.

    An alarm starts the network afresh, so the rate is that of each series' first alarm. A rate is
    measured from `fewest_alarms` or more, and past that extrapolated.
    """

    @jax.jit
    def evidence(weights: Params, values: Array) -> Array:
        batch = Sequences.from_dense((values - values[:, :1])[..., None])
        return network.log_odds(network.online_logits(weights, batch)[1])

    rng, by_process = np.random.default_rng([seed, 2]), []
    for process in STEADY.values():
        values = np.array([process(rng, rows) for _ in range(series)], np.float32)
        highest = np.maximum.accumulate(np.asarray(evidence(weights, values)), axis=1)
        quiet = np.array([np.searchsorted(own, THRESHOLDS) for own in highest])
        alarms = (quiet < rows).sum(axis=0)
        rates = np.maximum(alarms, 1) / np.minimum(quiet + 1, rows).sum(axis=0)
        last = max((alarms >= fewest_alarms).sum() - 1, 0)
        rates[last:] = rates[last] * np.exp(-DECAY * (THRESHOLDS[last:] - THRESHOLDS[last]))
        by_process.append(rates)
    return np.max(by_process, axis=0)


def _batches(size: int) -> Iterator[tuple[Callable[[Generator], Example], bool, int, int]]:
    """For each shape of batch: what draws a series, whether it is online, its series and rows."""
    for shortest, longest, share in STRETCHES:
        draw = functools.partial(_stretch, shortest=shortest, longest=longest)
        yield draw, False, max(round(share * size), 1), longest
    yield _online_example, True, max(round(ONLINE_SHARE * size), 1), ONLINE_ROWS


def _stretch(rng: Generator, shortest: int, longest: int) -> Example:
    length = int(log_uniform(rng, shortest, longest) ** 0.5 * rng.uniform(shortest, longest) ** 0.5)
    changes = place_changes(rng, length) if chance(rng, CHANGE_CHANCE) else np.zeros(0, int)
    wandering = chance(rng, 0.35 if length < 1024 else 0.1)
    values = simulate_changes(rng, length, changes, wandering)
    if wandering and not len(changes):
        changes = seen_change(values)
    return _example(values, changes)


def _online_example(rng: Generator) -> Example:
    """It ends some time after its one change, since an alarm would have ended it too."""
    changes, length = np.zeros(0, int), ONLINE_ROWS
    if chance(rng, ONLINE_CHANCE):
        changes = rng.integers(20, ONLINE_ROWS - 40, 1)
        length = min(changes[0] + AGES[-1], ONLINE_ROWS)
    return _example(simulate_changes(rng, length, changes, chance(rng, 0.06), AGES[-1]), changes)


def _example(values: np.ndarray, changes: np.ndarray) -> Example:
    rows = np.arange(len(values))
    begun = np.append(0, changes)[np.searchsorted(changes, rows, side="right")]
    return Example(values, np.zeros((len(rows), 0)), np.where(begun > 0, rows - begun + 1, 0))
