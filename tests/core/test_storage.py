"""A damaged file is refused by name."""

import numpy as np

from wavets import WavetsError
from wavets.core import storage


def test_any_damaged_byte_is_refused_or_harmless(tmp_path):
    path = tmp_path / "model.npz"
    storage.write_archive(path, "model", {}, {"weights": np.arange(3.0)})
    whole, refused = path.read_bytes(), 0
    for place, byte in enumerate(whole):
        path.write_bytes(whole[:place] + bytes([byte ^ 0x40]) + whole[place + 1 :])
        try:
            _, arrays = storage.read_archive(path, "model")
        except WavetsError as error:
            refused += str(path) in str(error)
        else:
            assert arrays["weights"].tolist() == [0, 1, 2]
    assert refused > len(whole) / 2
