"""The shipped finder of change points, from simulated series and a seed.

python scripts/pretrain.py --config=configs/pretrain_segment.py
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "segment"
    config.model.cell = "gru"
    config.model.units = 32
    config.train.steps = 7000
    config.train.batch_size = 64
    config.train.learning_rate = 0.006
    config.train.weight_decay = 0.02
    config.train.averaging = 0.05
    config.train.validate_every = 100
    config.train.patience = 0
    return config
