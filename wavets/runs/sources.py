"""The data that a config names."""

import contextlib
from typing import Any

import pandas as pd
from ml_collections import ConfigDict

from wavets import datasets
from wavets.config import READER_KEYS, SPELLING_KEYS, complete
from wavets.errors import WavetsError, existing, require_choice
from wavets.reading.table import read_table
from wavets.tables.frames import TIME, join_static
from wavets.tables.schema import Schema
from wavets.tables.tidy import wide_frame


def load_data(config: ConfigDict) -> tuple[ConfigDict, pd.DataFrame]:
    """The frame, and the config with what a named data set says of itself filled in.

    A path takes the place of a simulated data set. With neither, the data is the motif signals.
    """
    config = complete(config)
    data, name = config.data, config.data.name or "motifs"
    require_choice("data.name", name, datasets.DATASETS)
    dataset = datasets.DATASETS[name]
    if data.path is not None and "path" not in dataset.options:
        data.name = None
        return config, read_files(data, data.path, data.static_path)
    data.name = name
    for key, value in dataset.settings.items():
        if data[key] is None:
            data[key] = value
    options = dict(data.get(name, {}))
    if "path" in dataset.options:
        options["path"] = data.path
    return config, datasets.load(name, **options)


def read_files(data: ConfigDict, path: str, static_path: str | None = None) -> pd.DataFrame:
    """A user's table, with her table of labels and static values if she has one."""
    frame = read_table(path, **{key: data[key] for key in READER_KEYS})
    if static_path is None:
        return frame
    return join_static(frame, read_table(static_path, id=data.id, time=False, **_spelling(data)))


def load_new_data(
    config: ConfigDict, schema: Schema, path: str, static_path: str | None
) -> pd.DataFrame:
    """A table, or files in the layout of the data set that the model was trained on."""
    dataset = datasets.DATASETS.get(config.data.name)
    if dataset is None or "path" not in dataset.options:
        return read_files(config.data, path, static_path)
    if existing(path).is_file():  # a plain table serves if it has the model's columns
        with contextlib.suppress(WavetsError):
            return wide_frame(read_files(config.data, path, static_path), schema)
    return datasets.load(config.data.name, path=path, **config.data.get(config.data.name, {}))


def read_future(config: ConfigDict, path: str | None) -> pd.DataFrame | None:
    """The table of `--future`. If it has no times it gets none, so it follows on the history."""
    if path is None:
        return None
    frame = read_table(path, **_spelling(config.data))
    return frame if frame.attrs["time"] else frame.drop(columns=TIME)


def _spelling(data: ConfigDict) -> dict[str, Any]:
    return {key: data[key] for key in SPELLING_KEYS}
