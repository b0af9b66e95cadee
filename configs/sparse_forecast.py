"""Forecast every signal of sparse records, such as patients', from all the others.

python scripts/train.py --config=configs/sparse_forecast.py --config.data.path=stays.csv

On an event log, `data.resolution` makes a step a fixed time, such as an hour.
"""

from ml_collections import ConfigDict

from wavets.config import get_config as shipped


def get_config() -> ConfigDict:
    config = shipped("impute")
    config.task = "sparse_forecast"
    config.model.cell = "stlstm"
    config.model.horizon = 6
    config.train.steps = 1800
    config.train.optimizer = "adamw"
    config.train.learning_rate = 0.005
    config.train.validate_every = 300
    config.train.loss = "mae"
    config.train.dropout = 0.2
    return config
