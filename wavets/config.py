"""Every setting with its default, and the configs that ship with wavets."""

import contextlib
import copy
import dataclasses
import inspect
import os
import runpy
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict, FieldReference
from ml_collections.config_dict import placeholder

from wavets.errors import WavetsError, listing, unknown, warn
from wavets.reading.options import Options

# A wheel holds configs/ inside the package; a checkout has it beside it.
CONFIG_FOLDER = Path(__file__).with_name("configs")
if not CONFIG_FOLDER.is_dir():
    CONFIG_FOLDER = Path(__file__).parent.with_name("configs")
# The options of read_table, which config.data holds too.
READER_KEYS = tuple(field.name for field in dataclasses.fields(Options))
# Those that say how values are spelled, which a user's other tables share.
SPELLING_KEYS = ("encoding", "decimal", "na_values", "dayfirst", "time_format", "timezone")
# Those that take one name or several.
LIST_KEYS = (
    *("target", "dense", "sparse", "known", "delta", "static", "static_delta", "categorical"),
    *("ignore", "id", "time", "names", "na_values"),
)
# Those of `train` that may hold code, which no file does.
CODE_KEYS = ("loss", "optimizer", "schedule", "callback")
# The types of settings. `object` stands for more than one, such as a name or a tuple of names.
KINDS = (bool, int, float, str, tuple, object)
ANNOTATIONS = {kind.__name__: kind for kind in KINDS}


def default_config() -> ConfigDict:
    """The settings that each config starts from. docs/configs.md explains them."""
    config = _own_defaults()
    kinds: dict[str, type] = {}
    for cell in _outside_cells():
        for name, field in cell_fields(cell).items():
            kind = ANNOTATIONS.get(getattr(field.type, "__name__", str(field.type)), object)
            if not isinstance(field.default, (int, float) if kind is float else kind):
                kind = object
            kinds[name] = kind if kinds.get(name, kind) is kind else object
    config.model.update({key: placeholder(kinds[key]) for key in kinds if key not in config.model})
    return config.lock()


def _own_defaults() -> ConfigDict:
    groups: dict[str, dict[str, Any]] = {}
    # A key that starts as a bare None has no fixed type: it takes one name or a tuple, say.
    groups["data"] = {
        "name": placeholder(str),
        "path": placeholder(str),
        "static_path": placeholder(str),
        **dict.fromkeys(READER_KEYS),
        **dict.fromkeys(("target", "dense", "sparse", "known", "delta", "static", "static_delta")),
        **dict.fromkeys(("categorical", "ignore", "prediction_time", "resolution")),
        **{key: placeholder(str) for key in ("label", "variable", "value", "group")},
        "time_left": False,
        "calendar": placeholder(bool),
        "holidays": placeholder(str),
        "log": False,
        "repeats": "auto",
        "split": "auto",
        "validation_share": 0.15,
        "test_share": 0.2,
        "validation_rows": 0,
        "test_rows": 0,
        "fold": 0,
        "motifs": {"series": 200, "length": 300, "noise": 0.0, "seed": 0},
        "heart_rate": {
            **{"beats": 16, "length": 300},
            **{"annotator": placeholder(str), "sampling_rate": placeholder(float)},
        },
        "irregular": {"series": 1500, "seed": 0},
        "planted": {"kind": "LowVar", "series": 5000, "seed": 0},
        "physionet2012": {"sets": "ab"},
        "household": {
            **{"sampling": "random", "sparse": (), "ratio": 0.07, "seed": 0},
            **{"span": 120, "shift": 30, "records": 50, "horizon": 30},
        },
        "switching": {
            **{"series": 200, "length": 175, "dimensions": 10},
            **{"changes": True, "missing": 0.0, "draw": 0},
        },
    }
    groups["model"] = {
        "cell": "wrnn",
        "form": "innovation",
        "pretrained": False,
        "seasons": None,  # one number or two
        "units": 32,
        "layers": 1,
        "members": 1,
        "decoder": (),
        "memory": 0,
        "horizon": 1,
        "season": placeholder(int),
        "lags": placeholder(int),
        "lag_weights": "solved",
        "joint": placeholder(bool),
        "ahead": 0,
        "pooling": "max",
        "summaries": False,
        "embedding": 0,
        "transitions": False,
        "additive": False,
        "shapes": False,
        "spacings": None,  # one number or several
        "level": placeholder(int),
        "wavelet": "haar",
        "levels": (),
        "activation": "tanh",
        "periods": (1, 4, 16, 32),
        "depth": 2,
        "sparse_units": 8,
        "signal_units": 16,
        "aggregation": "dense",
        "sparse_gates": "own",
        "share_sparse": False,
    }
    groups["train"] = {
        "steps": 1500,
        "batch_size": 16,
        "window": placeholder(int),
        "learning_rate": 0.01,
        "weight_decay": 0.5,
        "dropout": 0.0,
        "feature_dropout": 0.0,
        "clip_norm": 1.0,
        "averaging": 0.2,
        "validate_every": 50,
        "patience": 10,
        "loss": FieldReference("likelihood", object),  # a name or a function
        "quantile": 0.5,
        "optimizer": FieldReference("adamw", object),  # see `training.optimizers.Optimizer`
        "schedule": None,
        "callback": None,
        "profile": False,
        "relative": 0.0,
        "calibration_horizon": 48,
        "metric": "loss",
        "class_weights": None,  # "balanced", or a tuple in the order of the classes
        "replication": 0.0,
        "auxiliary": 0.0,
        "pretraining_steps": 0,
        "finetune_steps": 0,
        "finetune_rate": 0.0001,
        "recalibrate": False,
        "devices": 0,
        "device_megabytes": 1024.0,
        "progress": True,
    }
    groups["alarm"] = {"false_alarms": 1.0, "per": None, "tolerance": 5}
    groups["report"] = {
        "baselines": (),
        "sample": 50_000,
        "arima_refit": 32,
        "warmup": 32,
        "level": (80, 95),
        "figures": True,
    }
    # The space is pairs of a key and its values.
    groups["sweep"] = {"method": "grid", "trials": 16, "space": (), "halving": 0}
    for group in groups.values():
        group.update({key: placeholder(object) for key, value in group.items() if value is None})
    return ConfigDict({"task": "forecast", "seed": 0, **groups})


