"""How far to blend a second model into a first, as far as held-back data bears it out."""

import numpy as np
from jaxtyping import Bool, Float64


def validated_weight(
    losses: Float64[np.ndarray, "cases weights"],
    penalty: float = 0.0,
    significance: float = 0.0,
    is_allowed: Bool[np.ndarray, " weights"] | bool = True,
) -> float:
    """The weight with the best mean gain over none, or else 0.

    Args:
        losses: of independent cases, at evenly spaced weights from 0 to 1.
        penalty: each gain is lowered by this many of its standard errors.
        significance: only a gain above this many of its standard errors counts.
        is_allowed: rules out weights for other reasons.

    >>> validated_weight(np.array([[3.0, 1, 2], [3, 1, 4]]), significance=2)
    0.5
    """
    gains = losses[:, :1] - losses
    means = gains.mean(axis=0)
    errors = gains.std(axis=0) / np.sqrt(max(len(gains) - 1, 1))
    counts = is_allowed & (means > significance * errors)
    best = np.argmax(np.where(counts, means - penalty * errors, 0))
    return float(np.linspace(0, 1, len(means))[best])
