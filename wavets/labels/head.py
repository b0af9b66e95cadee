"""The layers that every head for labels has."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells import Trace
from wavets.core.sequences import Sequences
from wavets.networks.layers import Decoder, Training, project
from wavets.networks.records import FeatureEmbedding, Summary, measurements, summarize


class LabelHead(nn.Module):
    """A head predicts at every step. A whole series gets the prediction of its last step.

    Attributes:
        summaries: let the decoder also read running statistics of every feature.
        embedding: if not 0, the units of a layer for each feature between those and the decoder.
    """

    decoder: Decoder = Decoder()
    summaries: bool = False
    embedding: int = 0

    @nn.nowrap
    def decode(
        self, summary: Summary | None, trace: Trace, batch: Sequences, training: Training | None
    ) -> tuple[Summary | None, Float[Array, "batch time features"]]:
        """The running statistics after the batch, and the features to predict a label from."""
        values, measured = measurements(batch)
        statistics = values[..., :0]
        if self.summaries:
            summary, statistics = summarize(summary, jnp.arcsinh(values), measured)
        if self.embedding and statistics.shape[-1]:
            statistics = FeatureEmbedding(self.embedding, name="embedding")(statistics)
        return summary, self.decoder(trace.outputs, statistics, batch, training)

    @nn.nowrap
    def next_values(self, trace: Trace, batch: Sequences) -> Float[Array, "batch time measured"]:
        """A guess at each dense and sparse feature's next value, for the auxiliary loss."""
        return project("next_values", trace.outputs, batch.dense.shape[-1] + batch.sparse.shape[-1])
