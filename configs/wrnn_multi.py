"""The multi-network Wavelet RNN: an LSTM for each level.

python scripts/train.py --config=configs/wrnn_multi.py
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "wrnn_multi"
    config.model.units = 16
    return config
