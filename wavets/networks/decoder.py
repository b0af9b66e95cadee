"""What stands between the recurrent output and a head (Stec et al., 2018, sections 3.4, 3.5)."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.tlstm import Decay
from wavets.networks.dropout import Training, drop_units
from wavets.sequences import Sequences


class Decoder(nn.Module):
    """Decays the output by the static deltas, joins the static features on, and applies an MLP.

    Dropout acts on the layers of the MLP, or on the recurrent output if there are none.
    """

    widths: tuple[int, ...] = ()
    static_units: int = 64

    @nn.compact
    def __call__(
        self,
        outputs: Float[Array, "batch time units"],
        extra: Float[Array, "batch time extra"],
        batch: Sequences,
        training: Training | None,
    ) -> Float[Array, "batch time features"]:
        if batch.static_delta.shape[-1]:
            waits = jnp.where(batch.valid[..., None], batch.static_delta, 0)
            outputs = Decay(name="static_decay")(outputs, waits)
        parts = [outputs if self.widths else drop_units(outputs, training, 0), extra]
        if batch.static_dense.shape[-1]:
            embedded = nn.Dense(self.static_units, name="static")(jnp.arcsinh(batch.static_dense))
            parts.append(jnp.repeat(nn.tanh(embedded)[:, None], outputs.shape[1], axis=1))
        features = jnp.concatenate(parts, axis=-1)
        for depth, width in enumerate(self.widths):
            hidden = nn.relu(nn.Dense(width, name=f"hidden_{depth}")(features))
            features = drop_units(hidden, training, depth)
        return features


def project(name: str, x: Array, *shape: int) -> Array:
    """A linear layer of the calling module. It starts at zero, so it adds nothing until trained."""
    return nn.DenseGeneral(shape, kernel_init=nn.initializers.zeros, name=name)(x)


def slowed(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Adam moves every weight at one pace, so a layer with many inputs needs smaller ones."""
    return x / x.shape[-1] ** 0.5
