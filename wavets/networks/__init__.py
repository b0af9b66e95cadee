"""Whole networks: a front end, a stack of cells and a head."""

from wavets.networks.forecast_head import Forecast, ForecastHead
from wavets.networks.front_end import FrontEnd
from wavets.networks.network import Network, Output, State, Training

__all__ = ["Forecast", "ForecastHead", "FrontEnd", "Network", "Output", "State", "Training"]
