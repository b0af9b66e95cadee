"""From a rate of false alarms to the detector's settings."""

from typing import Any

import numpy as np

from wavets.detect.anomalies.detector import WIDTHS, Settings
from wavets.evaluation.alarms import RateCurve, false_alarm_rate
from wavets.tables.schema import Schema

LEVELS = np.array([f"a{level}" for level in range(len(WIDTHS))])
# The alarms in 1,000 rows at each threshold, on the simulated steady process that raises most, but
# for Student's t, whose outliers are anomalies. `wavets reproduce --paper=anomalies` measures them.
# These are with the weights of version 1. The second's are up to a quarter lower.
RATES = {1: 8.2, 2: 4.5, 3: 2.3, 4: 1.5, 5: 0.54, 6: 0.33, 8: 0.12, 12: 0.08}
# Further out the rate is taken to fall with the square of the threshold.
DECAY = 2.0
CURVE = RateCurve(np.log(list(RATES)), np.array(list(RATES.values())) / 1000, DECAY)


def threshold_for(rate: float) -> float:
    """The score above which steady series get at most `rate` alarms a row."""
    return float(np.exp(CURVE.threshold_for(rate)))


def settings_for(schema: Schema, false_alarms: Any, per: Any) -> Settings:
    """A series' signals share its false alarms."""
    rate = false_alarm_rate(false_alarms, per) / len(schema.targets)
    threshold: Any = np.float32(threshold_for(rate))
    reads_values: Any = np.bool_(not (schema.known or schema.in_context))
    return Settings(threshold, reads_values)
