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
    config.model.cell = "stlstm"
    config.model.summaries = True
    config.model.decoder = (64,)
    config.train.steps = 800
    config.train.batch_size = 64
    config.train.learning_rate = 0.005
    config.train.dropout = 0.3
    config.train.feature_dropout = 0.2
    config.train.replication = 0.5
    config.train.auxiliary = 1.0
    return config
