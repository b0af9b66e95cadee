"""The hierarchical multiscale LSTM. Its report shows the boundaries that it finds.

python scripts/train.py --config=configs/hmlstm.py
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "hmlstm"
    return config
