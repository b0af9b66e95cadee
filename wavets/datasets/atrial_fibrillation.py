"""RR intervals and rhythms of the MIT-BIH Atrial Fibrillation Database (Moody and Mark, 1983)."""

from pathlib import Path

import numpy as np
import pandas as pd

from wavets.core.storage import cache_folder
from wavets.datasets.beats import BEAT_SYMBOLS, find_records, read_annotations
from wavets.datasets.downloads import Source, fetch
from wavets.errors import WavetsError

HOME = "https://physionet.org/files/afdb/1.0.0"
RECORDS = [
    "00735",
    "03665",
    "04015",
    "04043",
    "04048",
    "04126",
    "04746",
    "04908",
    "04936",
    "05091",
    "05121",
    "05261",
    "06426",
    "06453",
    "06995",
    "07162",
    "07859",
    "07879",
    "07910",
    "08215",
    "08219",
    "08378",
    "08405",
    "08434",
    "08455",
]


def load(path: str | Path | None = None) -> pd.DataFrame:
    """A row for each interval: its end as `ds` in seconds, `log_rr`, and the `label` AFIB or other.

    `path` is a folder of WFDB records with rhythms in .atr files, and beats in .qrs files or in
    the same .atr files.
    """
    if path is None:
        names = [f"{record}.{suffix}" for record in RECORDS for suffix in ("hea", "atr", "qrs")]
        for name in names:
            fetch(Source(f"afdb/{name}", f"{HOME}/{name}"))
        path = cache_folder() / "afdb"
    return pd.concat(
        [_record(name, file) for name, file in find_records(path).items()], ignore_index=True
    )


def _record(name: str, file: Path) -> pd.DataFrame:
    if not file.with_suffix(".atr").exists():
        raise WavetsError(f"{file} has no rhythm annotations beside it: {name}.atr is missing.")
    marks, rhythms = read_annotations(file), read_annotations(file.with_suffix(".atr"))
    beats = np.unique(marks["sample"][marks["symbol"].isin(BEAT_SYMBOLS)]) / marks.attrs["rate"]
    rhythms = rhythms[rhythms["note"].str.startswith("(")]
    is_fibrillation = np.append(False, rhythms["note"].str.startswith("(AFIB"))
    current = np.searchsorted(rhythms["sample"] / rhythms.attrs["rate"], beats[1:], side="right")
    label = np.where(is_fibrillation[current], "AFIB", "other")
    return pd.DataFrame(
        {"unique_id": name, "ds": beats[1:], "log_rr": np.log(np.diff(beats)), "label": label}
    )
