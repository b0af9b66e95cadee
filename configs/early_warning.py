"""A calibrated risk at each row of a patient's record, from a label at each row.

python scripts/train.py --config=configs/early_warning.py --config.data.path=stays.csv

An additive path is fitted first, and an STLSTM learns what is left. The variants `additive` and
`network` are each part alone. This is research software, and no medical device.
"""

from ml_collections import ConfigDict

from wavets.config import default_config
from wavets.errors import require_choice


def get_config(part: str = "both") -> ConfigDict:
    require_choice("variant", part, ("both", "additive", "network"))
    config = default_config()
    config.task = "label_steps"
    config.data.name = "switching"
    config.model.additive = part != "network"
    config.model.layers = 0 if part == "additive" else 1
    config.model.cell = "stlstm"
    config.model.sparse_units = 4
    config.model.members = 3
    config.model.summaries = True
    config.model.embedding = 8
    config.model.decoder = (64,)
    config.train.pretraining_steps = 300
    config.train.steps = 400
    config.train.batch_size = 32
    config.train.window = 64
    config.train.learning_rate = 0.005
    config.train.weight_decay = 1.0
    config.train.dropout = 0.4
    config.train.feature_dropout = 0.2
    config.train.auxiliary = 1.0
    config.train.validate_every = 100
    config.train.recalibrate = part == "network"
    return config
