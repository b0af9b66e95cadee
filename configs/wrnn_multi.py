"""The multi-network Wavelet RNN: an LSTM for each level, which predicts its coefficient.

python scripts/train.py --config=configs/wrnn_multi.py
"""

from ml_collections import ConfigDict

import wavets


def get_config() -> ConfigDict:
    config = wavets.get_config("wrnn")
    config.model.cell = "wrnn_multi"
    config.model.units = 16
    config.model.members = 1
    config.model.decoder = ()
    config.train.dropout = 0.0
    return config
