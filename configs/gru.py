"""A GRU with the same scaling and target as the Wavelet RNN, but no wavelets.

python scripts/train.py --config=configs/gru.py
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "gru"
    return config
