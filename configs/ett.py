"""All seven series of the electricity transformer benchmark ETTh1, 96 hours ahead.

python scripts/train.py --config=configs/ett.py --config.data.path=ETTh1.csv
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "ett"
    config.data.target = "*"
    config.model.pretrained = True
    config.model.horizon = 96
    config.model.season = 24
    config.model.lags = 504
    config.model.units = 16
    config.model.members = 4
    config.train.loss = "mae"
    config.train.steps = 1000
    config.train.batch_size = 8
    config.train.window = 16
    config.train.learning_rate = 0.003
    config.train.validate_every = 100
    config.train.finetune_steps = 300
    return config
