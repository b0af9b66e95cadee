"""Step labels from a stream, with each series' regime."""

from typing import Any

import numpy as np
from jaxtyping import Float

from wavets.labels.streaming import LabelStreamHandler
from wavets.tasks.streaming import Alarm


class RegimeStreamHandler(LabelStreamHandler):
    """Its alarm state is the class that has been likely of late, for how long, and the regime."""

    first_alarm = (-1, 0, -1)

    def watch(self, alarm: Alarm, outputs: Float[np.ndarray, " outputs"]) -> Alarm:
        return self.model.calibrated["alarm"].step(alarm, outputs)

    def regimes(self, alarms: dict[Any, Alarm]) -> dict[Any, Any]:
        classes = self.model.schema.classes
        return {id: classes[regime] if regime >= 0 else None for id, (*_, regime) in alarms.items()}
