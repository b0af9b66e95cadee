"""Class probabilities at every step. A whole series gets those of its last step."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.cells import Trace
from wavets.networks.decoder import Decoder, project
from wavets.networks.dropout import Training
from wavets.networks.front_end import View
from wavets.networks.summaries import Summary, measurements, summarize
from wavets.sequences import Sequences

# A rule for leaving a regime can be a sharp threshold, which needs large weights soon.
TRIGGER_GAIN = 8.0
STAY_LOGIT = 4.0


class Classes(NamedTuple):
    log_probabilities: Float[Array, "*batch classes"]
    next_values: Float[Array, "*batch features"]  # of `measurements`, for an auxiliary loss


class Beliefs(NamedTuple):
    summary: Summary | None
    regime: Float[Array, "batch classes"] | None


class ClassHead(nn.Module):
    """
    Attributes:
        summaries: let the decoder also read running statistics of every feature.
        transitions: treat the classes as regimes. The network then scores each move between
            them at each step, and a forward filter sums over the paths.
    """

    decoder: Decoder = Decoder()
    classes: int = 2
    summaries: bool = False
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
        values, measured = measurements(batch)
        extra = values[..., :0]
        if self.summaries:
            summary, extra = summarize(summary, jnp.arcsinh(values), measured)
        features = self.decoder(trace.outputs, extra, batch, training)
        logits = project("classes", features, self.classes)
        if self.transitions:
            shape = (self.classes, self.classes)
            moves = project("moves", features, *shape) + TRIGGER_GAIN * project(
                "triggers", values, *shape
            )
            moves += STAY_LOGIT * jnp.eye(self.classes, dtype=moves.dtype)[None, None]
            regime, beliefs = _filter(regime, moves, batch.valid)
            logits += beliefs
        next_values = project("next_values", trace.outputs, values.shape[-1])
        return Beliefs(summary, regime), Classes(nn.log_softmax(logits), next_values)


def _filter(
    belief: Float[Array, "batch classes"] | None,
    moves: Float[Array, "batch time classes classes"],
    valid: Bool[Array, "batch time"],
) -> tuple[Float[Array, "batch classes"], Float[Array, "batch time classes"]]:
    """Log-probabilities of each regime, given the score of each move from one to another."""

    def update(belief: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = nn.log_softmax(nn.logsumexp(belief[..., None] + now[0], axis=1))
        return jnp.where(now[1][:, None], moved, belief), moved

    belief = jnp.zeros_like(moves[:, 0, 0]) if belief is None else belief
    belief, beliefs = jax.lax.scan(update, belief, (moves.swapaxes(0, 1), valid.T))
    return belief, beliefs.swapaxes(0, 1)
