"""Heart rate from beat annotations, prepared as in Finkelstein (2017), section 5.2."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from wavets.datasets.beats import find_records, read_intervals
from wavets.errors import WavetsError, listing, warn

# 200 and 30 beats a minute. An interval outside them is likely a false or a missed beat.
SHORTEST_SECONDS, LONGEST_SECONDS = 0.3, 2.0
# CAST names a record by treatment and subject, then a for before or b for on therapy.
CAST_RECORD = re.compile(r"([efm]\d{3})[a-z]")


def load(
    path: str | Path,
    beats: int = 16,
    length: int = 300,
    annotator: str | None = None,
    sampling_rate: float | None = None,
) -> pd.DataFrame:
    """Beats a minute as `y`, with each record's name as `unique_id` and its `subject`.

    Only intervals of 0.3 to 2 s between two normal beats count.

    Args:
        path: a record, or a tree of folders with WFDB annotations, ann2rr text, `rr_s,symbol`
            CSV files or plain lists of RR intervals in seconds or milliseconds.
        beats: how many intervals are averaged into one point.
        length: the points kept from the start of each record; shorter records are left out,
            with a warning. 0 keeps every record whole.
        annotator: the suffix of the annotation files, if not atr, qrs or ecg.
        sampling_rate: in Hz, for text that counts its intervals in samples and has no WFDB
            header beside it. 1000 says that they are milliseconds.
    """
    if beats < 1 or length < 0:
        raise WavetsError(
            f"beats must be 1 or more and length 0 or more, not {beats} and {length}."
        )
    if sampling_rate is not None and not sampling_rate > 0:
        raise WavetsError(f"sampling_rate must be above 0, not {sampling_rate}.")
    rates = {
        name: _heart_rate(read_intervals(file, sampling_rate), beats)
        for name, file in find_records(path, annotator).items()
    }
    short = [name for name, rate in rates.items() if len(rate) < max(length, 1)]
    enough = f"{length} points of {beats} normal beats" if length > 1 else f"{beats} normal beats"
    advice = "Lower data.heart_rate.length, or set it to 0 for whole records."
    if length <= 1:
        advice = f"Only intervals of {SHORTEST_SECONDS} to {LONGEST_SECONDS:g} s count."
    if len(short) == len(rates):
        raise WavetsError(
            f"No record in {path} has {enough}; the longest gives "
            f"{max(map(len, rates.values()))} points. {advice}"
        )
    if short:
        warn(f"Left out {listing(short)}: fewer than {enough}. {advice}")
    frames = [
        pd.DataFrame(
            {"unique_id": name, "ds": np.arange(len(rate)), "y": rate, "subject": _subject(name)}
        ).iloc[: length or None]
        for name, rate in rates.items()
        if name not in short
    ]
    return pd.concat(frames, ignore_index=True)


def _heart_rate(intervals: pd.DataFrame, beats: int) -> np.ndarray:
    plausible = intervals["seconds"].between(SHORTEST_SECONDS, LONGEST_SECONDS)
    rate = 60 / intervals["seconds"][intervals["normal"] & plausible].to_numpy()
    return rate[: len(rate) // beats * beats].reshape(-1, beats).mean(axis=1)


def _subject(record: str) -> str:
    match = CAST_RECORD.fullmatch(record)
    return match[1] if match else record
