"""The time-aware LSTM, for classifying series that are sampled at uneven times.

Without a path it runs on simulated patients.

python scripts/train.py --config=configs/tlstm.py
python scripts/train.py --config=configs/tlstm.py --config.data.path=events.csv
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "classify"
    config.data.name = "irregular"
    config.model.cell = "tlstm"
    config.model.lags = 0
    config.train.steps = 600
    config.train.batch_size = 64
    config.train.dropout = 0.2
    config.train.replication = 0.5
    config.train.validate_every = 25
    return config
