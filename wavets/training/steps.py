"""The jitted pieces of training. Their arrays have a leading axis of ensemble members."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from wavets.cells.base import Params
from wavets.networks import Network, Output, Training
from wavets.sequences import Sequences
from wavets.training import devices
from wavets.training.batches import Corpus, Spans
from wavets.training.objective import Objective, Tally, Truth

WARMUP_SHARE = 0.03
FINAL_RATE_SHARE = 0.05
# Clipping cannot mend a gradient that has overflowed, as a straight-through one may. Its step is
# skipped; after this many in a row the run is left to diverge.
MOST_SKIPPED_STEPS = 10


@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that decides the compiled program."""

    network: Network
    objective: Objective
    batch_size: int
    window: int
    settle: int = 0  # the steps at the start of a window that are read but not scored
    drops_units: bool = False
    drops_features: bool = False

    @property
    def lead(self) -> int:
        return self.network.front_end.lags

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
    optimizer: optax.OptState
    loss_sum: Float[Array, "*members"]  # since the last validation


class Draw(NamedTuple):
    """The batches of one round, as `[member, step, window]` arrays."""

    windows: Spans
    seeds: Any


@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)
def initialize(
    network: Network,
    seed: Int[Array, ""],
    member: Int[Array, ""],
    batch: Sequences,
    typical_change: Float[Array, " signals"],
) -> Learner:
    """One member before training. It runs once, so quick compilation beats quick code."""
    params = network.init(jax.random.fold_in(jax.random.key(seed), member), batch, typical_change)
    return Learner(
        params, params, _optimizer(1.0, 0.0, 1.0).init(params), jnp.zeros((), batch.dense.dtype)
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def advance(
    problem: Problem,
    mesh: Mesh,
    learner: Learner,
    rates: Rates,
    corpus: Corpus,
    draw: Draw,
    steps: Int[Array, " 3"],
) -> Learner:
    """Take optimiser steps `first` up to `stop` of `total`, all within the round of `draw`."""

    def on_device(
        learner: Learner, rates: Rates, corpus: Corpus, draw: Draw, steps: Array
    ) -> Learner:
        first, stop, total = steps

        def one(learner: Learner, rates: Rates, draw: Draw) -> Learner:
            def body(step: Array, learner: Learner) -> Learner:
                batch = jax.tree.map(lambda x: x[step % len(x)], draw)
                return _step(problem, learner, rates, corpus, batch, step, total)

            return jax.lax.fori_loop(first, stop, body, learner)

        return devices.each_member(one, learner, rates, draw)

    each, whole = devices.BY_MEMBER, devices.EVERYWHERE
    specs = (each, each, whole, devices.TRAINING_WINDOWS, whole)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=each, check_vma=False)
    return sharded(learner, rates, corpus, draw, steps)


@functools.partial(jax.jit, static_argnums=(0, 1))
def validate(
    problem: Problem, mesh: Mesh, params: Params, corpus: Corpus, windows: Spans
) -> tuple[Tally, Array, dict[str, Tally]]:
    """The loss, the objective's statistics and the firing rates, summed over all windows."""

    def measure(params: Params, corpus: Corpus, windows: Spans) -> tuple:
        output, batch, truth = _predict(problem, params, corpus, windows)
        seen = (output.prediction, batch, truth)
        layers = jnp.moveaxis(output.probes.get("boundary", batch.dense[..., :0]), -1, 0)
        firing = {f"firing_rate_{i + 1}": Tally.of(x, batch.valid) for i, x in enumerate(layers)}
        return problem.objective.losses(*seen)[0], problem.objective.statistics(*seen), firing

    def on_device(params: Params, corpus: Corpus, windows: Spans) -> tuple:
        def one(params: Params) -> tuple:
            sums = jax.lax.map(functools.partial(measure, params, corpus), windows)
            return jax.tree.map(lambda x: x.sum(axis=0), sums)

        return jax.lax.psum(devices.each_member(one, params), devices.BATCH)

    each, specs = (
        devices.BY_MEMBER,
        (devices.BY_MEMBER, devices.EVERYWHERE, devices.VALIDATION_WINDOWS),
    )
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=each, check_vma=False)
    return sharded(params, corpus, windows)


def _step(
    problem: Problem,
    learner: Learner,
    rates: Rates,
    corpus: Corpus,
    draw: Draw,
    step: Int[Array, ""],
    total: Int[Array, ""],
) -> Learner:
    progress = (step + 1).astype(jnp.float32) / total.astype(jnp.float32)
    training = Training(
        draw.seeds,
        progress,
        rates.dropout if problem.drops_units else None,
        rates.feature_dropout if problem.drops_features else None,
    )

    def share_of_loss(params: Params) -> tuple[Array, Array]:
        output, batch, truth = _predict(problem, params, corpus, draw.windows, training)
        totals, weights = jnp.array(problem.objective.losses(output.prediction, batch, truth)).T
        weights = jax.lax.psum(jax.lax.stop_gradient(weights), devices.BATCH)
        shares = totals / jnp.where(weights > 0, weights, 1)
        return shares.sum(), shares[0]

    shares = jax.grad(share_of_loss, has_aux=True)(learner.params)
    gradients, loss = jax.lax.psum(shares, devices.BATCH)
    optimizer = _optimizer(
        rates.learning_rate * _schedule(progress), rates.weight_decay, rates.clip_norm
    )
    updates, optimizer_state = optimizer.update(gradients, learner.optimizer, learner.params)
    params: Any = optax.apply_updates(learner.params, updates)
    # The average spans a share of the steps so far, so it forgets the random start at once.
    pull = 1 / (1 + rates.averaging * step.astype(jnp.float32))
    average = jax.tree.map(lambda old, new: old + pull * (new - old), learner.average, params)
    return Learner(params, average, optimizer_state, learner.loss_sum + loss)


def _predict(
    problem: Problem,
    params: Params,
    corpus: Corpus,
    windows: Spans,
    training: Training | None = None,
) -> tuple[Output, Sequences, Truth]:
    series, start, scored, stop, limit = windows
    offsets, lead = problem.objective.offsets, None
    batch = corpus.take(series, start, stop, problem.window, problem.reach)
    if problem.lead:
        lead = corpus.take(series, jnp.maximum(start - problem.lead, 0), start, problem.lead)
    _, output = problem.network.apply(params, batch, training=training, lead=lead)

    position = start[:, None] + jnp.arange(problem.window, dtype=start.dtype)[None]
    inside = position[..., None] + jnp.array([[offsets]], start.dtype) < limit[:, None, None]
    counted = inside & (batch.valid & (position >= scored[:, None]))[..., None]
    values = corpus.ahead(
        problem.objective.field, corpus.rows(series, start, problem.window), offsets
    )
    return output, batch, Truth(values, counted)


def _schedule(progress: Float[Array, ""]) -> Float[Array, ""]:
    """A linear warm-up times a cosine decay."""
    decay = optax.cosine_decay_schedule(1.0, 1, alpha=FINAL_RATE_SHARE)(progress)
    return jnp.minimum(progress / WARMUP_SHARE, 1) * decay


def _optimizer(
    learning_rate: Array | float, weight_decay: Array | float, clip_norm: Array | float
) -> optax.GradientTransformation:
    def kernels(params: Params) -> Params:
        return jax.tree.map_with_path(lambda path, _: "kernel" in path[-1].key, params)

    adam = optax.adamw(learning_rate, b2=0.99, weight_decay=weight_decay, mask=kernels)
    clipped = optax.chain(optax.clip_by_global_norm(clip_norm), adam)
    return optax.apply_if_finite(clipped, MOST_SKIPPED_STEPS)
