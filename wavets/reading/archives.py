"""The Monash archive's `.tsf`, and the `.ts` of the UCR and UEA archives.

Both have `@tag value` lines, then `@data`, then a series a line. In a `.tsf` its attributes come
before its values, and in a `.ts` its label comes after its signals.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int, Shaped

from wavets.errors import WavetsError, listing, warn
from wavets.tables.frames import ID, LABEL, TARGET, TIME
from wavets.tables.patterns import ONE_DAY, ONE_MONTH, day_of_month

# Comments and blank lines, then a tag that one of the two formats has.
OPENING = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:[ \t]*(?:[#%][^\r\n]*)?[\r\n])*+[ \t]*"
    rb"(?=@(?:relation|attribute|frequency|horizon|problemname|timestamps|univariate|missing"
    rb"|dimensions?|equallength|serieslength|classlabel|targetlabel|data)\s)",
    re.I,
)
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 7 * 86_400}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
FREQUENCY = re.compile(rf"(?:(\d+)_)?({'|'.join([*SECONDS, *MONTHS])})(?:s|ly)?")
OTHER_SPELLINGS = {"daily": "day", "half_hourly": "30_minutes"}
KINDS = ("string", "numeric", "date")

# In a .ts, time stamps have colons of their own, but are in brackets.
COLON_OUTSIDE_BRACKETS = re.compile(r":(?![^()]*\))")
Signals = tuple[Shaped[np.ndarray, " steps"], Float64[np.ndarray, "steps signals"]]
PAIR = re.compile(r"\(([^()]*),([^(),]*)\)")


class Tagged(NamedTuple):
    tags: list[tuple[str, list[str]]]  # each in lower case, with the words after it
    lines: list[tuple[int, str]]  # of the data, each with its number from 1

    def words(self, tag: str) -> list[str]:
        return next((words for name, words in self.tags if name == tag), [])

    def says(self, tag: str) -> bool:
        return [word.lower() for word in self.words(tag)[:1]] == ["true"]


def blank_description(data: bytes) -> bytes:
    """Without the opening comments, whose code page then need not be guessed."""
    opening = OPENING.match(data)
    if opening is None:
        return data
    return re.sub(rb"[^\r\n]", b"", opening[0]) + data[opening.end() :]


def read_archive(data: bytes) -> pd.DataFrame:
    tags: list[tuple[str, list[str]]] = []
    lines = []
    has_begun = False
    for number, text in enumerate(data.decode().split("\n"), start=1):
        line = text.strip()
        if not line or line.startswith(("#", "%")):
            continue
        if has_begun:
            lines.append((number, line))
        elif line.startswith("@"):
            tag, *words = line.split()
            tags.append((tag[1:].lower(), words))
            has_begun = tag.lower() == "@data"
        else:
            raise WavetsError(f"Line {number} has data, but no line above it says @data.")
    if not lines:
        raise WavetsError("It has no series under a line that says @data.")
    file = Tagged(tags, lines)
    return _read_tsf(file) if file.words("attribute") else _read_ts(file)


def _values(text: str, line: int) -> Float64[np.ndarray, " steps"]:
    """Numbers between commas, with `?` for a missing one."""
    if not text.strip():
        return np.zeros(0)
    try:
        return np.array(text.replace("?", "nan").split(","), np.float64)
    except ValueError as error:
        cell = str(error).rpartition(": ")[2][:40]
        raise WavetsError(
            f"Line {line} has {cell} among its values, which is neither a number nor '?'."
        ) from None


def _read_tsf(file: Tagged) -> pd.DataFrame:
    """The values are `y`. Attributes other than the name and the start are static columns."""
    kinds = _attribute_kinds(file)
    rows, series = [], []
    for number, line in file.lines:
        *fields, values = line.split(":")
        if len(fields) != len(kinds) or not values:
            raise WavetsError(
                f"Line {number} should have {listing(kinds)} and then values, between colons."
            )
        rows.append([field.strip() for field in fields])
        series.append(_values(values, number))
    attributes = pd.DataFrame(rows, columns=list(kinds))
    ids = _pop_ids(attributes, kinds)
    owners = np.arange(len(series)).repeat([len(values) for values in series])
    steps = np.concatenate([np.arange(len(values)) for values in series])

    frame = pd.DataFrame({ID: ids.array[owners], TIME: steps, TARGET: np.concatenate(series)})
    start = next((name for name, kind in kinds.items() if kind == "date"), None)
    frequency = "_".join(file.words("frequency")).lower()
    if start and frequency:
        frame[TIME] = _times(_starts(attributes.pop(start))[owners], steps, frequency)
    elif start:
        warn("The file gives no @frequency, so the steps of each series are numbered from 0.")
    for name, column in attributes.items():
        if kinds[name] == "numeric":
            column = pd.to_numeric(column.mask(column == "?"))
        frame[name] = column.array[owners]
    frame.attrs["time_format"] = "number"
    return frame


def _attribute_kinds(file: Tagged) -> dict[str, str]:
    attributes = [words for tag, words in file.tags if tag == "attribute"]
    for words in attributes:
        if len(words) != 2 or words[1] not in KINDS:
            raise WavetsError(
                f"'@attribute {' '.join(words)[:60]}' should give a name and one of "
                f"{listing(KINDS)}. Weka's ARFF files are not read: use the .ts file."
            )
    return {words[0]: words[1] for words in attributes}


def _pop_ids(attributes: pd.DataFrame, kinds: dict[str, str]) -> pd.Series:
    """The first text that differs on every line, or else the lines' places."""
    for name in sorted(kinds, key=lambda name: name != "series_name"):
        if kinds[name] == "string" and attributes[name].is_unique:
            return attributes.pop(name)
    return pd.Series(np.arange(len(attributes)))


