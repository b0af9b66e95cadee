"""The network that is pretrained on simulated series, and forecasts any series at once."""

from wavets.networks.pretrained.head import MEDIAN, QUANTILES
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
    "NO_FLOOR",
    "QUANTILES",
    "Architecture",
    "Encoding",
    "PretrainedNetwork",
    "PretrainedState",
    "QuantileForecast",
]
