"""Label each heartbeat interval as atrial fibrillation or not. Research software only.

python scripts/train.py --config=configs/atrial_fibrillation.py --config.data.path=FOLDER
"""

from ml_collections import ConfigDict

from wavets.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "label_steps"
    config.data.name = "atrial_fibrillation"
    config.model.cell = "wrnn"
    config.model.transitions = True
    config.train.steps = 2500
    config.train.window = 384
    config.train.learning_rate = 0.007
    config.train.weight_decay = 0.1
    config.train.validate_every = 250
    config.alarm.per = 3600
    return config
