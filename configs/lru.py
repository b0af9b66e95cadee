"""The Wavelet LRU, alone: a linear recurrence on the SDWT, which remembers distant lags.

python scripts/train.py --config=configs/lru.py
python scripts/train.py --config=configs/lru.py my.csv --target=sales
"""

from ml_collections import ConfigDict

import wavets


def get_config() -> ConfigDict:
    config = wavets.get_config("wrnn")
    config.model.cell = "lru"
    config.model.units = 64
    config.model.decoder = ()  # the cell has a linear and a rectified half of its own
    config.train.dropout = 0.0
    config.train.weight_decay = 1.0
    config.train.steps = 500
    config.train.patience = 4
    return config
