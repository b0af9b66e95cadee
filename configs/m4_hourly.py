"""The 414 hourly series of the M4 competition, 48 hours ahead.

python scripts/train.py --config=configs/m4_hourly.py --config.data.path=FOLDER
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.name = "m4_hourly"
    config.data.log = True
    config.data.validation_rows = 168
    config.model.pretrained = True
    config.model.seasons = (24, 168)
    config.model.horizon = 48
    config.model.season = 24
    config.model.lags = 336
    config.model.lag_weights = "trained"  # 2% better than solved ones on the validation rows
    config.model.decoder = (256,)
    config.train.loss = "mae"
    config.train.relative = 0.5
    config.train.steps = 3000
    config.train.batch_size = 32
    config.train.window = 16
    config.train.learning_rate = 0.003
    config.train.weight_decay = 0.05
    config.train.validate_every = 250
    config.train.finetune_steps = 300
    return config
