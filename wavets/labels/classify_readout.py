"""A classifier's outputs: the probability of each class."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64

from wavets.errors import WavetsError, listing
from wavets.labels.classify_head import Classes
from wavets.labels.readout import Readout
from wavets.networks import Output
from wavets.tables import frames
from wavets.tables.table import Table
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted


class Probabilities(Readout):
    def pool(self, output: Output) -> Float[Array, "series steps classes"]:
        return jnp.exp(output.prediction.log_probabilities).mean(axis=0)

    def of_scores(self, scores: Float[Array, "series steps classes"]) -> Classes:
        return Classes(jax.nn.log_softmax(scores), scores[..., :0])

    def columns(self, model: Fitted) -> tuple:
        return model.schema.classes

    def prediction(self, model: Fitted, outputs: Float64[np.ndarray, "cases classes"]) -> pd.Index:
        return pd.Index(model.schema.classes)[outputs.argmax(axis=1)]

    def choose(self, model: Fitted, target: Any) -> tuple[int, str]:
        classes = model.schema.classes
        code = len(classes) - 1
        if target is not None:
            code = int(frames.category_codes(pd.Series([target]), classes)[0])
        if code < 0:
            raise WavetsError(f"The model has no class {target!r}. It has {listing(classes)}.")
        return code, f"the probability of class {classes[code]}"

    def describe(
        self,
        model: Fitted,
        outputs: Float64[np.ndarray, "cases classes"],
        labels: Float64[np.ndarray, " cases"],
    ) -> tuple[list[str], pd.DataFrame, pd.DataFrame]:
        classes = model.schema.classes
        likeliest = zip(outputs.argmax(axis=1), outputs.max(axis=1), strict=True)
        titles = [f"Class {classes[code]} ({share:.0%})" for code, share in likeliest]
        predicted = pd.DataFrame(outputs, columns=[f"probability of {name}" for name in classes])
        truth = pd.Series(labels).map({code: str(name) for code, name in enumerate(classes)})
        return titles, predicted, truth.to_frame("true class")

    def at_rows(
        self, model: Fitted, table: Table, rows: Rows
    ) -> Float64[np.ndarray, "rows classes"]:
        """They sum to 1 in float64, and not merely in the network's float32."""
        shares = super().at_rows(model, table, rows)
        return shares / shares.sum(axis=1, keepdims=True)


PROBABILITIES = Probabilities()
