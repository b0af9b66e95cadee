"""The first 48 hours of ICU stays, from the PhysioNet 2012 challenge (Silva et al., 2012)."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from wavets.datasets.archives import files_in
from wavets.datasets.downloads import Source, locate
from wavets.errors import WavetsError
from wavets.tables.tidy import widen

HOME = "https://physionet.org/files/challenge-2012/1.0.0"
DESCRIPTORS = ["Age", "Gender", "Height", "ICUType"]
# The challenge's mark for a value that was not recorded.
UNKNOWN = -1
VARIABLES = [
    "ALP",
    "ALT",
    "AST",
    "Albumin",
    "BUN",
    "Bilirubin",
    "Cholesterol",
    "Creatinine",
    "DiasABP",
    "FiO2",
    "GCS",
    "Glucose",
    "HCO3",
    "HCT",
    "HR",
    "K",
    "Lactate",
    "MAP",
    "MechVent",
    "Mg",
    "NIDiasABP",
    "NIMAP",
    "NISysABP",
    "Na",
    "PaCO2",
    "PaO2",
    "Platelets",
    "RespRate",
    "SaO2",
    "SysABP",
    "Temp",
    "TroponinI",
    "TroponinT",
    "Urine",
    "WBC",
    "Weight",
    "pH",
]


def load(path: str | Path | None = None, sets: str = "ab") -> pd.DataFrame:
    """A row for each time of each stay: `ds` in hours, the variables, the descriptors and `label`.

    The label is death in hospital. Values measured twice in one minute are averaged. With more
    than one set, a `split` column marks the last of them for testing.

    Args:
        path: a folder with `Outcomes-a.txt`, and `set-a` as a folder, .tar.gz or .zip.
        sets: which of the sets a, b and c to read.
    """
    if not sets or set(sets) - set("abc") or len(set(sets)) < len(sets):
        raise WavetsError(f"sets must be letters from 'abc', such as 'ab', not {sets!r}.")
    if path is not None and Path(path).is_file():
        path = Path(path).parent
    parts = [_load_set(path, letter) for letter in sets]
    if len(parts) > 1:
        parts = [part.assign(split="test" if part is parts[-1] else "train") for part in parts]
    return pd.concat(parts).sort_values(["unique_id", "ds"], ignore_index=True)


def _load_set(path: str | Path | None, letter: str) -> pd.DataFrame:
    stays, outcomes = f"set-{letter}", f"Outcomes-{letter}.txt"
    archive = Source(f"{stays}.tar.gz", f"{HOME}/{stays}.tar.gz")
    texts = files_in(locate(archive, path, f"{stays}.zip", stays), _is_stay)
    source = Source(outcomes, f"{HOME}/{outcomes}", opening=b"RecordID")
    labels = pd.read_csv(locate(source, path), index_col="RecordID")
    if not texts:
        raise WavetsError(f"{stays} holds no stays, which are files such as 132539.txt.")
    bodies = [text.strip().splitlines()[1:] for text in texts.values()]
    lines = io.BytesIO(b"\n".join(line for body in bodies for line in body))
    events = pd.read_csv(
        lines,
        names=["time", "name", "value"],
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
    )
    events["unique_id"] = np.repeat([int(name) for name in texts], [len(body) for body in bodies])
    codes, clock = pd.factorize(events.pop("time"))
    events["ds"] = np.array([int(time[:-3]) + int(time[-2:]) / 60 for time in clock])[codes]
    events["value"] = events["value"].mask(events["value"] == UNKNOWN)

    keys = ["unique_id", "ds"]
    frame = widen(events.dropna(subset="name"), keys, "name", "value").groupby(keys).mean()
    frame = frame.reindex(columns=[*VARIABLES, *DESCRIPTORS]).reset_index()
    frame[DESCRIPTORS] = frame.groupby("unique_id")[DESCRIPTORS].transform("first")
    return frame.assign(label=frame["unique_id"].map(labels["In-hospital_death"]))


def _is_stay(file: Path) -> bool:
    return file.suffix == ".txt" and file.stem.isdigit()
