"""The sparse time LSTM, for classifying uneven series with seldom measured features.

Without a path it runs on simulated patients.

python scripts/train.py --config=configs/stlstm.py
python scripts/train.py --config=configs/stlstm.py --config.data.path=events.csv
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "classify"
    config.data.name = "irregular"
    config.model.cell = "stlstm"
    config.model.lags = 0
    config.train.steps = 600
    config.train.batch_size = 64
    config.train.dropout = 0.2
    config.train.replication = 0.5
    config.train.validate_every = 25
    return config
