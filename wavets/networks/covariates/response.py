"""The target as a function of the known columns, for effects that bend, linger or interact.

    link(y[t]) = level[block of t] + w . [x, |x|, means, season, x season, relu(A inputs), events]

`A` is random and sparse, so that each unit bends two or three inputs together. There are two links:
none, for effects that add, and the logarithm, for those in proportion. Each block of time has its
own level, so that a drift does not pass for an effect.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets.networks.covariates.ridge import fit_ridge
from wavets.networks.covariates.window import (
    Scale,
    Series,
    divide,
    lagged,
    mean_of,
    root,
    running_means,
)

# Time is cut into at most this many blocks, which take turns in the folds.
BLOCKS, FOLDS, SHORTEST_BLOCK = 96, 4, 16
# It is fitted from more rows than the first of these, and has all its units from the second.
FEWEST_ROWS, AMPLE_ROWS = 128, 256
FEW_UNITS, UNITS = 32, 384
HARMONICS = (10, 4)  # of the first season and of the second
# The strongest few columns may each change the shape of the first season, up to this harmonic.
SHAPING_COLUMNS, SHAPED_HARMONICS = 3, 6
# A unit reads this many inputs on average. A column's value is likelier to be one than its means.
INPUTS_A_UNIT, ODDS = 3.0, {"value": 2.0, "mean": 0.7, "phase": 1.0}
# The logarithm is of the target plus this share of its mean, which keeps zeros harmless.
LOG_OFFSET = 0.25
PENALTY_UPDATES = 4
MOST_PLACES = 12
Coefficients = Float[Array, "links fits features"]


def fit_response(series: Series) -> Coefficients | None:
    """From a batch of series, which share it; None if they cannot hold enough rows."""
    count, length, places = series.known.shape
    if count * length <= FEWEST_ROWS or not places:
        return None
    rows = series.rows.sum().astype(series.target.dtype)
    units = UNITS if count * length > AMPLE_ROWS else FEW_UNITS
    live_units = jnp.where(rows > AMPLE_ROWS, UNITS, FEW_UNITS)

    def by_fold(own: Series) -> tuple[Array, Array, Array]:
        size = _block_rows(own.rows)
        steps = jnp.arange(max(-(-length // BLOCKS), SHORTEST_BLOCK))[:, None]
        at = (
            steps
            + size * jnp.arange(min(BLOCKS, -(-length // (SHORTEST_BLOCK * FOLDS)) * FOLDS))[None]
        )
        counted = (steps < size) & (at < own.rows) & own.is_seen[at]

        def within_blocks(x: Array) -> Array:
            x = x[at]
            x = jnp.where(counted[..., None], x - mean_of(x, counted[..., None])[None], 0)
            return x.reshape(-1, FOLDS, x.shape[-1])

        features = _features(own, units, live_units)[0]
        targets = linked(own.scale, own.target)
        return within_blocks(features), within_blocks(targets), counted.reshape(-1, FOLDS)

    features, targets, counted = (
        jax.lax.collapse(x, 0, 2).swapaxes(0, 1) for x in jax.vmap(by_fold)(series)
    )
    is_early = (jnp.arange(length)[None] < series.rows[:, None])[..., None]
    has_drivers = jnp.any(is_early & (jnp.concatenate([series.known, series.events], axis=-1) != 0))
    weights = (counted & has_drivers & (rows > FEWEST_ROWS)).astype(features.dtype)
    sizes = root(mean_of(jax.lax.collapse(targets, 0, 2) ** 2, counted.reshape(-1, 1)))
    # The longer a series, the more of its residuals are slow errors that repeat each other.
    independent = weights.sum() * jnp.minimum(1000 / jnp.maximum(weights.sum(), 1), 1) ** 0.3 / 2
    groups = _groups(places, units, series.events.shape[-1])

    def fit_link(link: tuple[Array, Array]) -> Array:
        standard = link[0] * divide(1, link[1])
        fits = fit_ridge(features, standard, weights, groups, independent, PENALTY_UPDATES)
        return link[1] * fits

    return jax.lax.map(fit_link, (jnp.moveaxis(targets, -1, 0), sizes))


def response(
    coefficients: Coefficients, series: Series, altered: Series | None = None
) -> Float[Array, "time links"]:
    """On the links' scales. A row that was learned from gets the fit that left out its block.

    With `altered`, it is what those covariates would give in place of the series' own.
    """
    places, events = series.known.shape[-1], series.events.shape[-1]
    units = coefficients.shape[-1] - len(_groups(places, 0, events))
    features, inputs_read = _features(series, units, UNITS)
    centre = mean_of(features, series.is_learned[:, None])
    if altered is not None:
        features, _ = _features(altered, units, UNITS, inputs_read)
    each_fit = jnp.einsum("tf,lkf->tkl", features - centre[None], coefficients)
    rows = jnp.arange(len(features))
    folds = jnp.where(rows < series.rows, rows // _block_rows(series.rows) % FOLDS, FOLDS)
    level = mean_of(linked(series.scale, series.target), series.is_learned[:, None])
    return each_fit[rows, folds] + level[None]


def linked(scale: Scale, x: Float[Array, "*shape"]) -> Float[Array, "*shape links"]:
    """Both links have a slope of 1 at the series' mean."""
    rate = scale.size / (1 + LOG_OFFSET)
    logged = divide(jnp.log1p(jnp.maximum(x * rate, -0.99)), rate)
    return jnp.stack([x, jnp.where(scale.is_positive, logged, 0)], axis=-1)