def _starts(column: pd.Series) -> np.ndarray:
    # NumPy's seconds reach the centuries that pandas' nanoseconds do not.
    spelled = column.str.replace(r" (\d\d)-(\d\d)-(\d\d)$", r"T\1:\2:\3", regex=True)
    try:
        starts = np.array(spelled.tolist(), "M8[s]")
    except ValueError as error:
        raise WavetsError(f"A {column.name} is not like 2024-01-31 00-00-00: {error}") from None
    if np.isnat(starts).any():
        raise WavetsError(f"Series number {np.isnat(starts).argmax() + 1} has no {column.name}.")
    return starts


def _times(starts: np.ndarray, steps: Int[np.ndarray, " rows"], frequency: str) -> np.ndarray:
    match = FREQUENCY.fullmatch(OTHER_SPELLINGS.get(frequency, frequency))
    if match is None:
        raise WavetsError(f"The @frequency {frequency!r} is not like 'daily' or '10_minutes'.")
    units, unit = steps * int(match[1] or 1), match[2]
    if unit in SECONDS:
        return (starts + units * np.timedelta64(SECONDS[unit], "s")).astype("M8[us]")
    days, months = starts.astype("M8[D]"), starts.astype("M8[M]")
    is_month_end = days == day_of_month(months, 31)
    day = np.where(is_month_end, 31, (days - months) // ONE_DAY + 1)
    reached = day_of_month(months + units * MONTHS[unit] * ONE_MONTH, day)
    return (reached + (starts - days)).astype("M8[us]")


def _read_ts(file: Tagged) -> pd.DataFrame:
    """Series are numbered from 0. One signal is `y`; several are `signal_1` and so on."""
    has_labels = file.says("classlabel") or file.says("targetlabel")
    has_times = file.says("timestamps")
    labels = []
    series: list[Signals] = []
    for number, line in file.lines:
        signals = COLON_OUTSIDE_BRACKETS.split(line) if has_times else line.split(":")
        if has_labels:
            labels.append(signals.pop().strip())
        if not any(signals):
            raise WavetsError(f"Line {number} should have values, a colon and a label.")
        if series and len(signals) != (count := series[0][1].shape[1]):
            raise WavetsError(
                f"Line {number} has {len(signals)} signals, but the first series has {count}."
            )
        series.append((_stamped if has_times else _counted)(signals, number))

    times, values = map(np.concatenate, zip(*series, strict=True))
    owners = np.arange(len(series)).repeat([len(stamps) for stamps, _ in series])
    names = [f"signal_{n + 1}" for n in range(values.shape[1])] if values.shape[1] > 1 else [TARGET]
    frame = pd.DataFrame({ID: owners, TIME: times, **dict(zip(names, values.T, strict=True))})
    if has_labels:
        frame[LABEL] = _labels(labels, file).array[owners]
    frame.attrs = {"time_format": "number", "numbered_series": True}
    return frame


def _counted(signals: list[str], line: int) -> Signals:
    """A signal that is shorter than the others is missing at its end."""
    columns = [_values(signal, line) for signal in signals]
    values = np.full((max(map(len, columns)), len(columns)), np.nan)
    for place, column in enumerate(columns):
        values[: len(column), place] = column
    return np.arange(len(values)), values


def _stamped(signals: list[str], line: int) -> Signals:
    """From `(time,value)` pairs. Each signal may have times of its own."""
    columns = []
    for signal in signals:
        if PAIR.sub("", signal).strip(", "):
            raise WavetsError(f"With @timeStamps true, line {line} should hold (time,value) pairs.")
        pairs = PAIR.findall(signal)
        values = _values(",".join(value or "?" for _, value in pairs), line)
        column = pd.Series(values, [time.strip() for time, _ in pairs])
        if column.index.has_duplicates:
            raise WavetsError(f"Line {line} has two values of one signal at the same time.")
        columns.append(column)
    table = pd.concat(columns, axis=1)
    return table.index.to_numpy(object), table.to_numpy(np.float64)


def _labels(cells: list[str], file: Tagged) -> pd.Series:
    """Targets are numbers. So are classes that are all plain whole numbers."""
    labels = pd.Series(cells).mask(lambda labels: labels == "?")
    if not file.says("classlabel"):
        return pd.to_numeric(labels).astype(np.float64)
    declared = {name.lower() for name in file.words("classlabel")[1:]}
    strays = sorted(name for name in labels.dropna().unique() if name.lower() not in declared)
    if declared and strays:
        raise WavetsError(f"The labels {listing(strays, 3)[:80]} are not listed in @classLabel.")
    if labels.dropna().str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.0)?").all():
        return pd.to_numeric(labels)
    return labels
