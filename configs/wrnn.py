"""The default for forecasting: the pretrained forecast, and a Wavelet RNN that learns the rest.

python scripts/train.py --config=configs/wrnn.py
python scripts/train.py --config=configs/wrnn.py --config.data.path=my.csv
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.cell = "wrnn"
    config.model.pretrained = True
    config.model.pretrained_version = 2
    config.model.members = 2
    config.model.decoder = (32,)
    config.train.weight_decay = 0.3
    config.train.dropout = 0.1
    config.train.relative = 0.5
    config.train.finetune_steps = 200
    return config
