"""The names by which configs and saved models refer to cells."""

import re
from typing import TypeVar

from wavets.cells.base import Cell
from wavets.cells.clockwork import Clockwork
from wavets.cells.gru import GRU
from wavets.cells.hmlstm import HMLSTM
from wavets.cells.linear import LinearCell
from wavets.cells.lru import LRU
from wavets.cells.lstm import LSTM
from wavets.cells.mingru import MinGRU
from wavets.cells.stlstm import STLSTM
from wavets.cells.tlstm import TLSTM
from wavets.cells.windowed import Window
from wavets.cells.wrnn import WRNN, MultiWRNN
from wavets.errors import WavetsError, listing

CELLS: dict[str, type[Cell]] = {
    "clockwork": Clockwork,
    "gru": GRU,
    "hmlstm": HMLSTM,
    "lru": LRU,
    "lstm": LSTM,
    "mingru": MinGRU,
    "stlstm": STLSTM,
    "tlstm": TLSTM,
    "window": Window,
    "wrnn": WRNN,
    "wrnn_multi": MultiWRNN,
}
BUILT_IN = frozenset(CELLS)
# What `Cell.reads` may list. `present` comes with `sparse`, and `dense` always.
READABLE = ("dense", "coefficients", "sparse", "present", "delta")

OwnCell = TypeVar("OwnCell", bound=Cell)


def register(name: str, cell: type[OwnCell]) -> type[OwnCell]:
    """Make a cell of your own a choice for `config.model.cell`, for the rest of the process.

    A saved model holds the name and no code, so register the cell again before you load one.

    Args:
        name: of letters, digits, `_`, `-` and `.`. Used again, it takes the new class, as when a
            notebook runs a definition again. The names of wavets' own cells are refused.
        cell: a subclass of `Cell`. Its fields become keys of `config.model` in new configs.

    Returns:
        The class.

    Raises:
        WavetsError: if the name or the class cannot be used.

    Examples:
        >>> class Leaky(wavets.cells.GRU):
        ...     leak: float = 0.5
        ...
        ...     def __call__(self, h, inputs):
        ...         return super().__call__(self.leak * h, inputs)
        >>> _ = wavets.cells.register("leaky", Leaky)
        >>> config = wavets.get_config("gru")
        >>> config.model.cell, config.model.leak = "leaky", 0.9
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise WavetsError(f"A cell's name is a word such as 'elman', not {name!r}.")
    if name in BUILT_IN:
        raise WavetsError(
            f"{name!r} is one of wavets' own cells, on which saved models rely. Use another name."
        )
    _check_class(cell)
    CELLS[name] = cell
    return cell


def _check_class(cell: object) -> None:
    if isinstance(cell, Cell):
        raise WavetsError(
            f"Register the class {type(cell).__name__}, not an instance. A config sets its fields."
        )
    if not (isinstance(cell, type) and issubclass(cell, Cell)):
        raise WavetsError(f"A cell is a subclass of wavets.cells.Cell, and {cell!r} is not.")
    base, step = (LinearCell, "over") if issubclass(cell, LinearCell) else (Cell, "__call__")
    for method in ("initialize_carry", step):
        if getattr(cell, method) is getattr(base, method):
            raise WavetsError(f"The cell {cell.__name__} must define {method}.")
    if not isinstance(cell.reads, tuple | list) or not set(cell.reads) <= set(READABLE):
        raise WavetsError(
            f"{cell.__name__}.reads must be a tuple of {listing(READABLE)}, not {cell.reads!r}."
        )
