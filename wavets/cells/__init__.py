"""Recurrent cells, and the one scan that runs them."""

from wavets.cells.base import Cell, Step
from wavets.cells.clockwork import Clockwork
from wavets.cells.flax_cell import FlaxCell
from wavets.cells.gru import GRU
from wavets.cells.hmlstm import HMLSTM
from wavets.cells.lru import LRU
from wavets.cells.lstm import LSTM
from wavets.cells.mingru import MinGRU
from wavets.cells.registry import CELLS, register
from wavets.cells.scan import Trace, scan
from wavets.cells.stlstm import STLSTM
from wavets.cells.tlstm import TLSTM
from wavets.cells.windowed import Restarted, Window
from wavets.cells.wrnn import WRNN, MultiWRNN

__all__ = [
    "CELLS",
    "GRU",
    "HMLSTM",
    "LRU",
    "LSTM",
    "STLSTM",
    "TLSTM",
    "WRNN",
    "Cell",
    "Clockwork",
    "FlaxCell",
    "MinGRU",
    "MultiWRNN",
    "Restarted",
    "Step",
    "Trace",
    "Window",
    "register",
    "scan",
]
