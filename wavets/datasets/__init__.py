"""Named data sets, as frames."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from wavets.datasets import (
    benchmarks,
    heartbeats,
    household,
    icu,
    irregular,
    motifs,
    planted,
    switching,
    warps,
)
from wavets.errors import WavetsError, require_choice

__all__ = ["load", "motifs", "planted", "switching", "warps"]


class Dataset(NamedTuple):
    load: Callable[..., pd.DataFrame]
    settings: dict[str, Any] = {}  # noqa: RUF012  # for the keys of config.data that a run leaves open

    @property
    def options(self) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(self.load).parameters)


DATASETS = {
    "atrial_fibrillation": Dataset(heartbeats.load_atrial_fibrillation),
    "ett": Dataset(benchmarks.load_ett, {"target": "*"}),
    "heart_rate": Dataset(heartbeats.load_heart_rate, {"group": "subject"}),
    "household": Dataset(household.load),
    "irregular": Dataset(irregular.load, {"prediction_time": irregular.HOURS}),
    "m4_hourly": Dataset(benchmarks.load_m4_hourly),
    "motifs": Dataset(motifs.load, {"group": "unique_id"}),
    "physionet2012": Dataset(icu.load_physionet2012),
    "planted": Dataset(planted.load),
    "sepsis2019": Dataset(icu.load_sepsis2019),
    "switching": Dataset(switching.load, {"target": "*"}),
}


def load(name: str, **options: Any) -> pd.DataFrame:
    """A data set by name.

    Args:
        name: such as `motifs`, `irregular` or `switching`, which are simulated.
        **options: of that data set. The page on data sets lists them.

    Returns:
        A pandas frame.

    Raises:
        WavetsError: if the name or an option is unknown, or the files cannot be had.

    Examples:
        >>> wavets.datasets.load("motifs", series=2, length=50).shape
        (100, 4)
    """
    require_choice("data set", name, DATASETS)
    known = DATASETS[name].options
    for option in options:
        require_choice(f"option of the {name} data", option, known)
    if "path" in known and known["path"].default is not None and options.get("path") is None:
        raise WavetsError(f"The {name} data is read from your files: set data.path to them.")
    return DATASETS[name].load(**options)
