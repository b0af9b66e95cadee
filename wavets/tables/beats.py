"""Heartbeat intervals from WFDB annotations and from text files."""

import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, existing

# WFDB's beat labels. Its other annotations mark rhythms, noise and comments.
BEAT_SYMBOLS = tuple("NLRBAaJSVrFejnE/fQ?")
ANNOTATORS = ("qrs", "ecg", "atr")  # where both exist, as in afdb, .atr holds only rhythms
TEXT_SUFFIXES = (".csv", ".txt", ".rr", ".tsv")
# PhysioNet folders hold these beside their records.
NOT_RECORDS = re.compile(r"readme|licen[sc]e|sha\d*sums|md5sums|notes|records|annotators", re.I)
NUMBER = re.compile(r"\d*\.?\d+(e[-+]?\d+)?")
# No heart beats as slowly as once in ten seconds, or as fast as once in ten milliseconds.
MILLISECONDS_ABOVE = 10


def find_records(path: str | Path, annotator: str | None = None) -> dict[str, Path]:
    """The file with each record's beats, by the record's name, from a file or a tree of folders."""
    path = existing(path)
    files = sorted(path.rglob("[!.]*")) if path.is_dir() else [path]
    annotations: dict[Path, Path] = {}
    for suffix in (annotator,) if annotator else ANNOTATORS:
        for file in files:
            if file.suffix == f".{suffix}":
                annotations.setdefault(file.with_suffix(""), file)
    texts = [file for file in files if _is_text(file) and not NOT_RECORDS.fullmatch(_name(file))]
    found = list(annotations.values()) or (texts if path.is_dir() else files)
    if not found:
        raise WavetsError(
            f"{path} holds no WFDB annotations (.{annotator or ', .'.join(ANNOTATORS)}) "
            f"and no lists of RR intervals ({', '.join(TEXT_SUFFIXES)})."
        )
    records: dict[str, Path] = {}
    for file in found:
        if records.setdefault(_name(file), file) != file:
            raise WavetsError(f"{records[_name(file)]} and {file} have the same record name.")
    return dict(sorted(records.items()))


def read_intervals(file: Path) -> pd.DataFrame:
    """`seconds` between beats, and whether the beats at both ends are `normal`."""
    if _is_text(file) or (
        not file.with_suffix(".hea").exists() and file.suffix[1:] not in ANNOTATORS
    ):
        return _from_text(file)
    marks = read_annotations(file)
    beats = marks[marks["symbol"].isin(BEAT_SYMBOLS)]
    return _intervals(np.diff(beats["sample"]) / marks.attrs["rate"], beats["symbol"].to_numpy())


def read_annotations(file: Path) -> pd.DataFrame:
    """`sample`, `symbol` and `note` of each mark, with the sampling rate in `attrs["rate"]`."""
    import wfdb

    try:
        marks = wfdb.rdann(str(file.with_suffix("").resolve()), file.suffix[1:])
    except (ValueError, IndexError) as error:
        raise WavetsError(f"{file} is not a WFDB annotation file: {error}") from None
    if not marks.fs:
        raise WavetsError(f"{file} needs its header {file.stem}.hea, which has the sampling rate.")
    frame = pd.DataFrame({"sample": marks.sample, "symbol": marks.symbol, "note": marks.aux_note})
    frame.attrs["rate"] = marks.fs
    return frame


def _from_text(file: Path) -> pd.DataFrame:
    """Lines with an interval, then perhaps the label of the beat that ends it."""
    with gzip.open(file) if file.suffix == ".gz" else file.open("rb") as stream:
        lines = stream.read().decode("utf-8-sig", errors="replace").splitlines()
    # A day's hundred thousand lines hold only a few hundred distinct ones.
    codes, distinct = pd.factorize(np.array(lines, object))
    parsed = [_parse_line(line) for line in distinct]
    counts = np.array([len(numbers) for numbers, _ in parsed], int)[codes]
    rows = np.flatnonzero(
        np.array([bool(line.strip()) and line.lstrip()[0] != "#" for line in distinct], bool)[codes]
    )
    rows = rows[1:] if len(rows) and not counts[rows[0]] else rows  # a header
    for row in rows[counts[rows] != 1][:1]:
        raise WavetsError(
            f"Line {row + 1} of {file} should hold one RR interval and at most beat labels "
            f"beside it, but reads {lines[row][:60]!r}."
        )
    if not len(rows):
        raise WavetsError(f"{file} holds no RR intervals.")
    values = np.array([next(iter(numbers), np.nan) for numbers, _ in parsed])[codes[rows]]
    symbols = np.array([symbol for _, symbol in parsed], object)[codes[rows]]
    seconds = values / (1000 if np.median(values) > MILLISECONDS_ABOVE else 1)
    if not any(symbols):
        return pd.DataFrame({"seconds": seconds, "normal": True})
    # The first row has no opening beat: it is the offset from the start of the record.
    return _intervals(seconds[1:], symbols)


def _parse_line(line: str) -> tuple[list[float], str | None]:
    """A line's numbers, and the label after the last of them."""
    # ann2rr can print times and the opening beat's label too, in brackets or before the interval.
    fields = re.sub(r'\[[^]]*\]|[,;"]', " ", line).split()
    places = [i for i, field in enumerate(fields) if NUMBER.fullmatch(field)]
    after = fields[places[-1] + 1 :] if places else []
    return [float(fields[i]) for i in places], next(iter(after), None)


def _intervals(seconds: np.ndarray, symbols: np.ndarray) -> pd.DataFrame:
    normal = symbols == "N"
    return pd.DataFrame({"seconds": seconds, "normal": normal[:-1] & normal[1:]})


def _is_text(file: Path) -> bool:
    return Path(file.name.lower().removesuffix(".gz")).suffix in TEXT_SUFFIXES


def _name(file: Path) -> str:
    return Path(file.name.removesuffix(".gz")).stem
