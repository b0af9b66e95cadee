"""The pretrained forecaster as the training loop sees it: its loss and its batches."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from wavets.errors import WavetsError, require_choice
from wavets.networks.pretrained import (
    NO_FLOOR,
    QUANTILES,
    Architecture,
    PretrainedNetwork,
    QuantileForecast,
    interval_width,
)
from wavets.networks.pretrained.history import DEPTH, is_zero
from wavets.sequences import Sequences
from wavets.tasks.forecast.pretrained import curriculum
from wavets.training.feeder import Simulation
from wavets.training.objective import Tally, Truth
from wavets.training.steps import Problem

VALIDATION_BATCHES = 6
# The cells that read one vector a step, and whose only setting is their size.
PLAIN_CELLS = ("gru", "lstm")
# The tails' pinball losses are small, so they count for more; the median is the forecast itself.
QUANTILE_WEIGHTS = (2, 1.5, 1, 1, 1, 1, 2, 1, 1, 1, 1, 1.5, 2)
# Simulated series are scaled to at most 1, so float32 cannot resolve errors below this.
SMALLEST_ERROR = 1e-6


@dataclasses.dataclass(frozen=True)
class QuantileObjective:
    """The pinball loss, over a size that does not depend on the outcome and so biases nothing."""

    field = "outcome"
    offsets = range(1)

    def losses(
        self, prediction: QuantileForecast, batch: Sequences, truth: Truth
    ) -> tuple[Tally, ...]:
        pinball, counted = _pinball(prediction, truth)
        quantiles, floor, unit = _of_the_one_target(prediction)
        held = jnp.maximum(quantiles, floor)
        width = interval_width(held)
        size = jax.lax.stop_gradient(width / 4 + unit / 3)
        return (Tally.of(pinball / (size + SMALLEST_ERROR), counted & (size > SMALLEST_ERROR)),)

    def statistics(self, prediction: QuantileForecast, batch: Sequences, truth: Truth) -> Array:
        pinball, counted = _pinball(prediction, truth)
        unit = _of_the_one_target(prediction)[2]
        tamed = jnp.log1p(pinball / (unit + SMALLEST_ERROR))
        return jnp.stack(Tally.of(tamed, counted & (unit > SMALLEST_ERROR)))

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
    require_choice("cell to pretrain", model.cell, PLAIN_CELLS)
    cell = model.cell if model.layers else None
    return Architecture(
        cell, model.units, 2 * model.units, model.decoder, wavelets=model.level != 0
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
    parts = []
    for shape in curriculum.SHAPES:
        rows = float(shape.lead + shape.window)
        # No second season fits a short window, which saves looking one up.
        network = PretrainedNetwork(
            architecture, (rows, rows if shape.lead else 0.0), training_lead=shape.lead
        )
        count = shape.count(batch_size)
        parts.append(Problem(network, QuantileObjective(), count, shape.window))
    problem = dataclasses.replace(parts[0], optimizer="muon", companions=tuple(parts[1:]))
    simulate = functools.partial(curriculum.simulate_round, batch_size)
    # The loop's own generators have the member, 0, in second place.
    validation = simulate(np.random.default_rng([seed, 1]), VALIDATION_BATCHES)
    return problem, Simulation(simulate, *validation, np.ones(1, np.float32))


def _of_the_one_target(prediction: Any) -> tuple[Array, Array, Array]:
    """The quantiles, the floor and the unit at each row, where there is one distance too."""
    return prediction.quantiles[:, :, 0, 0], prediction.floor[:, :, 0], prediction.unit[:, :, 0, 0]


def _pinball(
    prediction: QuantileForecast, truth: Truth
) -> tuple[Float[Array, "batch time"], Bool[Array, "batch time"]]:
    outcome = truth.values[:, :, 0]
    counted = truth.counted & ~jnp.isnan(outcome)
    outcome, (quantiles, floor, _) = jnp.where(counted, outcome, 0), _of_the_one_target(prediction)
    # Where the outcome is zero, any quantile below zero is right, since it will be raised to it.
    is_floored = (floor > NO_FLOOR) & is_zero(outcome, floor)
    error = outcome - jnp.where(is_floored, jnp.maximum(quantiles, outcome), quantiles)
    shares, weights = jnp.array([[[QUANTILES]], [[QUANTILE_WEIGHTS]]], error.dtype)
    pinball = 2 * jnp.maximum(shares * error, (shares - 1) * error)
    return jnp.sum(weights * pinball, axis=-1) / weights.sum(), counted[..., 0]