def get_config(name: str | Path) -> ConfigDict:
    """A new config, which you may change.

    Args:
        name: of a config that ships with wavets, or the path of your own .py file.
            `file.py:variant` calls the file's `get_config("variant")`.

    Returns:
        The settings. They are locked, so a mistyped key is an error. Keys that the file tied
        together with `get_ref` stay tied.

    Raises:
        WavetsError: if there is no such config, or its file fails.

    Examples:
        >>> wavets.get_config("lstm").model.cell
        'lstm'
    """
    path, variant = split_variant(name)
    if path.suffix != ".py":
        if str(path) not in config_names():
            raise unknown("config", str(path), config_names())
        path = CONFIG_FOLDER / f"{path}.py"
    if not path.is_file():
        raise WavetsError(f"The config file {path} does not exist.")
    with running(path, f"Calling get_config() in {path}"):
        function = runpy.run_path(str(path))["get_config"]
        if variant and not inspect.signature(function).parameters:
            raise TypeError(f"It takes no variant, but was given {variant[0]!r}.")
        config = function(*variant)
        if not isinstance(config, ConfigDict | Mapping):
            raise TypeError(f"It must return a config, not {config!r}.")
    return linked(config)


@contextlib.contextmanager
def running(path: Path, action: str) -> Iterator[None]:
    """While a user's file runs, it may import its neighbours, and a failure becomes one line."""
    sys.path.append(folder := str(path.resolve().parent))
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())
        raise WavetsError(f"{action} failed. {type(error).__name__}: {cause}") from error
    finally:
        with contextlib.suppress(ValueError):  # the file may have changed the list
            sys.path.remove(folder)


def split_variant(name: str | Path) -> tuple[Path, list[str]]:
    """A config's name or file, and the text after its colon if there is one."""
    text = str(name)
    if os.path.isfile(text):  # noqa: PTH113  (Path raises if a long variant is no name of a file)
        return Path(text), []
    if ".py:" in text:
        stem, variant = text.split(".py:", 1)
        return Path(f"{stem}.py"), [variant]
    first, *variants = text.split(":", 1)
    return (Path(first), variants) if first in config_names() else (Path(text), [])


def config_names() -> list[str]:
    return sorted(path.stem for path in CONFIG_FOLDER.glob("[!_]*.py"))


