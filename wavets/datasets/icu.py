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
    events["value"] = events["value"].mask(events["value"] == -1)  # the mark for unknown

    keys = ["unique_id", "ds"]
    frame = widen(events.dropna(subset="name"), keys, "name", "value").groupby(keys).mean()
    frame = frame.reindex(columns=[*VARIABLES, *DESCRIPTORS]).reset_index()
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
    hours, label = "ICULOS", "SepsisLabel"
    if not stays:
        raise WavetsError(f"{path} holds no stays, such as p000001.psv. They come from {HOME_2019}")
    lines = {name: text.strip().splitlines() or [b""] for name, text in sorted(stays.items())}
    header = next(iter(lines.values()))[0]
    for name, (own_header, *_) in lines.items():
        if own_header != header or not {hours, label} <= set(header.decode("latin-1").split("|")):
            raise WavetsError(f"{name}.psv in {path} does not have the challenge's columns.")
    rows = [row for own in lines.values() for row in own[1:]]
    try:
        text = io.BytesIO(b"\n".join([header, *rows]))
        frame = pd.read_csv(text, sep="|", skip_blank_lines=False)
    except pd.errors.ParserError as error:
        raise WavetsError(f"A stay in {path} cannot be read: {error}") from None
    ids = np.repeat(list(lines), [len(own) - 1 for own in lines.values()])
    keys = pd.DataFrame({"unique_id": ids, "ds": frame[hours]})
    return keys.join(frame.rename(columns={label: "label"}))


def _files_in(source: Path, wanted: re.Pattern) -> dict[str, bytes]:
    """The content of each wanted file of a folder or an archive, by its name less the suffix."""
    if source.is_dir() or wanted.fullmatch(source.name):
        files = sorted(source.rglob("*")) if source.is_dir() else [source]
        return {file.stem: file.read_bytes() for file in files if wanted.fullmatch(file.name)}
    try:
        if zipfile.is_zipfile(source):
            with zipfile.ZipFile(source) as zipped:
                names = [name for name in zipped.namelist() if wanted.fullmatch(Path(name).name)]
                return {Path(name).stem: zipped.read(name) for name in names}
        with tarfile.open(source) as tar:
            entries = ((Path(each.name), tar.extractfile(each)) for each in tar if each.isfile())
            return {x.stem: file.read() for x, file in entries if file and wanted.fullmatch(x.name)}
    except (tarfile.TarError, zipfile.BadZipFile, EOFError) as error:
        raise WavetsError(f"{source} is not a whole archive: {error}") from None
