"""The public surface, as lines of text."""

import inspect

import wavets
from wavets.cells import CELLS
from wavets.cli.commands import COMMANDS
from wavets.cli.parser import HELP_FLAGS, define
from wavets.config import config_names, default_config, flatten
from wavets.sklearn import WaveletClassifier, WaveletRegressor
from wavets.streams.stream import Stream

MODEL_METHODS = (
    "backtest change_points forecast influence influence_by_level influence_matrix "
    "influential_motifs predict_next predict_proba save stream"
    " predict components suited_to apply embed contributions recalibrate"
    " sample totals impute anomalies anomaly_scores by_frequency replaced"
)


def arguments(name, function):
    """A line for each argument, so that adding one changes no other line."""
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        position = f"#{place}" if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
        yield f"{name} {position} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")


def surface():
    for module in (wavets, wavets.plots, wavets.datasets):
        for name in module.__all__:
            value, full_name = getattr(module, name), f"{module.__name__}.{name}"
            yield from arguments(full_name, value) if inspect.isfunction(value) else [full_name]
    for owner, names in ((wavets.Model, MODEL_METHODS), (Stream, "forget push save update")):
        for name in names.split():
            yield from arguments(f"{owner.__name__}.{name}", getattr(owner, name))
    for estimator in (WaveletClassifier, WaveletRegressor):
        yield from arguments(f"wavets.sklearn.{estimator.__name__}", estimator)
    for name, dataset in wavets.datasets.DATASETS.items():
        yield from arguments(f"dataset {name}", dataset.load)
    yield from (f"cell {name}" for name in CELLS)
    yield from (f"config {name}" for name in config_names())
    yield from (f"key {key}" for key in flatten(default_config()))
    for name, command in COMMANDS.items():
        flags = [*define(name), *(flag for flag in HELP_FLAGS if flag != "h")]
        yield from (f"wavets {name} --{flag}" for flag in flags)
        if command.file:
            yield f"wavets {name} file"
