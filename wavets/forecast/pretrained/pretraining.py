"""The pretrained forecaster as the training loop sees it: its loss and its batches."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.errors import WavetsError, require_choice
from wavets.forecast.pretrained import curriculum
from wavets.forecast.pretrained.contract import Architecture
from wavets.forecast.pretrained.history import is_zero
from wavets.forecast.pretrained.network import PretrainedNetwork
from wavets.forecast.pretrained.quantiles import NO_FLOOR, QUANTILES, interval_width
from wavets.legacy.first_network import FirstNetwork
from wavets.legacy.first_rows import DEPTH
from wavets.networks import Network, Output, Training
from wavets.training.feeder import Simulation
from wavets.training.steps import Problem, Tally, Truth

VALIDATION_BATCHES = 6
# For each version of the network, the cells that it can hold. Their only setting is their size.
CELLS = {1: ("gru", "lstm"), 2: ("wrnn", "gru", "lstm")}
# The tails' pinball losses are small, so they count for more; the median is the forecast itself.
QUANTILE_WEIGHTS = (2, 1.5, 1, 1, 1, 1, 2, 1, 1, 1, 1, 1.5, 2)
# Simulated series are scaled to at most 1, so float32 cannot resolve errors below this.
SMALLEST_ERROR = 1e-6
# A loss counts ever less beyond this many times the usual one.
WILD_LOSS = 100.0
# Of the rows before a window, the scales are measured on the last few hundred. The cell reads none,
# so it gets some rows of the window to settle.
MEASURED_ROWS, SETTLING_ROWS = 448, 40


class Sampled(NamedTuple):
    """Forecasts of the one target from some steps of each window, each at one distance."""

    steps: Int[Array, "batch origins"]
    quantiles: Float[Array, "batch origins quantiles"]
    floor: Float[Array, "batch origins 1"]
    unit: Float[Array, "batch origins"]


@dataclasses.dataclass(frozen=True)
class SampledNetwork(Network):
    """A pretrained network in training. Neighbouring rows teach much the same, so the head runs
    at only some. Each row's `known` gives its two seasons, a distance and a draw.

    Attributes:
        network: what is trained. Its `seasons` are the longest.
        origins: the rows of a window with the highest draws, this many, are forecast from.
        rows_before: the most rows before a window that are stored.
    """

    network: PretrainedNetwork
    origins: int
    rows_before: int

    @property
    def lead(self) -> int:
        return self.rows_before

    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        return self.network.init(key, batch, typical_change)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        told, is_settled = batch.known[:, :, 0], batch.valid
        if lead is None:
            state = self.network.start(params, batch)
        else:
            state = self.network.skim(params, lead, told[:, 0, :2], min(MEASURED_ROWS, self.lead))
            unread = jnp.minimum(lead.lengths, SETTLING_ROWS)[:, None]
            is_settled &= jnp.arange(told.shape[1], dtype=unread.dtype)[None] >= unread
        state, encoding = self.network.encode(params, batch, state, told[..., :2])
        _, steps = jax.lax.top_k(jnp.where(is_settled, told[..., 3], -1), self.origins)
        distances = jnp.maximum(jnp.take_along_axis(told[..., 2], steps, axis=1), 1)
        forecast: Any = self.network.forecast(params, encoding, steps, distances[:, None])
        sampled = Sampled(steps, forecast.quantiles[:, :, 0], forecast.floor, forecast.unit[..., 0])
        return state, Output(sampled, {})


@dataclasses.dataclass(frozen=True)
class QuantileObjective:
    """The pinball loss, over a size that does not depend on the outcome and so biases nothing."""

    field = "outcome"
    offsets = range(1)

    def losses(self, prediction: Any, batch: Sequences, truth: Truth) -> tuple[Tally, ...]:
        sampled = _as_sampled(prediction)
        pinball, counted = _pinball(sampled, truth)
        width = interval_width(jnp.maximum(sampled.quantiles, sampled.floor))
        size = jax.lax.stop_gradient(width / 4 + sampled.unit / 3)
        losses = pinball / (size + SMALLEST_ERROR)
        if isinstance(prediction, Sampled):
            # A batch has few origins, so one wild outcome must not turn the whole step.
            losses = WILD_LOSS * jnp.log1p(losses / WILD_LOSS)
        return (Tally.of(losses, counted & (size > SMALLEST_ERROR)),)

    def statistics(self, prediction: Any, batch: Sequences, truth: Truth) -> Array:
        sampled = _as_sampled(prediction)
        pinball, counted = _pinball(sampled, truth)
        tamed = jnp.log1p(pinball / (sampled.unit + SMALLEST_ERROR))
        return jnp.stack(Tally.of(tamed, counted & (sampled.unit > SMALLEST_ERROR)))

    def error(self, statistics: np.ndarray) -> float:
        return float(statistics[0] / max(statistics[1], 1))


def architecture_of(config: ConfigDict) -> Architecture:
    """The network that a config for pretraining describes."""
    model = config.model
    if model.members != 1 or model.layers > 1 or model.level not in (None, 0, DEPTH):
        raise WavetsError(
            "Pretraining takes one member, a model.layers of 1 or 0, and a model.level of "
            f"{DEPTH} or 0."
        )
    require_choice("cell to pretrain", model.cell, CELLS[model.pretrained_version])
    cell = model.cell if model.layers else None
    width = model.units * (2 if model.pretrained_version == 1 else 3)
    return Architecture(
        cell, model.units, width, model.decoder, model.level != 0, model.pretrained_version
    )


def problem_of(
    architecture: Architecture, batch_size: int, seed: int
) -> tuple[Problem, Simulation]:
    """What the loop takes in order to pretrain a network of this architecture.

    Args:
        architecture: the shapes of the weights.
        batch_size: the windows in each step, over all of the curriculum's shapes.
        seed: of the validation series.
    """
    shapes = curriculum.SHAPES[architecture.version]
    parts = [problem_for(architecture, shape, shape.count(batch_size)) for shape in shapes]
    problem = dataclasses.replace(parts[0], optimizer="muon", companions=tuple(parts[1:]))
    simulate = functools.partial(curriculum.simulate_round, architecture.version, batch_size)
    # The loop's own generators have the member, 0, in second place.
    validation = simulate(np.random.default_rng([seed, 1]), VALIDATION_BATCHES)
    return problem, Simulation(simulate, *validation, np.ones(1, np.float32))


def problem_for(architecture: Architecture, shape: curriculum.Shape, count: int) -> Problem:
    """For batches of `count` windows of one shape."""
    rows = shape.lead + shape.window
    # No second season fits a short window, which saves looking one up.
    longest = (float(rows), float(rows if shape.lead else 0))
    network: Network = FirstNetwork(architecture, longest, training_lead=shape.lead)
    if architecture.version > 1:
        trained = PretrainedNetwork(architecture, longest, span=rows)
        network = SampledNetwork(trained, shape.origins, shape.lead)
    return Problem(network, QuantileObjective(), count, shape.window)


def _as_sampled(prediction: Any) -> Sampled:
    """The first network forecasts from every row."""
    if isinstance(prediction, Sampled):
        return prediction
    unit = prediction.unit[:, :, 0, 0]
    steps = jnp.broadcast_to(jnp.arange(unit.shape[1]), unit.shape)
    return Sampled(steps, prediction.quantiles[:, :, 0, 0], prediction.floor[:, :, 0], unit)


def _pinball(
    sampled: Sampled, truth: Truth
) -> tuple[Float[Array, "batch origins"], Bool[Array, "batch origins"]]:
    steps, quantiles, floor, _ = sampled
    outcome, counted = (
        jnp.take_along_axis(x, steps[..., None], axis=1)
        for x in (truth.values[:, :, 0], truth.counted)
    )
    counted &= ~jnp.isnan(outcome)
    outcome = jnp.where(counted, outcome, 0)
    # Where the outcome is zero, any quantile below zero is right, since it will be raised to it.
    is_floored = (floor > NO_FLOOR) & is_zero(outcome, floor)
    error = outcome - jnp.where(is_floored, jnp.maximum(quantiles, outcome), quantiles)
    shares, weights = jnp.array([[[QUANTILES]], [[QUANTILE_WEIGHTS]]], error.dtype)
    pinball = 2 * jnp.maximum(shares * error, (shares - 1) * error)
    return jnp.sum(weights * pinball, axis=-1) / weights.sum(), counted[..., 0]
