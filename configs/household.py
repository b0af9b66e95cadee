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
    config.model.summaries = True
    config.model.decoder = (64,)
    config.train.steps = 2000
    config.train.batch_size = 64
    config.train.learning_rate = 0.005
    config.train.weight_decay = 0.1
    config.train.class_weights = (1.5, 1.0, 1.5)
    config.train.metric = "f1"
    config.train.validate_every = 200
    config.train.patience = 15
    config.model.pooling = "last"  # as in the paper
    return config
