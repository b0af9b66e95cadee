"""The single-network Wavelet RNN: the default for forecasting.

python scripts/train.py --config=configs/wrnn.py
python scripts/train.py --config=configs/wrnn.py --config.data.path=my.csv
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "wrnn"
    return config
