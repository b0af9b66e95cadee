"""Labels from a few dozen examples: pooled wavelet packets under a ridge-regularised head.

python scripts/train.py --config=configs/shapes.py --config.data.path=labelled.csv

It classifies whole series, and with another `task` it regresses or labels steps. The recurrent
network is trained only on larger sets, and joins in as far as validation shows that it helps.
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "classify"
    config.data.name = "irregular"
    config.model.shapes = True
    config.model.summaries = True
    config.train.steps = 600
    config.train.batch_size = 32
    config.train.dropout = 0.2
    return config
