"""A minimal GRU, alone, whose gates read only the input: the quickest cell to train.

python scripts/train.py --config=configs/mingru.py
python scripts/train.py --config=configs/mingru.py my.csv --target=sales
"""

from ml_collections import ConfigDict

import wavets


def get_config() -> ConfigDict:
    config = wavets.get_config("wrnn")
    config.model.cell = "mingru"
    config.model.layers = 2  # the second's gates can then depend on the past
    return config
