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
    config.model.units = 16
    config.model.ahead = 1
    config.model.transitions = True
    config.train.window = 175
    config.train.auxiliary = 1.0
    return config
