"""A classifier's outputs: the probability of each class."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64

from wavets.errors import WavetsError, listing
from wavets.networks import Output
from wavets.tables import frames
from wavets.tables.table import Table
from wavets.tasks.classify.head import Classes
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted
from wavets.tasks.labelled.readout import Readout

MOST_LISTED = 5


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
        self, model: Fitted, outputs: Float64[np.ndarray, " classes"], label: float
    ) -> tuple[str, dict[str, Any]]:
        classes, likeliest = model.schema.classes, np.argsort(-outputs)[:MOST_LISTED]
        facts: dict[str, Any] = {"true class": None if np.isnan(label) else classes[int(label)]}
        facts |= {f"probability of {classes[code]}": outputs[code] for code in likeliest}
        return f"Class {classes[likeliest[0]]} ({outputs.max():.0%})", facts

    def at_rows(
        self, model: Fitted, table: Table, rows: Rows
    ) -> Float64[np.ndarray, "rows classes"]:
        """They sum to 1 in float64, and not merely in the network's float32."""
        shares = super().at_rows(model, table, rows)
        return shares / shares.sum(axis=1, keepdims=True)


PROBABILITIES = Probabilities()
