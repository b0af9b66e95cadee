"""Forecast every signal of sparse records, such as patients', from all the others.

python scripts/train.py --config=configs/sparse_forecast.py --config.data.path=stays.csv

On an event log, `data.resolution` makes a step a fixed time, such as an hour.
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "sparse_forecast"
    config.data.name = "irregular"
    config.data.validation_share = 0.1
    config.model.cell = "stlstm"
    config.model.sparse_units = 4
    config.model.decoder = (128,)
    config.model.horizon = 6
    config.train.steps = 1800
    config.train.learning_rate = 0.005
    config.train.weight_decay = 0.1
    config.train.dropout = 0.2
    config.train.feature_dropout = 0.03
    config.train.loss = "mae"
    config.train.validate_every = 300
    config.train.patience = 4
    return config
