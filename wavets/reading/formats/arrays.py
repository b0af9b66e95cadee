"""NumPy's `.npy` files."""

from pathlib import Path

import numpy as np
import pandas as pd

from wavets.errors import WavetsError
from wavets.reading.options import Options, check_size
from wavets.reading.text import UNNAMED
from wavets.tables.frames import ID, TARGET


def read_array(path: Path, options: Options) -> pd.DataFrame:
    check_size(path, path.stat().st_size)
    array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    if array.dtype.names or array.ndim == 1:
        return pd.DataFrame(array if array.dtype.names else {TARGET: array})
    if array.ndim != 2 or (array.shape[1] > array.shape[0] and options.layout is None):
        raise WavetsError(
            f"Its array has the shape {array.shape}. It needs two axes at most, with a row for "
            "each time (the option layout='columns') or for each series (layout='rows')."
        )
    check_size(path, columns=array.shape[1])
    names = options.names or [UNNAMED.format(i + 1) for i in range(array.shape[1])]
    frame = pd.DataFrame(array, columns=names)
    return frame.reset_index(names=ID) if options.layout == "rows" else frame
