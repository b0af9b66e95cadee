"""The most accurate: the pretrained forecast, a linear path, and a cell that learns the rest.

python scripts/train.py --config=configs/forecast.py my.csv --target=sales --horizon=24
python scripts/train.py my.csv --target=sales --config.train.finetune_steps=300
"""

from ml_collections import ConfigDict

import wavets


def get_config() -> ConfigDict:
    config = wavets.get_config("wrnn")
    config.model.pretrained = True
    config.model.lags = None
    return config
