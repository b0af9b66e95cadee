"""One output of a model of labels, as what influence explains."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Float64

from wavets.labels.readout import Readout
from wavets.tasks import driver
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.driver import Ensemble
from wavets.tasks.fitted import Fitted


@dataclasses.dataclass(frozen=True, kw_only=True)
class LabelAttribution(AttributionTarget):
    ensemble: Ensemble
    readout: Readout

    @classmethod
    def of(cls, model: Fitted, readout: Readout, target: Any) -> "LabelAttribution":
        """The output that `Model.influence` calls `target`."""
        output, description = readout.choose(model, target)
        return cls(
            output=output,
            description=description,
            is_stepwise=model.schema.labels_steps,
            ensemble=Ensemble(model.network, readout.pool),
            readout=readout,
        )

    def at_last_row(self, case: Case, width: int) -> Float[Array, " series"]:
        return self.at_latest_rows(case, width, 1)[:, 0]

    def at_latest_rows(self, case: Case, width: int, count: int) -> Float[Array, "series count"]:
        extent = driver.Extent(width, latest=count)
        outputs = driver.over_series(self.ensemble, case.params, case.corpus, case.lengths, extent)
        return outputs[:, case.output].reshape(-1, count)

    def kept_values(self, model: Fitted, rows: int) -> int:
        own = super().kept_values(model, rows)
        return own + rows * self.ensemble.network.values_a_step(signals=0)

    def in_user_units(
        self,
        model: Fitted,
        answers: Float64[np.ndarray, " answers"],
        origin: Float[np.ndarray, "#answers signals"],
    ) -> tuple[Float64[np.ndarray, " answers"], Float64[np.ndarray, " answers"]]:
        converted = self.readout.in_user_units(model, answers)
        return converted, self.readout.gain(model, converted)
