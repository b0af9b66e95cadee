"""From a config to a network."""

import dataclasses

import flax.linen as nn
import numpy as np
from jaxtyping import Bool, Int
from ml_collections import ConfigDict

from wavets.cells import CELLS, LSTM, Cell, Restarted
from wavets.config import cell_arguments
from wavets.networks import FrontEnd, RecurrentNetwork
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.training.batches import Spans


def settling_steps(config: ConfigDict) -> int:
    """The first steps of a window, which a network of limited memory reads but is not scored on."""
    return max(config.model.memory - 1, 0)


def needed_inputs(config: ConfigDict) -> tuple[str, ...]:
    """What the cell reads whatever the data. A linear one needs deltas only if times are uneven."""
    cell = CELLS[config.model.cell]
    return tuple(kind for kind in cell.reads if not (kind == "delta" and cell.is_linear))


def spans_with_truth(
    table: Table,
    has_truth: Bool[np.ndarray, " rows"],
    scored: Int[np.ndarray, " series"],
    limit: Int[np.ndarray, " series"],
    offset: int,
) -> Spans:
    """A span for each series that has a prediction to score, from its position `scored` on.

    A prediction is made `offset` rows before its truth, which must lie before the series' `limit`.
    """
    stop = limit - offset
    made_at = table.position - offset
    counts = has_truth & (made_at >= scored[table.series]) & (made_at < stop[table.series])
    series = np.unique(table.series[counts])
    fields = (series, np.zeros_like(series), scored[series], stop[series], limit[series])
    return Spans(*(field.astype(np.int32) for field in fields))


def build_network(
    config: ConfigDict, schema: Schema, head: nn.Module, apart: int = 0
) -> RecurrentNetwork:
    """The resolved config's cell at the bottom, any layers above it, and a task's head on top."""
    model = config.model
    sparse = schema.features("sparse")
    on_change = tuple(map(sparse.index, schema.features("changing")))
    rare = tuple(map(schema.targets.index, schema.sparse_targets))
    cell = build_cell(model)
    transform = (model.level, model.form == "innovation", model.wavelet, model.levels)
    front_end = FrontEnd(*transform, model.lags, on_change, rare, cell.is_linear)
    cells = [cell, *[cell.above() or LSTM(model.units)] * (model.layers - 1)][: model.layers]
    return RecurrentNetwork(front_end, tuple(cells), head, apart)


def build_cell(model: ConfigDict) -> Cell:
    """Each field of a cell takes the setting of the same name in `model`, or `config.model`."""
    kind = CELLS[model.cell]
    fields = [field.name for field in dataclasses.fields(kind)]
    cell = kind(**cell_arguments(kind, model))
    if model.memory and "memory" not in fields:
        return Restarted(cell=cell, memory=model.memory)
    return cell
