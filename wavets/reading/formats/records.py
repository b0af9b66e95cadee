"""WFDB signal records."""

from pathlib import Path

import numpy as np
import pandas as pd

from wavets.errors import WavetsError
from wavets.reading.options import MAX_BYTES, check_size
from wavets.tables.frames import TIME


def read_record(path: Path) -> pd.DataFrame:
    """The signals in physical units, with `ds` in seconds."""
    import wfdb

    name = str(path.resolve().with_suffix(""))
    header = wfdb.rdheader(name)
    if not header.n_sig:
        raise WavetsError(
            "It has annotations but no signals. For beats, set data.name to heart_rate."
        )
    check_size(path, columns=header.n_sig)
    if 8 * (header.sig_len or 0) * header.n_sig > MAX_BYTES:
        raise WavetsError(
            f"Its {header.sig_len:,} samples of {header.n_sig} signals are over the limit of "
            f"{MAX_BYTES:,} bytes."
        )
    record = wfdb.rdrecord(name)
    names = [
        f"{n}_{i + 1}" if record.sig_name.count(n) > 1 else str(n)
        for i, n in enumerate(record.sig_name)
    ]
    frame = pd.DataFrame(record.p_signal, columns=names)
    frame.insert(0, TIME, np.arange(len(frame)) / record.fs)
    frame.attrs["time_format"] = "number"
    return frame


def whole_records(headers: list[Path]) -> list[Path]:
    """Those that are not a segment of another."""
    lines = (line for file in headers for line in file.read_text(errors="replace").splitlines()[1:])
    segments = {line.split()[0] for line in lines if line.strip()}
    return [file for file in headers if file.stem not in segments]
