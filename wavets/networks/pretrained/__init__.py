"""The network that is pretrained on simulated series, and forecasts any series at once."""

from wavets.networks.pretrained.front_end import Piece
from wavets.networks.pretrained.head import MEDIAN, QUANTILES, Outlook
from wavets.networks.pretrained.network import Design, Memory, Pretrained, Reading

__all__ = ["MEDIAN", "QUANTILES", "Design", "Memory", "Outlook", "Piece", "Pretrained", "Reading"]
