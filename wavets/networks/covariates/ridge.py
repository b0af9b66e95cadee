"""A robust ridge regression, with a penalty for each group of features that the evidence sets."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from wavets.networks.covariates.window import divide, root

# A residual beyond this many mean residuals counts only linearly (Huber, 1964), in the first pass
# and in the second. The first is lenient, since a rare large effect looks like an outlier at first.
HUBER = (20.0, 1.0)
# Penalties start here, and stay in this range for each independent row. Below it, float32 could not
# invert features that nearly copy one another.
FIRST_PENALTY, PENALTIES = 10.0, (2e-4, 1e6)


def fit_ridge(
    features: Float[Array, "folds rows features"],
    targets: Float[Array, "folds rows"],
    weights: Float[Array, "folds rows"],
    groups: Int[np.ndarray, " features"],
    count: Float[Array, ""],
    updates: int,
    recency: Float[Array, " folds"] | None = None,
) -> Float[Array, "fits features"]:
    """The coefficients without each fold in turn, and last those from all the rows.

    A group's penalty follows MacKay's (1992) update, so that a useless group drops out:

        penalty = noise * (the group's share of the degrees of freedom) / (its squared coefficients)

    Args:
        features: of about unit size.
        targets: likewise.
        weights: of the rows; 0 leaves one out.
        groups: the number of each feature's group.
        count: how many independent rows they are worth.
        updates: of the penalties.
        recency: weights of the folds for a second fit, which is averaged with the first. Effects
            that drift want a short memory, and rare ones a long one.
    """
    dtype = features.dtype
    same_group = (groups[:, None] == groups[None]).astype(dtype)
    identity, count = jnp.eye(len(groups), dtype=dtype), jnp.maximum(count, 1)
    used_rows = jnp.maximum((weights > 0).sum(), 1).astype(dtype)

    def solve(gram: Array, penalties: Array, right: Array) -> Array:
        return cho_solve(cho_factor(gram + jnp.diag(penalties), lower=True), right)

    def reweigh(last: tuple, huber: Array) -> tuple[tuple, None]:
        misses = jnp.abs(last[0]) * root(weights)
        limit = huber * misses.sum() / used_rows
        robust = weights * jnp.where(misses > limit, divide(limit, misses), 1)
        robust *= divide(count, weights.sum())
        weighted = features * robust[..., None]
        grams = jnp.einsum("krf,krg->kfg", weighted, features)
        moments = jnp.einsum("krf,kr->kf", weighted, targets)
        gram, moment, total = grams.sum(axis=0), moments.sum(axis=0), jnp.sum(robust * targets**2)

        def update(penalties: Array, _: None) -> tuple[Array, None]:
            inverse = solve(gram, penalties, identity)
            fitted = inverse @ moment
            freedom = 1 - penalties * jnp.diag(inverse)
            left = jnp.maximum(total - fitted @ (moment + penalties * fitted), 1e-5 * total)
            noise = left / jnp.maximum(count - freedom.sum(), 1)
            penalties = noise * (same_group @ freedom) / (same_group @ fitted**2 + 1e-10)
            return jnp.clip(penalties, PENALTIES[0] * count, PENALTIES[1] * count), None

        first = jnp.full(len(groups), jnp.maximum(FIRST_PENALTY, PENALTIES[0] * count), dtype)
        penalties, _ = jax.lax.scan(update, first, length=updates)
        residuals = targets - features @ solve(gram, penalties, moment)
        return (residuals, grams, moments, penalties), None

    folds, size = len(features), len(groups)
    shapes = ((folds, size, size), (folds, size), (size,))
    start: tuple = (targets, *(jnp.zeros(shape, dtype) for shape in shapes))
    (_, grams, moments, penalties), _ = jax.lax.scan(reweigh, start, jnp.array(HUBER, dtype))

    def without_each_fold(shares: Array) -> Array:
        weighted = (shares[:, None, None] * grams, shares[:, None] * moments)
        sums = (x.sum(axis=0, keepdims=True) - jnp.concatenate([x, 0 * x[:1]]) for x in weighted)
        return jax.vmap(lambda gram, moment: solve(gram, penalties, moment))(*sums)

    evenly = jnp.ones((1, folds), dtype)
    shares = evenly if recency is None else jnp.concatenate([evenly, recency[None]])
    return jax.vmap(without_each_fold)(shares).mean(axis=0)
