"""A random search of 32 trials, in which the best quarter of each stage goes on.

python scripts/sweep.py --config=configs/halving.py --config.data.path=my.csv
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "gru"
    config.model.lags = 0
    config.train.steps = 800
    config.sweep.method = "random"
    config.sweep.trials = 32
    config.sweep.halving = 4
    config.sweep.space = (
        ("train.learning_rate", {"low": 0.001, "high": 0.05, "log": True}),
        ("train.weight_decay", {"low": 0.01, "high": 1.0, "log": True}),
    )
    return config
