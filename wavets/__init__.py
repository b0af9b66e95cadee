"""Recurrent networks for multiscale, irregular and sparse time series, in JAX."""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"
_IMPORTED_AT = time.time()  # the cache of traces distrusts sources that changed later
__all__ = [
    "ChangeDetector",
    "Classifier",
    "DataWarning",
    "Forecaster",
    "Imputer",
    "Model",
    "Regressor",
    "StepClassifier",
    "Stream",
    "WavetsError",
    "cache_compilations",
    "cells",
    "compare",
    "cross_validate",
    "datasets",
    "fit",
    "get_config",
    "isdwt",
    "join_static",
    "load",
    "plots",
    "pretrained",
    "read_table",
    "sdwt",
]

if TYPE_CHECKING:
    from wavets import cells, datasets, plots
    from wavets.api import (
        ChangeDetector,
        Classifier,
        Forecaster,
        Imputer,
        Model,
        Regressor,
        StepClassifier,
        load,
        pretrained,
    )
    from wavets.api.fitting import fit
    from wavets.config import get_config
    from wavets.errors import DataWarning, WavetsError
    from wavets.reading.table import read_table
    from wavets.runs.comparison import compare
    from wavets.runs.cross_validation import cross_validate
    from wavets.streams.stream import Stream
    from wavets.tables.frames import join_static
    from wavets.training.compilation import cache_compilations
    from wavets.wavelets import isdwt, sdwt

# Names load on first use, so that `wavets --help` does not wait for JAX.
_MODELS = (
    "ChangeDetector",
    "Classifier",
    "Forecaster",
    "Imputer",
    "Model",
    "Regressor",
    "StepClassifier",
)
_HOMES = {
    "DataWarning": "errors",
    **dict.fromkeys(_MODELS, "api"),
    "Stream": "streams.stream",
    "WavetsError": "errors",
    "cache_compilations": "training.compilation",
    "compare": "runs.comparison",
    "cross_validate": "runs.cross_validation",
    "fit": "api.fitting",
    "get_config": "config",
    "isdwt": "wavelets",
    "join_static": "tables.frames",
    "load": "api",
    "pretrained": "api",
    "read_table": "reading.table",
    "sdwt": "wavelets",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"wavets.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"wavets.{name}")
    raise AttributeError(f"module 'wavets' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
