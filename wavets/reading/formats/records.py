"""WFDB signal records."""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, warn
from wavets.reading.options import MAX_BYTES, check_size
from wavets.tables.frames import TIME


def read_record(path: Path) -> pd.DataFrame:
    """Every sample of the signals in physical units, with `ds` in seconds."""
    import wfdb

    name = str(path.resolve().with_suffix(""))
    header = wfdb.rdheader(name)
    if not header.n_sig:
        raise WavetsError(
            "It has annotations but no signals. For beats, set data.name to heart_rate."
        )
    check_size(path, columns=header.n_sig)
    _check_rows(header.sig_len or 0, header.n_sig)
    # Smoothing would average a frame's samples, and with them the code for an invalid one.
    record = wfdb.rdrecord(name, smooth_frames=False)
    names = [
        f"{n}_{i + 1}" if record.sig_name.count(n) > 1 else str(n)
        for i, n in enumerate(record.sig_name)
    ]
    # A frame has a row for each moment at which some signal has a sample.
    counts = [count or 1 for count in record.samps_per_frame]
    ticks = math.lcm(*counts)
    own_moments = [np.arange(0, ticks, ticks // count) for count in counts]
    moments = np.unique(np.concatenate(own_moments))
    _check_rows(record.sig_len * len(moments), len(names))
    values = np.full((record.sig_len, len(moments), len(names)), np.nan)
    for place, (own, signal) in enumerate(zip(own_moments, record.e_p_signal, strict=True)):
        values[:, np.searchsorted(moments, own), place] = signal.reshape(-1, len(own))
    if slower := [name for name, count in zip(names, counts, strict=True) if count < len(moments)]:
        warn(
            f"The signals have different rates, up to {record.fs * max(counts):g} Hz. "
            f"{listing(slower)} is missing between its own samples."
        )
    frame = pd.DataFrame(values.reshape(-1, len(names)), columns=names)
    in_frames = np.arange(record.sig_len)[:, None] + moments / ticks
    frame.insert(0, TIME, in_frames.ravel() / record.fs)
    frame.attrs["time_format"] = "number"
    return frame


def _check_rows(rows: int, signals: int) -> None:
    if 8 * rows * signals > MAX_BYTES:
        raise WavetsError(
            f"Its {rows:,} samples of {signals} signals are over the limit of {MAX_BYTES:,} bytes."
        )


def whole_records(headers: list[Path]) -> list[Path]:
    """Those that are not a segment of another."""
    lines = (line for file in headers for line in file.read_text(errors="replace").splitlines()[1:])
    segments = {line.split()[0] for line in lines if line.strip()}
    return [file for file in headers if file.stem not in segments]
