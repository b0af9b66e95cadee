"""Recurrent cells, and the one scan that runs them."""

from wavets.cells.base import Cell, Step
from wavets.cells.gru import GRU
from wavets.cells.lstm import LSTM
from wavets.cells.scan import Trace, scan
from wavets.cells.wrnn import WRNN, MultiWRNN

# Saved models refer to cells by these names.
CELLS: dict[str, type[Cell]] = {
    "gru": GRU,
    "lstm": LSTM,
    "wrnn": WRNN,
    "wrnn_multi": MultiWRNN,
}

__all__ = ["CELLS", "GRU", "LSTM", "WRNN", "Cell", "MultiWRNN", "Step", "Trace", "scan"]
