"""A linear process that changes for good once it crosses a plane (Cai, 2016, section 2)."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from wavets.errors import WavetsError

NOISE, THRESHOLD, NORM, RANK = 0.2, 0.5, 0.9, 2


class Process(NamedTuple):
    values: Float[np.ndarray, "series length dimensions"]
    changed: Bool[np.ndarray, "series length"]  # whether any step so far has crossed
    before: Float[np.ndarray, "dimensions dimensions"]
    after: Float[np.ndarray, "dimensions dimensions"]
    direction: Float[np.ndarray, " dimensions"]

    def expected_values(self) -> Float[np.ndarray, "series length dimensions"]:
        """The oracle's forecast of the step after each: it knows the matrices and the regime."""
        return np.where(
            self.changed[..., None], self.values @ self.after.T, self.values @ self.before.T
        )

    def chance_of_change(self) -> Float[np.ndarray, "series length"]:
        """The oracle's probability that the step after each is in the second regime."""
        from scipy.stats import norm

        deviation = NOISE * np.linalg.norm(self.direction)
        return np.where(
            self.changed, 1, norm.sf(THRESHOLD, self.expected_values() @ self.direction, deviation)
        )


def generate(
    series: int = 200, length: int = 175, dimensions: int = 10, changes: bool = True, seed: int = 0
) -> Process:
    """Cai's process: `P[t+1] = A P[t] + noise`, with B in place of A after the change.

    The change comes when the product of `P` and a random direction first exceeds 0.5.

    Args:
        series: how many to draw.
        length: the steps in each.
        dimensions: of `P`.
        changes: if false, B is A.
        seed: decides the matrices and the noise.

    Returns:
        The values, the regime at each step, and what an oracle would know.

    Raises:
        WavetsError: if there is no series or step, or under 2 dimensions.

    Examples:
        >>> wavets.datasets.switching.generate(series=2, length=50).values.shape
        (2, 50, 10)
    """
    if min(series, length) < 1 or dimensions < RANK:
        raise WavetsError(
            f"The switching process needs a series, a step and {RANK} dimensions at least."
        )
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((2, dimensions, RANK))
    matrices = columns @ rng.standard_normal((2, RANK, dimensions))
    before, after = NORM * matrices / np.linalg.norm(matrices, 2, axis=(1, 2), keepdims=True)
    after = after if changes else before
    direction = rng.standard_normal(dimensions) / np.sqrt(dimensions)
    state = rng.standard_normal((series, dimensions)) / np.sqrt(dimensions)
    values, changed = np.zeros((series, length, dimensions)), np.zeros((series, length), bool)
    for t in range(length):
        values[:, t], changed[:, t] = state, changed[:, t - 1] | (state @ direction > THRESHOLD)
        state = np.where(changed[:, t, None], state @ after.T, state @ before.T)
        state = state + NOISE * rng.standard_normal(state.shape)
    return Process(values, changed, before, after, direction)


def balanced_seed(draw: int, low: float = 0.15, high: float = 0.35) -> int:
    """The seed of the `draw`-th process, from 0, that spends 15 to 35% of its steps unchanged.

    That share runs from 13% to 98% with the seed. Cai's was 21%.
    """
    shares = (1 - generate(seed=seed).changed.mean() for seed in itertools.count())
    seeds = (seed for seed, share in enumerate(shares) if low <= share <= high)
    return next(itertools.islice(seeds, draw, None))


def load(
    series: int = 200,
    length: int = 175,
    dimensions: int = 10,
    changes: bool = True,
    missing: float = 0.0,
    draw: int = 0,
) -> pd.DataFrame:
    """A balanced draw as a frame: `x0`, `x1`, ... and the `label`, `before` or `changed`.

    `missing` is the share of values that are blanked at random.
    """
    if not 0 <= missing < 1 or draw < 0:
        raise WavetsError(
            f"missing must be in [0, 1) and draw 0 or more, not {missing} and {draw}."
        )
    process = generate(series, length, dimensions, changes, balanced_seed(draw))
    values = process.values.reshape(-1, dimensions)
    values = np.where(np.random.default_rng(draw).random(values.shape) < missing, np.nan, values)
    ids, steps = np.indices((series, length)).reshape(2, -1)
    signals = {f"x{i}": column for i, column in enumerate(values.T)}
    label = np.where(process.changed.ravel(), "changed", "before")
    return pd.DataFrame({"unique_id": ids, "ds": steps} | signals | {"label": label})
