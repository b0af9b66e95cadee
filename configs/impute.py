"""Fill the gaps of patient records, or of any signals that say something of one another.

python scripts/train.py --config=configs/impute.py --config.data.path=stays.csv
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "impute"
    config.data.name = "irregular"
    config.data.validation_share = 0.1
    config.model.cell = "mingru"
    config.model.sparse_units = 4  # if the cell is stlstm
    config.model.decoder = (128,)
    config.train.steps = 4000
    config.train.batch_size = 16
    config.train.optimizer = "muon"
    config.train.learning_rate = 0.007
    config.train.weight_decay = 0.1
    config.train.dropout = 0.1
    config.train.feature_dropout = 0.03
    config.train.validate_every = 250
    config.train.patience = 4
    return config
