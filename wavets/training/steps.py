"""The jitted pieces of training. Every array here has a leading axis of ensemble members."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wavets.cells.base import Params
from wavets.networks import Network, Training
from wavets.training.batches import Corpus, Spans, sample_windows
from wavets.training.losses import Objective, Tally

WARMUP_SHARE = 0.03
FINAL_RATE_SHARE = 0.05


@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that decides the compiled program."""

    network: Network
    objective: Objective
    batch_size: int
    window: int


class Rates(NamedTuple):
    """Settings that are plain numbers to the compiled program."""

    learning_rate: Float[Array, "*members"]
    weight_decay: Float[Array, "*members"]
    dropout: Float[Array, "*members"]
    clip_norm: Float[Array, "*members"]
    averaging: Float[Array, "*members"]


class Learner(NamedTuple):
    params: Params
    average: Params  # the moving average of params, which is what gets validated and kept
    optimizer: optax.OptState
    key: PRNGKeyArray


@functools.partial(jax.jit, static_argnums=0)
def initialize(
    problem: Problem, keys: PRNGKeyArray, corpus: Corpus, typical_change: Float[Array, " signals"]
) -> Learner:
    def one(key: PRNGKeyArray) -> Learner:
        init_key, key = jax.random.split(key)
        zero = jnp.zeros(1, jnp.int32)
        params = problem.network.init(init_key, corpus.take(zero, zero, zero + 1, 1), typical_change)
        return Learner(params, params, _optimizer(1.0, 0.0, 1.0).init(params), key)

    return jax.vmap(one)(keys)


@functools.partial(jax.jit, static_argnums=0)
def advance(
    problem: Problem,
    learner: Learner,
    rates: Rates,
    corpus: Corpus,
    spans: Spans,
    steps: Int[Array, " 3"],
) -> tuple[Learner, Float[Array, " members"], Float[Array, " members"]]:
    """Take optimiser steps `first` up to `stop` of `total`. Returns their mean loss and error."""
    first, stop, total = steps

    def one(learner: Learner, rates: Rates) -> tuple[Learner, Array, Array]:
        def body(step: Array, carry: tuple[Learner, Array]) -> tuple[Learner, Array]:
            learner, measures = _step(problem, carry[0], rates, corpus, spans, step, total)
            return learner, carry[1] + measures / (stop - first)

        zeros = jnp.zeros(2, corpus.fields["dense"].dtype)
        learner, (loss, error) = jax.lax.fori_loop(first, stop, body, (learner, zeros))
        return learner, loss, error

    return jax.vmap(one)(learner, rates)


@functools.partial(jax.jit, static_argnums=0)
def validate(
    problem: Problem, params: Params, corpus: Corpus, windows: Spans
) -> Float[Array, " members"]:
    def one(params: Params) -> Array:
        errors = jax.lax.map(lambda batch: _measure(problem, params, corpus, batch)[1], windows)
        return jax.tree.map(jnp.sum, errors).mean

    return jax.vmap(one)(params)


def _step(
    problem: Problem,
    learner: Learner,
    rates: Rates,
    corpus: Corpus,
    spans: Spans,
    step: Int[Array, ""],
    total: Int[Array, ""],
) -> tuple[Learner, Float[Array, " 2"]]:
    batch_key, dropout_key = jax.random.split(jax.random.fold_in(learner.key, step))
    windows = sample_windows(batch_key, spans, problem.batch_size, problem.window)
    progress = ((step + 1) / total).astype(jnp.float32)
    training = Training(dropout_key, progress, rates.dropout)

    def mean_loss(params: Params) -> tuple[Array, Array]:
        loss, error = _measure(problem, params, corpus, windows, training)
        return loss.mean, error.mean

    (loss, error), gradients = jax.value_and_grad(mean_loss, has_aux=True)(learner.params)
    learning_rate = rates.learning_rate * _schedule(progress)
    optimizer = _optimizer(learning_rate, rates.weight_decay, rates.clip_norm)
    updates, optimizer_state = optimizer.update(gradients, learner.optimizer, learner.params)
    params = optax.apply_updates(learner.params, updates)
    # The average spans a share of the steps so far, so it forgets the random start at once.
    pull = 1 / (1 + rates.averaging * step.astype(jnp.float32))
    average = jax.tree.map(lambda old, new: old + pull * (new - old), learner.average, params)
    return Learner(params, average, optimizer_state, learner.key), jnp.stack([loss, error])


def _measure(
    problem: Problem,
    params: Params,
    corpus: Corpus,
    windows: Spans,
    training: Training | None = None,
) -> tuple[Tally, Tally]:
    batch = corpus.take(windows.series, windows.start, windows.stop, problem.window)
    rows = windows.start[:, None] + jnp.arange(problem.window)[None]
    _, output = problem.network.apply(params, batch, training=training)
    return problem.objective(output.prediction, batch, batch.valid & (rows >= windows.scored[:, None]))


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
    return optax.chain(optax.clip_by_global_norm(clip_norm), adam)
