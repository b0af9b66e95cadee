"""Whole networks: a front end, a stack of cells and a head."""

from wavets.networks.contract import Network, Output
from wavets.networks.decoder import Decoder
from wavets.networks.dropout import Training
from wavets.networks.forecast_head import Forecast, ForecastHead
from wavets.networks.front_end import FrontEnd
from wavets.networks.recurrent import RecurrentNetwork, State
from wavets.networks.rollout import roll_forward

__all__ = [
    "Decoder",
    "Forecast",
    "ForecastHead",
    "FrontEnd",
    "Network",
    "Output",
    "RecurrentNetwork",
    "State",
    "Training",
    "roll_forward",
]
