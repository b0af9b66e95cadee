"""ICU stays, from two PhysioNet challenges (Silva et al., 2012; Reyna et al., 2020)."""

import io
import re
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from wavets.datasets.downloads import Source, locate
from wavets.errors import WavetsError, existing
from wavets.tables.tidy import widen

HOME_2012 = "https://physionet.org/files/challenge-2012/1.0.0"
HOME_2019 = "https://physionet.org/content/challenge-2019/1.0.0/"
STAY_2012, SEPSIS_STAY = re.compile(r"\d+\.txt"), re.compile(r"[^.].*\.psv")
# The columns of 2012.
DESCRIPTORS = ["Age", "Gender", "Height", "ICUType"]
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


def load_physionet2012(path: str | Path | None = None, sets: str = "ab") -> pd.DataFrame:
    """A row for each time of each stay: `ds` in hours, the variables, the descriptors and `label`.

    They cover the first 48 hours. The label is death in hospital. Values measured twice in one
    minute are averaged. With more than one set, a `split` column marks the last for testing.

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
    def located(name: str, *other_names: str) -> Path:
        return locate(Source(name, f"{HOME_2012}/{name}"), path, *other_names)

    stays = f"set-{letter}"
    texts = _files_in(located(f"{stays}.tar.gz", f"{stays}.zip", stays), STAY_2012)
    outcomes = located(f"Outcomes-{letter}.txt")
    try:
        labels = pd.read_csv(outcomes).set_index("RecordID")["In-hospital_death"]
    except (KeyError, ValueError) as error:
        raise WavetsError(f"{outcomes} is not the challenge's outcomes: {error}") from None
    if not texts:
        raise WavetsError(f"{stays} holds no stays, which are files such as 132539.txt.")
    events = _stacked(texts, {"Time", "Parameter", "Value"}, ",").astype({"unique_id": int})
    codes, clock = pd.factorize(events.pop("Time"))
    events["ds"] = np.array([int(time[:-3]) + int(time[-2:]) / 60 for time in clock])[codes]
    events["Value"] = events["Value"].mask(events["Value"] == -1)  # the mark for unknown

    keys = ["unique_id", "ds"]
    frame = widen(events.dropna(subset="Parameter"), keys, "Parameter", "Value")
    frame = frame.groupby(keys).mean().reindex(columns=[*VARIABLES, *DESCRIPTORS]).reset_index()
    frame[DESCRIPTORS] = frame.groupby("unique_id")[DESCRIPTORS].transform("first")
    return frame.assign(label=frame["unique_id"].map(labels))


def load_sepsis2019(path: str | Path) -> pd.DataFrame:
    """A row for each hour of each stay: `ds`, 34 signals, six descriptors and `label`.

    `ds` counts the hours since admission to the unit, as the descriptor `ICULOS` does. The label
    is 1 from six hours before the onset of sepsis.

    Args:
        path: a .psv file, a folder of them, or a .tar.gz or .zip of them. A folder may also hold
            such archives.
    """
    path = existing(path)
    stays = _files_in(path, SEPSIS_STAY)
    for archive in sorted([*path.glob("*.tar.gz"), *path.glob("*.zip")]) if not stays else ():
        stays |= _files_in(archive, SEPSIS_STAY)
    if not stays:
        raise WavetsError(f"{path} holds no stays, such as p000001.psv. They come from {HOME_2019}")
    frame = _stacked(stays, {"ICULOS", "SepsisLabel"}, "|")
    frame.insert(1, "ds", frame["ICULOS"])
    return frame.rename(columns={"SepsisLabel": "label"})


def _stacked(stays: dict[str, bytes], columns: set[str], sep: str) -> pd.DataFrame:
    """The rows of files with one header, each with its file's stem as `unique_id`."""
    lines = {name: text.strip().splitlines() or [b""] for name, text in sorted(stays.items())}
    header = next(iter(lines.values()))[0]
    for name, own in lines.items():
        if own[0] != header or not columns <= set(header.decode("latin-1").split(sep)):
            raise WavetsError(f"{name} does not have the challenge's columns.")
    text = b"\n".join([header, *(row for own in lines.values() for row in own[1:])])
    try:
        frame = pd.read_csv(io.BytesIO(text), sep=sep, skip_blank_lines=False)
    except pd.errors.ParserError as error:
        raise WavetsError(f"One of the stays cannot be read: {error}") from None
    ids = [Path(name).stem for name in lines]
    frame.insert(0, "unique_id", np.repeat(ids, [len(own) - 1 for own in lines.values()]))
    return frame


def _files_in(source: Path, wanted: re.Pattern) -> dict[str, bytes]:
    """The content of each wanted file of a folder or an archive, by its name."""
    if source.is_dir() or wanted.fullmatch(source.name):
        files = sorted(source.rglob("*")) if source.is_dir() else [source]
        return {file.name: file.read_bytes() for file in files if wanted.fullmatch(file.name)}
    try:
        if zipfile.is_zipfile(source):
            with zipfile.ZipFile(source) as zipped:
                names = [name for name in zipped.namelist() if wanted.fullmatch(Path(name).name)]
                return {Path(name).name: zipped.read(name) for name in names}
        with tarfile.open(source) as tar:
            entries = ((Path(each.name), tar.extractfile(each)) for each in tar if each.isfile())
            return {x.name: file.read() for x, file in entries if file and wanted.fullmatch(x.name)}
    except (tarfile.TarError, zipfile.BadZipFile, EOFError) as error:
        raise WavetsError(f"{source} is not a whole archive: {error}") from None
