"""An LSTM with the scaling, target and training of the Wavelet RNN, but no wavelets.

python scripts/train.py --config=configs/lstm.py
"""

from ml_collections import ConfigDict

import wavets


def get_config() -> ConfigDict:
    config = wavets.get_config("wrnn")
    config.model.cell = "lstm"
    return config