def unlinked(scale: Scale, z: Float[Array, "*shape links"]) -> Float[Array, "*shape links"]:
    rate = scale.size / (1 + LOG_OFFSET)
    return z.at[..., 1].set(divide(jnp.expm1(jnp.minimum(z[..., 1] * rate, 5)), rate))


def _block_rows(rows: Array) -> Array:
    return jnp.maximum(-(-rows // BLOCKS), SHORTEST_BLOCK)


def _features(
    series: Series, units: int, live_units: Any, inputs_read: Array | None = None
) -> tuple[Float[Array, "time features"], Array]:
    """In the order of `_groups`. It also gives which inputs each unit reads."""
    x, dtype = series.known, series.known.dtype
    means = jax.lax.collapse(running_means(x)[..., :3], 1)
    first, second = (
        _harmonics(series, *each) for each in zip(series.seasons, HARMONICS, strict=True)
    )
    shaped = x[:, :SHAPING_COLUMNS, None] * first[:, None, : 2 * SHAPED_HARMONICS]

    inputs = jnp.concatenate([x, means, first[:, :4], second[:, :2]], axis=1)
    gains, draws, odds, biases = (jnp.asarray(a, dtype) for a in _random_layer(x.shape[1], units))
    if inputs_read is None:
        is_early = jnp.arange(len(x))[:, None] < series.rows
        odds *= jnp.any((inputs != 0) & is_early, axis=0)
        inputs_read = draws < (INPUTS_A_UNIT * divide(odds, odds.sum()))[:, None]
    bent = jax.nn.relu(inputs @ jnp.where(inputs_read, gains, 0) + biases[None])
    bent = jnp.where(jnp.arange(units)[None] < live_units, bent, 0)
    linear = [x, lagged(x, 1), means, jnp.abs(x), first, second, jax.lax.collapse(shaped, 1)]
    return jnp.concatenate([*linear, bent, series.events], axis=1), inputs_read


def _groups(places: int, units: int, events: int) -> np.ndarray:
    """The features that share a penalty. Each event has its own, as their effects differ widely."""
    columns, shaping = np.arange(places), np.arange(min(places, SHAPING_COLUMNS))
    blocks = [
        columns,
        np.append(columns, columns.repeat(3)),
        columns,
        np.repeat([0, 1], 2 * np.array(HARMONICS)),
        shaping.repeat(2 * SHAPED_HARMONICS),
        np.zeros(units, int),
        np.arange(events),
    ]
    stride = max(places, events, 2)
    return np.concatenate([block + i * stride for i, block in enumerate(blocks)])


def _harmonics(series: Series, season: Array, count: int) -> Float[Array, "time waves"]:
    """A sine and a cosine for each, or zeros unless the series has shown the season twice."""
    dtype, period = series.target.dtype, jnp.maximum(season, 2)
    numbers = np.arange(1, count + 1, dtype=dtype)[None]
    times = (series.clock + jnp.arange(len(series.target))).astype(dtype)
    angles = 2 * np.pi * numbers * (times % period / period)[:, None]
    exists = (2 * numbers <= season) & (series.rows > 2 * season)
    waves = jnp.stack([jnp.sin(angles), jnp.cos(angles)], axis=-1)
    return jax.lax.collapse(jnp.where(exists[..., None], waves, 0), 1)


@functools.cache
def _random_layer(places: int, units: int) -> tuple[np.ndarray, ...]:
    """Cut from one fixed draw, so that an empty place or a spare unit changes nothing."""
    # NumPy promises that this generator's stream will never change.
    rng, size = np.random.RandomState(0), (4 * MOST_PLACES + 6, UNITS)
    gains, draws, biases = (
        rng.normal(size=size) / INPUTS_A_UNIT**0.5,
        rng.rand(*size),
        rng.normal(size=UNITS),
    )
    inputs = np.r_[:places, MOST_PLACES : MOST_PLACES + 3 * places, 4 * MOST_PLACES : size[0]]
    odds = np.repeat(list(ODDS.values()), [places, 3 * places, 6])
    return gains[inputs, :units], draws[inputs, :units], odds, biases[:units]
