"""Whole networks: a front end, a stack of cells and a head."""

from wavets.networks.contract import Network, Output
from wavets.networks.front_end import FrontEnd
from wavets.networks.layers import Decoder, Training
from wavets.networks.recurrent import RecurrentNetwork, State

__all__ = [
    "Decoder",
    "FrontEnd",
    "Network",
    "Output",
    "RecurrentNetwork",
    "State",
    "Training",
]
