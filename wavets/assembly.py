"""From a config to a network."""

import dataclasses
import math

from ml_collections import ConfigDict

from wavets.cells import CELLS, LSTM, Cell
from wavets.config import flatten
from wavets.errors import WavetsError, require_choice
from wavets.networks import ForecastHead, FrontEnd, Network
from wavets.training.losses import FORECAST_LOSSES

CHOICES = {
    "task": ("forecast",),
    "model.cell": CELLS,
    "model.form": ("innovation", "thesis"),
    "train.loss": FORECAST_LOSSES,
}
# The lowest value allowed, and the first one too high.
RANGES = {
    "seed": (0, 2**31),
    "data.validation_share": (1e-6, 1),
    "data.test_share": (1e-6, 1),
    "data.warmup": (1, math.inf),
    "model.units": (1, math.inf),
    "model.layers": (1, math.inf),
    "model.members": (1, math.inf),
    "train.steps": (1, 2**31),
    "train.batch_size": (1, math.inf),
    "train.window": (2, math.inf),
    "train.learning_rate": (0, math.inf),
    "train.weight_decay": (0, math.inf),
    "train.dropout": (0, 1),
    "train.clip_norm": (1e-12, math.inf),
    "train.averaging": (0, math.inf),
    "train.validate_every": (1, math.inf),
    "train.patience": (0, math.inf),
}


def check_config(config: ConfigDict) -> None:
    """Refuse impossible settings before any work is done."""
    settings = flatten(config)
    for key, choices in CHOICES.items():
        require_choice(key, settings[key], choices)
    for key, (low, high) in RANGES.items():
        if settings[key] is None or not low <= settings[key] < high:
            bounds = f"at least {low}" + (f" and below {high}" if high < math.inf else "")
            raise WavetsError(f"config.{key} must be {bounds}, not {settings[key]}.")
    if config.model.horizon != 1:
        raise WavetsError("config.model.horizon must be 1: wavets forecasts one step ahead only.")


def reads_wavelets(model: ConfigDict) -> bool:
    return "coefficients" in CELLS[model.cell].reads


def build_network(model: ConfigDict, targets: int) -> Network:
    """The network that `config.model` describes: its cell at the bottom and LSTMs above."""
    innovation = model.form == "innovation"
    front_end = FrontEnd(model.level if reads_wavelets(model) else 0, innovation)
    cells = (_build_cell(model), *(LSTM(model.units) for _ in range(model.layers - 1)))
    return Network(front_end, cells, ForecastHead(targets, innovation))


def _build_cell(model: ConfigDict) -> Cell:
    """Each field of a cell takes the setting of the same name."""
    kind = CELLS[model.cell]
    fields = [field.name for field in dataclasses.fields(kind)]
    return kind(**{name: model[name] for name in fields if name in model})
