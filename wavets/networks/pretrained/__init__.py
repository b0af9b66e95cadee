"""The network that is pretrained on simulated series, and forecasts any series at once."""

from wavets.networks.pretrained.contract import Architecture, QuantileNetwork
from wavets.networks.pretrained.network import PretrainedNetwork
from wavets.networks.pretrained.quantiles import (
    MEDIAN,
    NO_FLOOR,
    NORMAL_SCORES,
    QUANTILES,
    QuantileForecast,
    interval_width,
)

__all__ = [
    "MEDIAN",
    "NORMAL_SCORES",
    "NO_FLOOR",
    "QUANTILES",
    "Architecture",
    "PretrainedNetwork",
    "QuantileForecast",
    "QuantileNetwork",
    "interval_width",
]
