"""Death in hospital from the first 48 hours of an ICU stay: train on set A, test on set B.

python scripts/train.py --config=configs/icu_mortality.py --config.data.path=FOLDER
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "classify"
    config.data.name = "physionet2012"
    config.data.resolution = 1.0
    config.data.categorical = ("ICUType",)
    config.data.validation_share = 0.1
    config.model.cell = "stlstm"
    config.model.members = 8
    config.model.summaries = True
    config.model.embedding = 8
    config.model.decoder = (128,)
    config.train.steps = 700
    config.train.batch_size = 64
    config.train.learning_rate = 0.005
    config.train.weight_decay = 1.0
    config.train.dropout = 0.4
    config.train.feature_dropout = 0.25
    config.train.replication = 0.5
    config.train.auxiliary = 1.0
    config.train.validate_every = 100
    return config
