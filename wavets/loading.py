"""The data that a config names."""

import pandas as pd
from ml_collections import ConfigDict

from wavets import datasets
from wavets.config import READER_KEYS, complete
from wavets.data.frames import join_static
from wavets.data.reading import read_table
from wavets.errors import require_choice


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
        data[key] = value if data[key] is None else data[key]
    options = dict(data.get(name, {})) | ({"path": data.path} if "path" in dataset.options else {})
    return config, datasets.load(name, **options)


def read_files(data: ConfigDict, path: str, static_path: str | None = None) -> pd.DataFrame:
    """A user's table, with her table of labels and static values if she has one."""
    frame = read_table(path, **{key: data[key] for key in READER_KEYS if data[key] is not None})
    if static_path is None:
        return frame
    return join_static(frame, read_table(static_path, id=data.id, time=False), data.id)
