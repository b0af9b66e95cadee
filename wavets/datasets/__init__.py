"""Named data sets, as frames."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from wavets.datasets import heart_rate, motifs, warps
from wavets.errors import WavetsError, require_choice

__all__ = ["load", "motifs", "warps"]


class Dataset(NamedTuple):
    load: Callable[..., pd.DataFrame]
    group: str | None  # the column whose values a split keeps together

    @property
    def options(self) -> list[str]:
        return list(inspect.signature(self.load).parameters)


DATASETS = {
    "heart_rate": Dataset(heart_rate.load, group="subject"),
    "motifs": Dataset(motifs.load, group="unique_id"),
}


def load(name: str, **options: Any) -> pd.DataFrame:
    """A data set by name. docs/data.md lists the names and the options of each.

    >>> load("motifs", series=2, length=50).shape
    (100, 4)
    """
    require_choice("data set", name, DATASETS)
    dataset = DATASETS[name]
    for option in options:
        require_choice(f"option of the {name} data", option, dataset.options)
    if "path" in dataset.options and options.get("path") is None:
        raise WavetsError(f"The {name} data is read from your files: set data.path to them.")
    return dataset.load(**options)
