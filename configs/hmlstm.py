"""The hierarchical multiscale LSTM. Its report shows the boundaries that it finds.

python scripts/train.py --config=configs/hmlstm.py
"""

from ml_collections import ConfigDict

import wavets


def get_config() -> ConfigDict:
    config = wavets.get_config("wrnn")
    config.model.cell = "hmlstm"
    config.model.members = 1
    return config
