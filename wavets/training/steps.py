"""What a task tells training, and the jitted steps, whose arrays have a leading axis of members."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.networks import Network, Output, Training
from wavets.training import devices, optimizers
from wavets.training.batches import Corpus, Spans
from wavets.training.compilation import quick_jit
from wavets.training.optimizers import Optimizer, warmup_and_cosine

GAUGES = ("learning_rate", "gradient_norm")  # of the latest step, before clipping
Gauges = dict[str, Float[Array, "*members"]]


class Tally(NamedTuple):
    """A mean kept as its two sums, so that batches of any sizes add up to the right mean."""

    total: Float[Array, "..."]
    weight: Float[Array, "..."]

    @classmethod
    def of(cls, values: Float[Array, "..."], weights: Array) -> "Tally":
        weights = jnp.broadcast_to(weights, values.shape).astype(values.dtype)
        return cls(jnp.where(weights > 0, weights * values, 0).sum(), weights.sum())


class Truth(NamedTuple):
    """What lies at the objective's offsets after each step, and whether it counts."""

    values: Array  # [batch, time, offsets, ...]
    counted: Bool[Array, "batch time offsets"]


class Objective(abc.ABC):
    """What a task must tell the training loop. It must be hashable, for jit."""

    field: ClassVar[str]  # of the corpus, which holds the truth

    @property
    def offsets(self) -> range:
        """How many rows after a prediction its truth lies."""
        return range(1)

    @abc.abstractmethod
    def losses(self, prediction: Any, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        """Training minimises the sum of these means. The first is the one reported."""

    def statistics(self, prediction: Any, batch: Sequences, truth: Truth) -> Array:
        """Sums from which `error` can be computed, after adding them over batches."""
        return jnp.stack(self.losses(prediction, batch, truth)[0])

    def error(self, statistics: np.ndarray) -> float:
        """What early stopping watches; by default the first loss. Lower is better."""
        return float(statistics[0] / max(statistics[1], 1e-12))


@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that decides the compiled program.

    Attributes:
        settle: the steps at the start of a window that are read but not scored.
        schedule: the learning rate at each step, in place of the warm-up and the cosine.
        companions: batches of other shapes for the same weights. Each step takes one of each.
        is_short: whether compiling takes longer than training, so that `quick_jit` pays.
    """

    network: Network
    objective: Objective
    batch_size: int
    window: int
    settle: int = 0
    drops_units: bool = False
    drops_features: bool = False
    optimizer: Optimizer = "adamw"
    schedule: Callable[[Array], Any] | None = None
    companions: tuple["Problem", ...] = ()
    is_short: bool = False

    @property
    def parts(self) -> tuple["Problem", ...]:
        return (self, *self.companions)

    @property
    def reach(self) -> int:
        return self.objective.offsets[-1]


class Rates(NamedTuple):
    """Settings that are plain numbers to the compiled program, so members may differ in them."""

    learning_rate: Any
    weight_decay: Any
    dropout: Any
    feature_dropout: Any
    clip_norm: Any
    averaging: Any


class Learner(NamedTuple):
    params: Params
    average: Params  # the moving average of params, which is what gets validated and kept
    optimizer: Any  # its state
    loss_sum: Float[Array, "*members"]  # since the last validation


class Draw(NamedTuple):
    """The batches of one round, as `[member, step, window]` arrays for each part of a Problem."""

    windows: tuple[Spans, ...]
    seeds: tuple[Any, ...]


@functools.partial(
    jax.jit, static_argnums=(0, 1), compiler_options={"xla_backend_optimization_level": 0}
)
def initialize(
    network: Network,
    optimizer: Optimizer,
    seed: Int[Array, ""],
    member: Int[Array, ""],
    batch: Sequences,
    typical_change: Float[Array, " signals"],
) -> Learner:
    """One member before training. It runs once, so quick compilation beats quick code."""
    params = network.init(jax.random.fold_in(jax.random.key(seed), member), batch, typical_change)
    return learner_of(optimizer, params)


@functools.partial(jax.jit, static_argnums=0)
def learner_of(optimizer: Optimizer, params: Params) -> Learner:
    """One member that has these weights, and has taken no step."""
    return Learner(params, params, optimizers.build(optimizer).init(params), jnp.zeros((), float))


@functools.partial(jax.jit, static_argnums=(0, 1))
def advance(
    problem: Problem,
    mesh: Mesh,
    learner: Learner,
    rates: Rates,
    corpus: Corpus,
    draw: Draw,
    steps: Int[Array, " 3"],
) -> tuple[Learner, Gauges]:
    """Take optimiser steps `first` up to `stop` of `total`, all within the round of `draw`."""

    def one(corpus: Corpus, steps: Array, learner: Learner, rates: Rates, draw: Draw) -> tuple:
        first, stop, total = steps

        def body(step: Array, state: tuple) -> tuple:
            batch = jax.tree.map(lambda x: x[step % len(x)], draw)
            return _step(problem, state[0], rates, corpus, batch, step, total)

        blank = dict.fromkeys(GAUGES, jnp.float32(0))
        return jax.lax.fori_loop(first, stop, body, (learner, blank))

    def on_device(corpus: Corpus, steps: Array, *own: Any) -> tuple:
        return devices.each_member(functools.partial(one, corpus, steps), *own)

    each, whole = devices.BY_MEMBER, devices.EVERYWHERE
    specs = (whole, whole, each, each, devices.TRAINING_WINDOWS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=each, check_vma=False)
    return sharded(corpus, steps, learner, rates, draw)


@functools.partial(jax.jit, static_argnums=(0, 1))
def validate(
    problem: Problem, mesh: Mesh, params: Params, corpus: Corpus, windows: tuple[Spans, ...]
) -> tuple[Tally, Array, dict[str, Tally]]:
    """The loss, the objective's statistics and the firing rates, summed over all windows."""

    def measure(part: Problem, params: Params, corpus: Corpus, windows: Spans) -> tuple:
        output, batch, truth = _predict(part, params, corpus, windows)
        seen = (output.prediction, batch, truth)
        layers = jnp.moveaxis(output.probes.get("boundary", batch.dense[..., :0]), -1, 0)
        firing = {f"firing_rate_{i + 1}": Tally.of(x, batch.valid) for i, x in enumerate(layers)}
        return part.objective.losses(*seen)[0], part.objective.statistics(*seen), firing

    def on_device(params: Params, corpus: Corpus, windows: tuple[Spans, ...]) -> tuple:
        def one(params: Params) -> tuple:
            sums = [
                jax.lax.map(functools.partial(measure, part, params, corpus), own)
                for part, own in zip(problem.parts, windows, strict=True)
            ]
            return jax.tree.map(lambda *each: jnp.concatenate(each).sum(axis=0), *sums)

        return jax.lax.psum(devices.each_member(one, params), devices.BATCH)

    each = devices.BY_MEMBER
    specs = (each, devices.EVERYWHERE, devices.VALIDATION_WINDOWS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=each, check_vma=False)
    return sharded(params, corpus, windows)


@functools.cache
def programs(is_short: bool) -> tuple[Callable[..., Any], ...]:
    """`advance` and `validate`, to be compiled as suits the problem."""
    if not is_short:
        return advance, validate
    return tuple(quick_jit(inspect.unwrap(each), (0, 1)) for each in (advance, validate))


def _step(
    problem: Problem,
    learner: Learner,
    rates: Rates,
    corpus: Corpus,
    draw: Draw,
    step: Int[Array, ""],
    total: Int[Array, ""],
) -> tuple[Learner, Gauges]:
    import optax

    progress = (step + 1).astype(jnp.float32) / total.astype(jnp.float32)
    dropout = rates.dropout if problem.drops_units else None
    feature_dropout = rates.feature_dropout if problem.drops_features else None

    def tallies(params: Params, part: Problem, windows: Spans, seeds: Array) -> Array:
        training = Training(seeds, progress, dropout, feature_dropout)
        output, batch, truth = _predict(part, params, corpus, windows, training)
        return jnp.array(part.objective.losses(output.prediction, batch, truth))

    def share_of_loss(params: Params) -> tuple[Array, Array]:
        by_part = [tallies(params, *each) for each in zip(problem.parts, *draw, strict=True)]
        totals, weights = functools.reduce(jnp.add, by_part).T
        weights = jax.lax.psum(jax.lax.stop_gradient(weights), devices.BATCH)
        shares = totals / jnp.where(weights > 0, weights, 1)
        return shares.sum(), shares[0]

    def whole_loss(params: Params) -> Array:
        return jax.lax.psum(share_of_loss(params)[0], devices.BATCH)

    shares = jax.value_and_grad(share_of_loss, has_aux=True)(learner.params)
    (value, loss), gradients = jax.lax.psum(shares, devices.BATCH)
    rate, is_finished = rates.learning_rate, optimizers.is_finished(problem.optimizer)
    if not is_finished:
        rate *= problem.schedule(step) if problem.schedule else warmup_and_cosine(progress)
    optimizer = optimizers.build(problem.optimizer, rate, rates.weight_decay, rates.clip_norm)
    # Line searches and Polyak's rule read these. The other optimisers ignore them.
    extra = {"value": value, "grad": gradients, "value_fn": whole_loss}
    updates, optimizer_state = optimizer.update(
        gradients, learner.optimizer, learner.params, **extra
    )
    params: Any = optax.apply_updates(learner.params, updates)
    # The average spans a share of the steps so far, so it forgets the random start at once.
    pull = 1 / (1 + rates.averaging * step.astype(jnp.float32))
    average = jax.tree.map(lambda old, new: old + pull * (new - old), learner.average, params)
    rate *= optimizers.own_rate(optimizer_state) if is_finished else 1
    gauges = dict(zip(GAUGES, map(jnp.float32, (rate, optax.tree.norm(gradients))), strict=True))
    return Learner(params, average, optimizer_state, learner.loss_sum + loss), gauges


def _predict(
    problem: Problem,
    params: Params,
    corpus: Corpus,
    windows: Spans,
    training: Training | None = None,
) -> tuple[Output, Sequences, Truth]:
    series, start, scored, stop, limit = windows
    offsets, lead, before = problem.objective.offsets, None, problem.network.lead
    batch = corpus.take(series, start, stop, problem.window, problem.reach)
    if before:
        lead = corpus.take(series, jnp.maximum(start - before, 0), start, before)
    _, output = problem.network.apply(params, batch, training=training, lead=lead)

    position = start[:, None] + jnp.arange(problem.window, dtype=start.dtype)[None]
    inside = position[..., None] + jnp.array([[offsets]], start.dtype) < limit[:, None, None]
    counted = inside & (batch.valid & (position >= scored[:, None]))[..., None]
    rows = corpus.rows(series, start, problem.window)
    return output, batch, Truth(corpus.ahead(problem.objective.field, rows, offsets), counted)
