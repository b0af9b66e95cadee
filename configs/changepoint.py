"""Regime changes, online: our best model for the switching process of Cai (2016).

Like his, it predicts the next step's regime. Without a path it runs on that process.

python scripts/train.py --config=configs/changepoint.py
python scripts/train.py --config=configs/changepoint.py --config.data.path=labelled.csv
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "label_steps"
    config.data.name = "switching"
    config.model.cell = "gru"
    config.model.form = "thesis"
    config.model.units = 8
    config.model.members = 2
    config.model.ahead = 1
    config.model.transitions = True
    config.train.steps = 2500
    config.train.window = 175
    config.train.learning_rate = 0.02
    config.train.weight_decay = 1.0
    config.train.auxiliary = 1.0
    config.train.validate_every = 100
    config.train.patience = 0
    return config
