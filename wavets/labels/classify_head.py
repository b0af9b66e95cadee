"""Class probabilities at every step."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.cells import Trace
from wavets.core.sequences import Sequences
from wavets.labels.head import LabelHead
from wavets.networks.front_end import View
from wavets.networks.layers import Training, project
from wavets.networks.records import Summary, measurements

# A rule for leaving a regime can be a sharp threshold, which needs large weights soon.
TRIGGER_GAIN = 8.0
STAY_LOGIT = 4.0


class Classes(NamedTuple):
    log_probabilities: Float[Array, "*batch classes"]
    next_values: Float[Array, "*batch features"]  # of `measurements`, for an auxiliary loss


class Beliefs(NamedTuple):
    summary: Summary | None
    regime: Float[Array, "batch classes"] | None


class ClassHead(LabelHead):
    """
    Attributes:
        transitions: treat the classes as regimes. The network then scores each move between
            them at each step, and a forward filter sums over the paths.
    """

    classes: int = 2
    transitions: bool = False

    @nn.compact
    def __call__(
        self,
        state: Beliefs | None,
        trace: Trace,
        view: View,
        batch: Sequences,
        training: Training | None,
    ) -> tuple[Beliefs, Classes]:
        summary, regime = state or (None, None)
        summary, features = self.decode(summary, trace, batch, training)
        logits = project("classes", features, self.classes)
        if self.transitions:
            shape = (self.classes, self.classes)
            values, _ = measurements(batch)
            moves = project("moves", features, *shape)
            moves += TRIGGER_GAIN * project("triggers", values, *shape)
            moves += STAY_LOGIT * jnp.eye(self.classes, dtype=moves.dtype)[None, None]
            regime, beliefs = _filter(regime, moves, batch.valid)
            logits += beliefs
        prediction = Classes(nn.log_softmax(logits), self.next_values(trace, batch))
        return Beliefs(summary, regime), prediction


def _filter(
    belief: Float[Array, "batch classes"] | None,
    moves: Float[Array, "batch time classes classes"],
    valid: Bool[Array, "batch time"],
) -> tuple[Float[Array, "batch classes"], Float[Array, "batch time classes"]]:
    """Log-probabilities of each regime, given the score of each move from one to another."""

    def update(belief: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, is_valid = now
        moved = nn.log_softmax(nn.logsumexp(belief[..., None] + scores, axis=1))
        return jnp.where(is_valid[:, None], moved, belief), moved

    belief = jnp.zeros_like(moves[:, 0, 0]) if belief is None else belief
    belief, beliefs = jax.lax.scan(update, belief, (moves.swapaxes(0, 1), valid.T))
    return belief, beliefs.swapaxes(0, 1)
