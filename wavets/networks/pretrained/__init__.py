"""The network that is pretrained on simulated series, and forecasts any series at once."""

from wavets.networks.pretrained.head import MEDIAN, NORMAL_SCORES, QUANTILES, interval_width
from wavets.networks.pretrained.network import (
    NO_FLOOR,
    Architecture,
    Encoding,
    PretrainedNetwork,
    PretrainedState,
    QuantileForecast,
)

__all__ = [
    "MEDIAN",
    "NORMAL_SCORES",
    "NO_FLOOR",
    "QUANTILES",
    "Architecture",
    "Encoding",
    "PretrainedNetwork",
    "PretrainedState",
    "QuantileForecast",
    "interval_width",
]
