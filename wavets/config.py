"""Every setting with its default, and the configs that ship with wavets."""

import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from wavets.errors import WavetsError, unknown

# A wheel holds configs/ inside the package; a checkout has it beside the package.
_PACKAGE = Path(__file__).parent
CONFIG_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def default_config() -> ConfigDict:
    """The settings that each config starts from. docs/configs.md explains them."""
    data = {
        "name": placeholder(str),
        "path": placeholder(str),
        "id": placeholder(str),
        "time": placeholder(str),
        "target": None,  # a name or a tuple of names
        "group": placeholder(str),
        "split": "auto",
        "validation_share": 0.15,
        "test_share": 0.2,
        "fold": 0,
        "warmup": 32,
        "motifs": {"series": 200, "length": 300, "noise": 0.0, "seed": 0},
        "heart_rate": {"beats": 16, "length": 300, "annotator": placeholder(str)},
    }
    model = {
        "cell": "wrnn",
        "form": "innovation",
        "units": 32,
        "layers": 1,
        "members": 1,
        "horizon": 1,
        "level": placeholder(int),
        "activation": "tanh",
    }
    train = {
        "steps": 1500,
        "batch_size": 16,
        "window": 128,
        "loss": "likelihood",
        "learning_rate": 0.01,
        "weight_decay": 0.1,
        "dropout": 0.0,
        "clip_norm": 1.0,
        "averaging": 0.2,
        "validate_every": 50,
        "patience": 10,
        "progress": True,
    }
    settings = {"task": "forecast", "seed": 0, "data": data, "model": model, "train": train}
    return ConfigDict(settings).lock()


def get_config(name: str | Path) -> ConfigDict:
    """A config that ships with wavets, by its name, or your own, by the path of its file.

    >>> get_config("lstm").model.cell
    'lstm'
    """
    path = Path(name)
    if path.suffix != ".py":
        if str(name) not in config_names():
            raise unknown("config", str(name), config_names())
        path = CONFIG_FOLDER / f"{name}.py"
    if not path.is_file():
        raise WavetsError(f"The config file {path} does not exist.")
    try:
        config = runpy.run_path(str(path))["get_config"]()
    except Exception as error:
        cause = " ".join(str(error).split())
        raise WavetsError(
            f"Calling get_config() in {path} failed. {type(error).__name__}: {cause}"
        ) from error
    return complete(config)


def config_names() -> list[str]:
    return sorted(path.stem for path in CONFIG_FOLDER.glob("[!_]*.py"))


def complete(settings: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """A new locked config: the defaults, changed by whatever `settings` holds."""
    config = default_config()
    for key, value in flatten(settings).items():
        set_value(config, key, value)
    return config


def flatten(settings: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The settings by their dotted keys."""
    flat = {}
    for key, value in settings.items():
        is_group = isinstance(value, ConfigDict | Mapping)
        flat |= flatten(value, f"{prefix}{key}.") if is_group else {f"{prefix}{key}": value}
    return flat


def set_value(config: ConfigDict, key: str, value: Any) -> None:
    group, name = locate(config, key)
    try:
        group[name] = tuple(value) if isinstance(value, list) else value
    except TypeError:
        kind = group.get_type(name).__name__
        raise WavetsError(f"config.{key} must be of type {kind}, not {value!r}.") from None


def locate(config: ConfigDict, key: str) -> tuple[ConfigDict, str]:
    """The group that holds a dotted key, and the key's name in it."""
    known = flatten(config)
    if key not in known:
        raise unknown("config key", key, known)
    *groups, name = key.split(".")
    for group in groups:
        config = config[group]
    return config, name
