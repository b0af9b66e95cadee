"""From a config to a network."""

import dataclasses

from ml_collections import ConfigDict

from wavets.cells import CELLS, LSTM, Cell, Restarted
from wavets.networks import ClassHead, Decoder, ForecastHead, FrontEnd, Network
from wavets.tables.schema import Schema


def build_network(config: ConfigDict, schema: Schema) -> Network:
    """The network of a resolved config: its cell at the bottom and LSTMs above."""
    model, innovation = config.model, config.model.form == "innovation"
    sparse, changing = schema.features("sparse"), schema.features("changing")
    on_change = tuple(sparse.index(name) for name in changing)
    front_end = FrontEnd(
        model.level, innovation, model.wavelet, model.levels, model.lags, on_change
    )
    cells = (build_cell(model), *(LSTM(model.units) for _ in range(model.layers - 1)))[
        : model.layers
    ]
    decoder = Decoder(model.decoder, model.units)
    if config.task != "forecast":
        classes = ClassHead(decoder, len(schema.classes), model.summaries, model.transitions)
        return Network(front_end, cells, classes)
    apart = 0 if model.joint else len(schema.targets)
    targets, teaches = 1 if apart else len(schema.targets), config.train.loss == "likelihood"
    head = ForecastHead(decoder, targets, model.horizon, model.season, innovation, teaches)
    return Network(front_end, cells, head, apart)


def build_cell(model: ConfigDict) -> Cell:
    """Each field of a cell takes the setting of the same name."""
    kind = CELLS[model.cell]
    fields = [field.name for field in dataclasses.fields(kind)]
    cell = kind(**{name: model[name] for name in fields if name in model})
    return (
        Restarted(cell=cell, memory=model.memory)
        if model.memory and "memory" not in fields
        else cell
    )
