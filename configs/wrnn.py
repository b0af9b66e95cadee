"""Finkelstein's Wavelet RNN, alone: no pretrained forecast, and no linear path over lags.

python scripts/train.py --config=configs/wrnn.py
python scripts/train.py --config=configs/wrnn.py my.csv --target=sales
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "wrnn"
    config.model.lags = 0
    config.model.members = 2
    config.model.decoder = (32,)
    config.train.weight_decay = 0.3
    config.train.dropout = 0.1
    config.train.relative = 0.5
    return config