def complete(settings: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """A new locked config: the defaults, changed by whatever `settings` holds. No key is tied."""
    if not isinstance(settings, ConfigDict | Mapping):
        raise WavetsError(
            f"Expected a config, as from wavets.get_config, not {type(settings).__name__}."
        )
    config = default_config()
    for key, value in flatten(settings).items():
        group, _, name = key.partition(".")
        # An unset field of a cell that has since been registered without it does no harm.
        if not (value is None and group == "model" and name not in config.model):
            set_value(config, key, value)
    return config


def linked(settings: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """As `complete`, but keys that `settings` ties together by `get_ref` are tied in it too."""
    config = complete(settings)
    if isinstance(settings, ConfigDict):
        with config.unlocked():
            _copy_references(copy.deepcopy(settings), config)
    return config


def _copy_references(source: ConfigDict, target: ConfigDict) -> None:
    for name, field in source.items(preserve_field_references=True):
        if name not in target:
            continue
        if isinstance(field, ConfigDict):
            _copy_references(field, target[name])
        elif isinstance(field, FieldReference) and field.get_type() in KINDS:
            value = field.get()
            if type(value) is type(target[name]):  # `complete` has not had to convert it
                del target[name]
                target[name] = field


def with_tied(config: ConfigDict, changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes`, and the new values of the keys that `config` ties to them."""
    changed = linked(config)
    before = flatten(changed)
    for key, value in changes.items():
        set_value(changed, key, value)
    tied = {key: value for key, value in flatten(changed).items() if value != before[key]}
    return tied | dict(changes)


def flatten(settings: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, ConfigDict | Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def set_value(config: ConfigDict, key: str, value: Any) -> None:
    """Change the setting with the dotted `key`. A lone value serves where a tuple is wanted."""
    group, name = locate(config, key)
    kind = group.get_type(name)
    if isinstance(value, np.generic):  # these become types that a config's JSON gives back
        value = value.item()
    elif isinstance(value, Path | list):
        value = tuple(value) if isinstance(value, list) else str(value)
    if kind is tuple and not isinstance(value, tuple):
        value = (value,)
    try:
        group[name] = value
    except TypeError:
        raise WavetsError(f"config.{key} must be of type {kind.__name__}, not {value!r}.") from None


def kind_of(config: ConfigDict, key: str) -> type:
    """The type of the setting with the dotted `key`."""
    group, name = locate(config, key)
    return group.get_type(name)


def locate(config: ConfigDict, key: str) -> tuple[ConfigDict, str]:
    """The group that holds a dotted key, and the key's name in it."""
    *groups, name = key.split(".")
    home: Any = config
    for group in groups:
        home = home.get(group) if isinstance(home, ConfigDict) else None
    if not isinstance(home, ConfigDict) or name not in home or isinstance(home[name], ConfigDict):
        raise unknown("config key", key, flatten(config))
    return home, name


def _outside_cells() -> dict[str, type]:
    # None can have been registered before the registry is imported, which would load JAX.
    registry = sys.modules.get("wavets.cells.registry")
    if registry is None:
        return {}
    return {name: cell for name, cell in registry.CELLS.items() if name not in registry.BUILT_IN}


def cell_fields(name: str) -> dict[str, dataclasses.Field]:
    """Those fields of the outside cell `name` that are settings: any that a file can hold."""
    cell = _outside_cells().get(name)
    return {
        field.name: field
        for field in (dataclasses.fields(cell) if cell else ())
        if field.name not in ("parent", "name") and _is_storable(field.default)
    }


def cell_arguments(cell: type, model: ConfigDict) -> dict[str, Any]:
    """The fields of `cell` that take the key of the same name in `model`, or `config.model`."""
    names = [field.name for field in dataclasses.fields(cell) if _is_storable(field.default)]
    return {name: _frozen(model[name]) for name in names if model.get(name) is not None}


def settle_cell_fields(config: ConfigDict) -> None:
    """Fill in an outside cell's defaults, so that its saved models outlast a change of them."""
    model, shared = config.model, _own_defaults().model
    for name, field in cell_fields(model.cell).items():
        value = model[name]
        if not _is_storable(value):
            raise WavetsError(
                f"config.model.{name} is saved with the model, so it must be a number, a text or "
                f"a tuple of them, not {value!r}."
            )
        if name not in shared:
            if value is None:
                model[name] = field.default
        elif name not in ("units", "memory") and field.default != value == shared[name]:
            warn(
                f"The cell {model.cell!r} takes its {name} from config.model.{name}, which is "
                f"{value!r}, and not from its own default, {field.default!r}."
            )


def without_code(config: ConfigDict) -> ConfigDict:
    """A copy with a name such as `<my_loss>` in place of each function, and with no callback."""
    config = complete(config)
    config.train.update({key: shown(config.train[key]) for key in CODE_KEYS}, callback=None)
    config.sweep.space = tuple(
        (key, tuple(map(shown, values)) if key.removeprefix("train.") in CODE_KEYS else values)
        for key, values in config.sweep.space
    )
    return config


def shown(value: Any) -> Any:
    """A setting as a file can hold it."""
    name = getattr(value, "__name__", type(value).__name__).strip("<>")
    return value if _is_storable(value) else f"<{name}>"


def to_stored(config: ConfigDict) -> dict[str, Any]:
    """The settings for a model's file, without the fields of cells that it does not use."""
    stored = without_code(config).to_dict()
    kept = {*_own_defaults().model, *cell_fields(config.model.cell)}
    stored["model"] = {key: value for key, value in stored["model"].items() if key in kept}
    return stored


def from_stored(stored: Mapping[str, Any], path: str | Path) -> ConfigDict:
    """The config of the model's file at `path`, whose cell must be known."""
    from wavets.cells import CELLS

    cell = stored["model"]["cell"]
    if cell not in CELLS:
        raise WavetsError(
            f"{path} needs the cell {cell!r}, which is not registered. Call "
            f"wavets.cells.register({cell!r}, YourCell) first, or give a command the file that "
            "does so as --cells=FILE.py."
        )
    lacking = sorted(set(stored["model"]) - {*_own_defaults().model, *cell_fields(cell)})
    if lacking and cell in _outside_cells():
        raise WavetsError(
            f"The class registered as {cell!r} lacks the field {listing(lacking)}, with which "
            f"{path} was trained."
        )
    return complete(stored)


def _is_storable(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_storable, value))
    return value is None or isinstance(value, bool | int | float | str)


def _frozen(value: Any) -> Any:
    """JSON gives lists for tuples, and `jit` needs a cell to be hashable."""
    return tuple(map(_frozen, value)) if isinstance(value, tuple | list) else value
