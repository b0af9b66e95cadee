"""Recurrent cells, and the one scan that runs them."""

from wavets.cells.base import Cell, Step
from wavets.cells.clockwork import Clockwork
from wavets.cells.gru import GRU
from wavets.cells.hmlstm import HMLSTM
from wavets.cells.lstm import LSTM
from wavets.cells.scan import Trace, scan
from wavets.cells.stlstm import STLSTM
from wavets.cells.tlstm import TLSTM
from wavets.cells.windowed import Restarted, Window
from wavets.cells.wrnn import WRNN, MultiWRNN

# Configs and saved models refer to cells by these names.
CELLS: dict[str, type[Cell]] = {
    "clockwork": Clockwork,
    "gru": GRU,
    "hmlstm": HMLSTM,
    "lstm": LSTM,
    "stlstm": STLSTM,
    "tlstm": TLSTM,
    "window": Window,
    "wrnn": WRNN,
    "wrnn_multi": MultiWRNN,
}

__all__ = [
    "CELLS",
    "GRU",
    "HMLSTM",
    "LSTM",
    "STLSTM",
    "TLSTM",
    "WRNN",
    "Cell",
    "Clockwork",
    "MultiWRNN",
    "Restarted",
    "Step",
    "Trace",
    "Window",
    "scan",
]
