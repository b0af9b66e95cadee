"""Choose the few columns that bear on the one-step errors, so that many useless ones do no harm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from wavets.networks.covariates.window import (
    divide,
    filled,
    lagged,
    mean_of,
    root,
    running_means,
)

# The first few columns go in untested, and from this many up a column must stand out from them all.
UNTESTED_COLUMNS, FULLY_TESTED_COLUMNS = 4, 16
# Added to the largest squared z-score that chance gives, which lets about one table in ten through.
MARGIN = 3.0
# A value this many standard deviations out is left out of the test.
WILD_DEVIATIONS = 5.0
# A column that scores less than this says nothing new: it is constant, or copies a chosen one.
LEAST_SCORE = 0.05


class Chosen(NamedTuple):
    """Places for columns, the strongest first."""

    columns: Int[Array, " places"]
    is_filled: Bool[Array, " places"]

    def of(self, values: Float[Array, "... columns"]) -> Float[Array, "... places"]:
        """Those columns, with zeros in the empty places."""
        chosen = values[..., self.columns]
        return jnp.where(jnp.broadcast_to(self.is_filled, chosen.shape), chosen, 0)


def choose(
    values: Float[Array, "series time columns"],
    errors: Float[Array, "series time"],
    weights: Float[Array, "series time"],
    places: int,
    is_known: bool,
) -> tuple[Chosen, Float[Array, "series time"]]:
    """Orthogonal matching pursuit. It also gives the errors that the chosen columns leave.

    Args:
        values: the columns, NaN where missing.
        errors: of the forecast from each row, times its weight.
        weights: one over each error's expected size, or 0 to leave it out.
        places: the most columns to choose.
        is_known: whether a column's value at the row to forecast is known.
    """
    if not places:
        return Chosen(jnp.zeros(0, jnp.int32), jnp.zeros(0, bool)), errors
    views = jax.vmap(_views, (0, 0, None))(values, weights > 0, is_known) * weights[..., None, None]
    views = jax.lax.collapse(views, 0, 2)
    views *= divide(1, root((views**2).sum(axis=0)))[None]
    moved = jnp.any(views != 0, axis=(0, 2)).sum().astype(views.dtype)
    strictness = jnp.clip(
        (moved - UNTESTED_COLUMNS) / (FULLY_TESTED_COLUMNS - UNTESTED_COLUMNS), 0, 1
    )
    by_chance = 2 * jnp.log(jnp.maximum(moved, 1) * views.shape[-1]) + MARGIN
    threshold = jnp.maximum(strictness * by_chance, LEAST_SCORE)

    def pick(state: tuple[Array, Array], _: None) -> tuple[tuple, Chosen]:
        left, is_spent = state
        noise = mean_of(left**2, weights.ravel() > 0)
        scores = divide((jnp.einsum("rcv,r->cv", views, left) ** 2).max(axis=1), noise)
        scores = jnp.where(is_spent, 0, scores)
        best = jnp.argmax(scores).astype(jnp.int32)
        own, passes = views[:, best], scores[best] >= threshold
        is_copy = jnp.abs(jnp.einsum("rc,r->c", views[..., 0], own[:, 0])) > 0.999
        gram = own.T @ own + 1e-3 * jnp.eye(own.shape[1], dtype=own.dtype)
        left -= jnp.where(passes, own @ jnp.linalg.solve(gram, own.T @ left), 0)
        return (left, (is_spent | is_copy).at[best].set(True)), Chosen(best, passes)

    first = (errors.ravel(), jnp.zeros(views.shape[1], bool))
    (left, _), chosen = jax.lax.scan(pick, first, length=places)
    return chosen, left.reshape(errors.shape)


def _views(
    values: Float[Array, "time columns"], counted: Bool[Array, " time"], is_known: bool
) -> Float[Array, "time columns views"]:
    """Ways in which each column's movement up to a row may foretell the next row's error."""
    is_given = ~jnp.isnan(values)
    x = jnp.where(is_given, values, 0)
    # Measured from one of its own values, a column that never moves is exactly zero.
    x = x - jnp.take_along_axis(x, jnp.argmax(is_given, axis=0)[None], axis=0)
    x -= mean_of(x, is_given & counted[:, None])[None]
    # A few values that carry nearly all of a busy column's variance are sentinels. A list of events
    # looks alike, but stands still between them.
    moves = mean_of((x != lagged(x, 1)).astype(x.dtype), is_given & counted[:, None])
    is_wild = jnp.abs(x) > WILD_DEVIATIONS * root(mean_of(x**2, is_given & counted[:, None]))[None]
    is_given &= ~(is_wild & (moves > 0.5)[None])
    x -= mean_of(x, is_given & counted[:, None])[None]
    x = filled(x * divide(1, mean_of(jnp.abs(x), is_given & counted[:, None]))[None], is_given, 1)
    changes, (quick, slow, slower, _) = x - lagged(x, 1), jnp.moveaxis(running_means(x), -1, 0)
    views = [lagged(changes, rows) for rows in range(4)] + [x - quick, quick - slow, slow - slower]
    if is_known:
        coming, size = jnp.roll(x, -1, axis=0), running_means(jnp.abs(x))[..., 1]
        views = [coming - x, coming - slow, jnp.abs(coming) - size, *views]
    return jnp.stack(views, axis=-1)
