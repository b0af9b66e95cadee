"""Heart rates and rhythms, from WFDB annotations and from text files of RR intervals."""

import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.datasets.downloads import Source, fetch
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
SURELY_SECONDS = 10
# Whole numbers may be samples, which ann2rr prints by default, or milliseconds. At the usual rates
# of 128 to 500 Hz, a median under the first of these is likely samples, and over the second not.
LIKELY_SAMPLES, SURELY_MILLISECONDS = 500, 700
STATED_RATE = re.compile(
    r"(\d+(?:\.\d+)?) ?hz|(?:\bfs|sampl\w+[ _](?:rate|frequency))\W+(\d+(?:\.\d+)?)", re.I
)
STATED_MILLISECONDS = re.compile(r"(?<![a-z])(ms|msecs?|milliseconds?)(?![a-z])", re.I)
# 200 and 30 beats a minute. An interval outside them is likely a false or a missed beat.
SHORTEST_SECONDS, LONGEST_SECONDS = 0.3, 2.0
# CAST names a record by treatment and subject, then a for before or b for on therapy.
CAST_RECORD = re.compile(r"^([efm]\d{3})[a-z]$")
AFDB_HOME = "https://physionet.org/files/afdb/1.0.0"
AFDB_RECORDS = [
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


def load_heart_rate(
    path: str | Path,
    beats: int = 16,
    length: int = 300,
    annotator: str | None = None,
    sampling_rate: float | None = None,
) -> pd.DataFrame:
    """Beats a minute as `y`, with each record's name as `unique_id` and its `subject`.

    It is prepared as in Finkelstein (2017), section 5.2. Only intervals of 0.3 to 2 s between two
    normal beats count.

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
    rates = {}
    for name, file in find_records(path, annotator).items():
        seconds = _normal_intervals(file, sampling_rate)
        rate = 60 / seconds[(seconds >= SHORTEST_SECONDS) & (seconds <= LONGEST_SECONDS)]
        rates[name] = rate[: len(rate) // beats * beats].reshape(-1, beats).mean(axis=1)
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
    kept = {name: pd.Series(x[: length or None]) for name, x in rates.items() if name not in short}
    frame = pd.concat(kept, names=["unique_id", "ds"]).reset_index(name="y")
    return frame.assign(subject=frame["unique_id"].str.replace(CAST_RECORD, r"\1", regex=True))


def load_atrial_fibrillation(path: str | Path | None = None) -> pd.DataFrame:
    """A row for each interval: its end as `ds` in seconds, `log_rr`, and the `label` AFIB or other.

    `path` is a folder of WFDB records with rhythms in .atr files, and beats in .qrs files or in
    the same .atr files. By default it is MIT-BIH's database of them (Moody and Mark, 1983).
    """
    if path is None:
        names = [f"{record}.{end}" for record in AFDB_RECORDS for end in ("hea", "atr", "qrs")]
        files = [fetch(Source(f"afdb/{name}", f"{AFDB_HOME}/{name}")) for name in names]
        path = files[0].parent
    records = [_rhythms(name, file) for name, file in find_records(path).items()]
    return pd.concat(records, ignore_index=True)


def _rhythms(name: str, file: Path) -> pd.DataFrame:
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

    def holds_beats(file: Path) -> bool:  # in afdb, .atr has only rhythms
        return read_annotations(file)["symbol"].isin(BEAT_SYMBOLS).mean() > 0.5

    found = [next(filter(holds_beats, each[:-1]), each[-1]) for each in annotations.values()]
    found = found or (texts if path.is_dir() else files)
    if not found:
        raise WavetsError(
            f"{path} holds no WFDB annotations (.{annotator or ', .'.join(ANNOTATORS)}) "
            f"and no lists of RR intervals ({', '.join(TEXT_SUFFIXES)})."
        )
    # PhysioNet keeps earlier versions of records in a subfolder, such as afdb's `old`.
    records: dict[str, Path] = {}
    superseded = []
    for file in sorted(found, key=lambda file: len(file.parts)):
        current = records.setdefault(_name(file), file)
        if current.parent in file.parent.parents:
            superseded.append(file.relative_to(current.parent).as_posix())
        elif current != file:
            raise WavetsError(f"{current} and {file} have the same record name.")
    if superseded:
        warn(f"Left out {listing(superseded)}: the folder above has records of the same names.")
    return dict(sorted(records.items()))


def _normal_intervals(file: Path, sampling_rate: float | None) -> Float64[np.ndarray, " beats"]:
    """The seconds between normal beats, from WFDB annotations or from text."""
    if _is_text(file) or not (file.with_suffix(".hea").exists() or file.suffix[1:] in ANNOTATORS):
        seconds, symbols = _from_text(file, sampling_rate)
        if not any(symbols):
            return seconds
        seconds = seconds[1:]  # the first has no opening beat: it counts from the record's start
    else:
        marks = read_annotations(file)
        beats = marks[marks["symbol"].isin(BEAT_SYMBOLS)]
        seconds, symbols = np.diff(beats["sample"]) / marks.attrs["rate"], np.array(beats["symbol"])
    return seconds[(symbols[:-1] == "N") & (symbols[1:] == "N")]


def read_annotations(file: Path) -> pd.DataFrame:
    """`sample`, `symbol` and `note` of each mark, with the sampling rate in `attrs["rate"]`."""
    import wfdb

    try:
        marks = wfdb.rdann(str(file.with_suffix("").absolute()), file.suffix[1:])
    except (ValueError, IndexError) as error:
        raise WavetsError(f"{file} is not a WFDB annotation file: {error}") from None
    if not marks.fs:
        raise WavetsError(f"{file} needs its header {file.stem}.hea, which has the sampling rate.")
    frame = pd.DataFrame({"sample": marks.sample, "symbol": marks.symbol, "note": marks.aux_note})
    frame.attrs["rate"] = marks.fs
    return frame


def _from_text(file: Path, sampling_rate: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Each line's interval in seconds, and the label of the beat that ends it, if it has one."""
    with gzip.open(file) if file.suffix == ".gz" else file.open("rb") as stream:
        lines = stream.read().decode("utf-8-sig", errors="replace").splitlines()
    # A day's hundred thousand lines hold only a few hundred distinct ones.
    codes, distinct = pd.factorize(np.array(lines, object))
    parsed = [_parse_line(line) for line in distinct]
    counts = np.array([len(numbers) for numbers, _ in parsed], int)[codes]
    is_data = np.array([bool(line.strip()) and line.lstrip()[0] != "#" for line in distinct], bool)
    rows = np.flatnonzero(is_data[codes])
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
    heading = " ".join(lines[: rows[0]])
    return values / _units_a_second(values, heading, file, sampling_rate), symbols


def _units_a_second(
    intervals: Float64[np.ndarray, " beats"], heading: str, file: Path, sampling_rate: float | None
) -> float:
    """1 for seconds, 1000 for milliseconds, or the rate for samples."""
    median = np.median(intervals)
    if median <= SURELY_SECONDS:
        return 1
    if STATED_MILLISECONDS.search(heading):
        return 1000
    if sampling_rate:
        return sampling_rate
    if (intervals % 1).any():
        return 1000
    if stated := STATED_RATE.search(heading):
        return float(stated[1] or stated[2])
    headers = (file.with_name(f"{name}.hea") for name in (_name(file), file.name.partition(".")[0]))
    if header := next(filter(Path.exists, headers), None):
        import wfdb

        try:
            rate = wfdb.rdheader(str(header.absolute().with_suffix(""))).fs
        except (ValueError, IndexError) as error:
            raise WavetsError(f"{header.name} is not a WFDB header: {error}") from None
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


def _parse_line(line: str) -> tuple[list[float], str | None]:
    """A line's numbers, and the label after the last of them."""
    # ann2rr can print times and the opening beat's label too, in brackets or before the interval.
    fields = re.sub(r'\[[^]]*\]|[,;"]', " ", line).split()
    places = [i for i, field in enumerate(fields) if NUMBER.fullmatch(field)]
    after = fields[places[-1] + 1 :] if places else []
    return [float(fields[i]) for i in places], next(iter(after), None)


def _is_text(file: Path) -> bool:
    return Path(file.name.lower().removesuffix(".gz")).suffix in TEXT_SUFFIXES


def _name(file: Path) -> str:
    return Path(file.name.removesuffix(".gz")).stem
