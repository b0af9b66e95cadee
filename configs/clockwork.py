"""The clockwork RNN: four modules that wake every 1, 4, 16 and 32 steps.

python scripts/train.py --config=configs/clockwork.py
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "clockwork"
    config.model.units = 64
    return config
