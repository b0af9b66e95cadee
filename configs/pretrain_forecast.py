"""The shipped forecaster, from simulated series and a seed. It takes an hour or two of one core.

python scripts/pretrain.py --config=configs/pretrain_forecast.py

`model.level=0` puts plain lags in place of the wavelets, and `model.layers=0` plain layers in
place of the cell.
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "wrnn"
    config.model.units = 64
    config.model.decoder = (256, 256, 256)
    config.train.steps = 18_000
    config.train.batch_size = 100
    config.train.learning_rate = 0.004
    config.train.weight_decay = 0.03
    config.train.averaging = 0.05
    config.train.validate_every = 100
    config.train.patience = 0
    return config
