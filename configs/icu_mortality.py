"""Death in hospital from the first 48 hours of an ICU stay: train on set A, test on set B.

python scripts/train.py --config=configs/icu_mortality.py --config.data.path=FOLDER

An additive path is fitted first, and an STLSTM learns what is left. The variants `additive` and
`network` are each part alone.
"""

from ml_collections import ConfigDict

from wavets.config import get_config as shipped


def get_config(part: str = "both") -> ConfigDict:
    config = shipped(f"early_warning:{part}")
    config.task = "classify"
    config.data.name = "physionet2012"
    config.data.resolution = 1.0
    config.data.categorical = ("ICUType",)
    config.model.members = 4
    config.model.pooling = "last"  # within set A, the maximum added nothing to the additive path
    config.train.window = None
    config.train.replication = 0.5
    return config
