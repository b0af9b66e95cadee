"""A sweep: 8 settings of a small GRU with 2 seeds each, which train as one compiled program.

python scripts/sweep.py --config=configs/sweep.py
python scripts/sweep.py --config=configs/sweep.py --config.data.path=my.csv

Any config key can be swept. With `method = "random"`, a key may also have a range, such as
`{"low": 1e-3, "high": 1e-1, "log": True}`.
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "gru"
    config.model.lags = 0
    config.model.units = 16
    config.model.members = 1
    config.train.steps = 300
    config.sweep.method = "grid"
    config.sweep.space = (
        ("train.learning_rate", (0.001, 0.003, 0.01, 0.03)),
        ("train.weight_decay", (0.01, 0.3)),
        ("seed", (0, 1)),
    )
    return config
