"""A regressor's one output, in the label's own unit."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64

from wavets.errors import require_choice
from wavets.labels.readout import Readout
from wavets.labels.regress_head import Estimate
from wavets.networks import Output
from wavets.tasks.fitted import Fitted

# The name of the label's Scaler, in `Fitted.calibrated` and in the model's file.
SCALE = "label_scale"


class Number(Readout):
    def pool(self, output: Output) -> Float[Array, "series steps 1"]:
        return output.prediction.value.mean(axis=0)

    def of_scores(self, scores: Float[Array, "series steps 1"]) -> Estimate:
        return Estimate(scores, scores[..., :0])

    def columns(self, model: Fitted) -> tuple[str]:
        return ("prediction",)

    def prediction(
        self, model: Fitted, outputs: Float64[np.ndarray, "cases 1"]
    ) -> Float64[np.ndarray, " cases"]:
        return outputs[:, 0]

    def choose(self, model: Fitted, target: Any) -> tuple[int, str]:
        label = str(model.schema.label)
        if target is not None:
            require_choice("target", target, (label, *self.columns(model)))
        return 0, f"the predicted {label}"

    def describe(
        self,
        model: Fitted,
        outputs: Float64[np.ndarray, "cases 1"],
        labels: Float64[np.ndarray, " cases"],
    ) -> tuple[list[str], pd.DataFrame, pd.DataFrame]:
        titles = [f"{value:.6g} predicted" for value in outputs[:, 0]]
        predicted = pd.DataFrame(outputs, columns=["prediction"])
        return titles, predicted, pd.DataFrame({"true value": labels})

    def in_user_units(self, model: Fitted, outputs: Any, xp: Any = np) -> Any:
        return model.calibrated[SCALE].invert(outputs, xp)

    def gain(self, model: Fitted, converted: np.ndarray) -> np.ndarray:
        return 1 / model.calibrated[SCALE].slope(converted)
