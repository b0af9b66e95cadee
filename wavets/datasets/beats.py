"""Heartbeat intervals from WFDB annotations and from text files."""

import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import WavetsError, existing, listing, warn

# WFDB's beat labels. Its other annotations mark rhythms, noise and comments.
BEAT_SYMBOLS = tuple("NLRBAaJSVrFejnE/fQ?")
# People have reviewed the beats in .atr, and programs made the others.
ANNOTATORS = ("atr", "qrs", "ecg")
TEXT_SUFFIXES = (".csv", ".txt", ".rr", ".tsv")
# PhysioNet folders hold these beside their records.
NOT_RECORDS = re.compile(r"readme|licen[sc]e|sha\d*sums|md5sums|notes|records|annotators", re.I)
NUMBER = re.compile(r"\d*\.?\d+(e[-+]?\d+)?")
# No heart beats as slowly as once in ten seconds, or as fast as once in ten milliseconds.
LONGEST_SECONDS = 10
# Whole numbers may be samples, which ann2rr prints by default, or milliseconds. At the usual rates
# of 128 to 500 Hz, a median under the first of these is likely samples, and over the second not.
LIKELY_SAMPLES, SURELY_MILLISECONDS = 500, 700
STATED_RATE = re.compile(
    r"(\d+(?:\.\d+)?) ?hz|(?:\bfs|sampl\w+[ _](?:rate|frequency))\W+(\d+(?:\.\d+)?)", re.I
)
STATED_MILLISECONDS = re.compile(r"(?<![a-z])(ms|msecs?|milliseconds?)(?![a-z])", re.I)


def find_records(path: str | Path, annotator: str | None = None) -> dict[str, Path]:
    """The file with each record's beats, by the record's name, from a file or a tree of folders."""
    path = existing(path)
    files = sorted(path.rglob("[!.]*")) if path.is_dir() else [path]
    annotations: dict[Path, list[Path]] = {}
    for suffix in (annotator,) if annotator else ANNOTATORS:
        for file in files:
            if file.suffix == f".{suffix}":
                annotations.setdefault(file.with_suffix(""), []).append(file)
    texts = [file for file in files if _is_text(file) and not NOT_RECORDS.fullmatch(_name(file))]
    found = [_with_beats(each) for each in annotations.values()]
    found = found or (texts if path.is_dir() else files)
    if not found:
        raise WavetsError(
            f"{path} holds no WFDB annotations (.{annotator or ', .'.join(ANNOTATORS)}) "
            f"and no lists of RR intervals ({', '.join(TEXT_SUFFIXES)})."
        )
    return _by_name(found)


def _with_beats(files: list[Path]) -> Path:
    """The first of a record's annotation files that holds beats. In afdb, .atr has only rhythms."""
    for file in files[:-1]:
        if read_annotations(file)["symbol"].isin(BEAT_SYMBOLS).mean() > 0.5:
            return file
    return files[-1]


def _by_name(files: list[Path]) -> dict[str, Path]:
    """PhysioNet keeps earlier versions of records in a subfolder, such as afdb's `old`."""
    records: dict[str, Path] = {}
    superseded = []
    for file in sorted(files, key=lambda file: len(file.parts)):
        current = records.setdefault(_name(file), file)
        if current.parent in file.parent.parents:
            superseded.append(file.relative_to(current.parent).as_posix())
        elif current != file:
            raise WavetsError(f"{current} and {file} have the same record name.")
    if superseded:
        warn(f"Left out {listing(superseded)}: the folder above has records of the same names.")
    return dict(sorted(records.items()))


def read_intervals(file: Path, sampling_rate: float | None = None) -> pd.DataFrame:
    """`seconds` between beats, and whether the beats at both ends are `normal`.

    Args:
        file: WFDB annotations, or text with an interval on each line.
        sampling_rate: in Hz, for text whose intervals are counted in samples.
    """
    if _is_text(file) or (
        not file.with_suffix(".hea").exists() and file.suffix[1:] not in ANNOTATORS
    ):
        return _from_text(file, sampling_rate)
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


def _from_text(file: Path, sampling_rate: float | None) -> pd.DataFrame:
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
    seconds = values / _units_a_second(values, " ".join(lines[: rows[0]]), file, sampling_rate)
    if not any(symbols):
        return pd.DataFrame({"seconds": seconds, "normal": True})
    # The first row has no opening beat: it is the offset from the start of the record.
    return _intervals(seconds[1:], symbols)


def _units_a_second(
    intervals: Float64[np.ndarray, " beats"], heading: str, file: Path, sampling_rate: float | None
) -> float:
    """1 for seconds, 1000 for milliseconds, or the rate for samples."""
    median = np.median(intervals)
    if median <= LONGEST_SECONDS:
        return 1
    if STATED_MILLISECONDS.search(heading):
        return 1000
    if sampling_rate:
        return sampling_rate
    if (intervals % 1).any():
        return 1000
    if stated := STATED_RATE.search(heading):
        return float(stated[1] or stated[2])
    rate = _rate_in_header(file)
    if rate and median / rate < 2:  # or else milliseconds happen to lie beside the record
        return rate
    advice = (
        f"If they are samples, as ann2rr prints by default, put {_name(file)}.hea beside the file "
        "or set data.heart_rate.sampling_rate. For milliseconds, set that to 1000."
    )
    if median < LIKELY_SAMPLES or "sample" in heading.lower():
        raise WavetsError(f"The intervals in {file} are about {median:g}, in no unit. {advice}")
    if median < SURELY_MILLISECONDS:
        warn(f"The intervals in {file.name}, about {median:g}, are read as milliseconds. {advice}")
    return 1000


def _rate_in_header(file: Path) -> float | None:
    import wfdb

    for name in (_name(file), file.name.partition(".")[0]):
        if file.with_name(f"{name}.hea").exists():
            try:
                return wfdb.rdheader(str(file.resolve().with_name(name))).fs
            except (ValueError, IndexError) as error:
                raise WavetsError(f"{name}.hea is not a WFDB header: {error}") from None
    return None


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
