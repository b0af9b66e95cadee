"""The clockwork RNN: four modules that wake every 1, 4, 16 and 32 steps.

python scripts/train.py --config=configs/clockwork.py
"""

from ml_collections import ConfigDict

import wavets


def get_config() -> ConfigDict:
    config = wavets.get_config("wrnn")
    config.model.cell = "clockwork"
    config.model.units = 64
    return config
