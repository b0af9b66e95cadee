"""Will the voltage fall, hold or rise? The household power task of Stec et al. (2018).

python scripts/train.py --config=configs/household.py --config.data.path=FILE
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "classify"
    config.data.name = "household"
    config.data.prediction_time = 120
    config.model.cell = "stlstm"
    config.model.units = 64
    config.model.layers = 2
    config.train.steps = 3000
    config.train.batch_size = 64
    config.train.learning_rate = 0.005
    config.train.weight_decay = 0.1
    config.train.metric = "f1"
    config.train.validate_every = 200
    config.train.patience = 15
    return config
