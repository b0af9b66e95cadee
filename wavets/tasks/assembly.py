"""From a config to a network."""

import dataclasses

import flax.linen as nn
from ml_collections import ConfigDict

from wavets.cells import CELLS, LSTM, Cell, Restarted
from wavets.config import cell_arguments
from wavets.networks import FrontEnd, RecurrentNetwork
from wavets.networks.cohort import CohortFrontEnd
from wavets.tables.schema import Schema


def build_network(
    config: ConfigDict, schema: Schema, head: nn.Module, apart: int = 0
) -> RecurrentNetwork:
    """The config's cell at the bottom, LSTMs above it, and a task's head on top.

    Args:
        config: resolved settings.
        schema: the columns that the network reads.
        head: what turns the top layer's output into predictions.
        apart: as in `RecurrentNetwork`.
    """
    model = config.model
    sparse = schema.features("sparse")
    on_change = tuple(sparse.index(name) for name in schema.features("changing"))
    is_innovation = model.form == "innovation"
    front_end = FrontEnd(
        model.level, is_innovation, model.wavelet, model.levels, model.lags, on_change
    )
    if schema.sparse_targets:
        places = tuple(map(schema.targets.index, schema.sparse_targets))
        front_end = CohortFrontEnd(**dataclasses.asdict(front_end), sparse_signals=places)
    cells = [
        build_cell(model) if depth == 0 else LSTM(model.units) for depth in range(model.layers)
    ]
    return RecurrentNetwork(front_end, tuple(cells), head, apart)


def build_cell(model: ConfigDict) -> Cell:
    """Each field of a cell takes the setting of the same name in `model`, or `config.model`."""
    kind = CELLS[model.cell]
    fields = [field.name for field in dataclasses.fields(kind)]
    cell = kind(**cell_arguments(kind, model))
    if model.memory and "memory" not in fields:
        return Restarted(cell=cell, memory=model.memory)
    return cell
