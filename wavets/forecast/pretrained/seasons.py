"""The seasons' part of a forecast: a weighted mean of what earlier periods did."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.forecast.pretrained.arithmetic import TINY, over
from wavets.forecast.pretrained.candidates import PERIODS, Origins
from wavets.forecast.pretrained.situation import (
    Ahead,
    PerOrigin,
    Present,
    both_cycles,
    mean_of,
    softmax_of,
)
from wavets.networks.memory import magnitude

# The head's outputs that it has once for each season.
SEASON_CHOICES = (
    *("share", "likeness", "typicality", "agreement", "rescaling", "swell", "momentum"),
    *("near", "wide", "recency", "centrality", "preferences"),
)


def weigh_seasons(
    present: Present, ahead: Ahead, choices: dict[str, Array]
) -> tuple[Float[Array, "2 origins"], Float[Array, "2 origins"], Float[Array, "details origins"]]:
    """Each season's change to the target, its departure there, and their share of the details."""
    origins, periods, targets = present.origins, present.origins.periods, ahead.targets
    cycles = len(origins.seasons)
    own = {
        name: choices[name].reshape(2, -1, len(present.unit))[:cycles] for name in SEASON_CHOICES
    }
    blend = nn.softmax(
        2 * jnp.stack([jnp.ones_like(own["near"]), own["near"], own["wide"]]), axis=0
    )
    value = jnp.sum(blend * targets.values, axis=0)
    changes = value - periods.value - periods.slope * (periods.anchor - targets.lag)
    weights = _period_weights(present, ahead, own)
    change = jnp.sum(weights * changes, axis=1)
    departure = jnp.sum(weights * (value - periods.baseline(targets.lag)), axis=1)

    shares = nn.sigmoid(4 * own["share"][:, 0] - np.array([[0], [2]], value.dtype)[:cycles])
    shares = jnp.where(targets.seen.any(axis=1), shares, 0)
    details = jnp.sum(weights * periods.details, axis=2)
    if cycles == 1:
        return (
            both_cycles(shares * change),
            both_cycles(shares * departure),
            shares[0] * details[:, 0],
        )

    # The second season's periods hold the first too, so they take its place as far as they count.
    first, whole = shares
    slow = (1 - whole) * nn.sigmoid(4 * choices["slow"][0] - 2)
    slow_change = slow * jnp.sum(weights[1] * ahead.slow, axis=0)
    slow_details = slow * jnp.where(origins.is_seasonal[:, 0], 0, details[:, 1])
    logits = -(1 + 2 * own["recency"]) * np.log1p(np.arange(PERIODS, dtype=value.dtype))[:, None]
    special = jnp.sum(softmax_of(logits, ahead.special_seen) * ahead.special, axis=1)
    special = jnp.sum(1.5 * nn.sigmoid(4 * choices["special"] - 2.5) * special, axis=0)

    def split(x: Float[Array, "2 origins"], more: PerOrigin) -> Float[Array, "2 origins"]:
        return jnp.stack([first * x[0], whole * (x[1] - first * x[0]) + more + special])

    details = first * (1 - whole) * details[:, 0] + whole * details[:, 1] + slow_details
    return (
        split(change, slow_change),
        split(departure, slow_change + slow_details.sum(axis=0)),
        details,
    )


def _period_weights(
    present: Present, ahead: Ahead, own: dict[str, Array]
) -> Float[Array, "cycles periods origins"]:
    """Periods can win by being like the present, typical, or in accord with the other season."""
    periods, seen, unit = present.origins.periods, ahead.targets.seen, present.unit
    numbers = np.arange(PERIODS, dtype=unit.dtype)[:, None]
    usual = mean_of(ahead.departures, seen)[:, None]

    def relative(sizes: Array) -> Array:
        return over(jnp.where(seen, sizes, 0), mean_of(sizes, seen)[:, None] + unit / 10)

    logits = 2 * own["preferences"] - np.log1p(numbers) - jnp.where(periods.is_whole, 0, 2)
    logits -= 4 * own["likeness"] * relative(_unlikeness(present.origins))
    logits -= 4 * own["typicality"] * relative(magnitude(ahead.departures - usual))
    logits -= 8 * own["centrality"] * ahead.ranks**2
    if len(seen) == 2:
        changes = ahead.targets.values[1] - periods.value
        discord = relative(magnitude(changes - mean_of(changes, seen)[::-1, None]))
        logits -= 4 * own["agreement"] * jnp.where(seen.any(axis=1)[::-1, None], discord, 0)
    weights = softmax_of(logits, seen)
    # A shape that has been changing may go on past its newest period.
    has_three = (seen & periods.is_whole)[:, :3].all(axis=1, keepdims=True)
    weights += jnp.where(has_three, own["momentum"], 0) * (
        (numbers < 3) * (1.5 * (numbers == 0) - 0.5)
    ).astype(unit.dtype)
    # The season of a positive series has often grown with its level.
    then, now = (
        present.height(periods.baseline(periods.anchor)),
        present.height(periods.level[:, :1]),
    )
    can_grow = (then > TINY) & (then > now / 100)
    ratios = jnp.where(can_grow, jnp.clip(now / jnp.where(can_grow, then, 1), 0.1, 4), 1)
    return (
        weights
        * (1 + 1.3 * nn.sigmoid(2 * own["rescaling"]) * (ratios - 1))
        * (1 + own["swell"] / 8)
    )


def _unlikeness(origins: Origins) -> Float[Array, "cycles periods origins"]:
    present = jnp.where(origins.is_seasonal, origins.details[:, None], 0)
    return magnitude(origins.periods.details - present[:, :, None]).sum(axis=0)
