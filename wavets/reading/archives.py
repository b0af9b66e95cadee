"""The Monash archive's `.tsf`, and the `.ts` of the UCR and UEA archives.

Both have `@tag value` lines, then `@data`, then a series a line. In a `.tsf` its attributes come
before its values, and in a `.ts` its label comes after its signals.
"""

import collections
import re

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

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
PAIR = re.compile(r"\(([^()]*),([^(),]*)\)")
Lines = list[tuple[int, str]]  # each with its number from 1


def read_archive(text: str) -> pd.DataFrame:
    numbered = enumerate(map(str.strip, text.split("\n")), start=1)
    lines = ((n, line) for n, line in numbered if line and not line.startswith(("#", "%")))
    tags: dict[str, list[str]] = collections.defaultdict(list)  # in lower case, with their words
    for number, line in lines:
        tag, *words = line.split()
        if tag.lower() == "@data":
            break
        if not tag.startswith("@"):
            raise WavetsError(f"Line {number} has data, but no line above it says @data.")
        if tag.lower() == "@attribute" and (len(words) != 2 or words[1] not in KINDS):
            raise WavetsError(
                f"{line[:70]!r} should give a name and one of {listing(KINDS)}. Weka's ARFF files "
                "are not read: use the .ts file."
            )
        tags[tag[1:].lower()] += words
    if not (data := list(lines)):
        raise WavetsError("It has no series under a line that says @data.")
    frame = _read_tsf(tags, data) if tags["attribute"] else _read_ts(tags, data)
    frame.attrs = {"time_format": "number", "numbered_series": not tags["attribute"]}
    return frame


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


def _read_tsf(tags: dict[str, list[str]], lines: Lines) -> pd.DataFrame:
    """The values are `y`. Attributes other than the name and the start are static columns."""
    kinds = dict(zip(tags["attribute"][::2], tags["attribute"][1::2], strict=True))
    rows, series = [], []
    for number, line in lines:
        *fields, values = line.split(":")
        if len(fields) != len(kinds) or not values:
            raise WavetsError(
                f"Line {number} should have {listing(kinds)} and then values, between colons."
            )
        rows.append([field.strip() for field in fields])
        series.append(_values(values, number))
    attributes = pd.DataFrame(rows, columns=list(kinds))
    texts = sorted((n for n in kinds if kinds[n] == "string"), key=lambda n: n != "series_name")
    id = next((name for name in texts if attributes[name].is_unique), None)
    ids = attributes.pop(id) if id else attributes.index
    owners = np.arange(len(series)).repeat([len(values) for values in series])
    steps = np.concatenate([np.arange(len(values)) for values in series])

    frame = pd.DataFrame({ID: ids.array[owners], TIME: steps, TARGET: np.concatenate(series)})
    start = next((name for name, kind in kinds.items() if kind == "date"), None)
    frequency = "_".join(tags["frequency"]).lower()
    if start and frequency:
        frame[TIME] = _times(attributes.pop(start), owners, steps, frequency)
    elif start:
        warn("The file gives no @frequency, so the steps of each series are numbered from 0.")
    for name, column in attributes.items():
        if kinds[name] == "numeric":
            column = pd.to_numeric(column.mask(column == "?"))
        frame[name] = column.array[owners]
    return frame


def _times(
    column: pd.Series,
    owners: Int[np.ndarray, " rows"],
    steps: Int[np.ndarray, " rows"],
    frequency: str,
) -> np.ndarray:
    # NumPy's seconds reach the centuries that pandas' nanoseconds do not.
    spelled = column.str.replace(r" (\d\d)-(\d\d)-(\d\d)$", r"T\1:\2:\3", regex=True)
    starts = np.array(spelled.tolist(), "M8[s]")[owners]
    if np.isnat(starts).any():
        raise WavetsError(f"Series number {owners[np.isnat(starts)][0] + 1} has no {column.name}.")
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


def _read_ts(tags: dict[str, list[str]], lines: Lines) -> pd.DataFrame:
    """Series are numbered from 0. One signal is `y`; several are `signal_1` and so on."""
    said = {tag for tag, words in tags.items() if words and words[0].lower() == "true"}
    labels, times = [], []
    series: list[np.ndarray] = []
    for number, line in lines:
        signals = COLON_OUTSIDE_BRACKETS.split(line) if "timestamps" in said else line.split(":")
        if said & {"classlabel", "targetlabel"}:
            labels.append(signals.pop().strip())
        if not any(signals):
            raise WavetsError(f"Line {number} should have values, a colon and a label.")
        if series and len(signals) != (count := series[0].shape[1]):
            raise WavetsError(
                f"Line {number} has {len(signals)} signals, but the first series has {count}."
            )
        if "timestamps" in said:  # each signal may have times of its own
            table = pd.concat([_stamped(signal, number) for signal in signals], axis=1)
            times.append(table.index.to_numpy(object))
            series.append(table.to_numpy(np.float64))
        else:  # a signal that is shorter than the others is missing at its end
            columns = [_values(signal, number) for signal in signals]
            times.append(np.arange(length := max(map(len, columns))))
            series.append(np.array([np.append(x, [np.nan] * (length - len(x))) for x in columns]).T)

    values, owners = np.concatenate(series), np.arange(len(series)).repeat(list(map(len, series)))
    names = [f"signal_{n + 1}" for n in range(values.shape[1])] if values.shape[1] > 1 else [TARGET]
    frame = pd.DataFrame(values, columns=names).assign(**{ID: owners, TIME: np.concatenate(times)})
    if labels:
        classes = tags["classlabel"][1:] if "classlabel" in said else None
        frame[LABEL] = _labels(labels, classes).array[owners]
    return frame


def _stamped(signal: str, line: int) -> pd.Series:
    if PAIR.sub("", signal).strip(", "):
        raise WavetsError(f"With @timeStamps true, line {line} should hold (time,value) pairs.")
    pairs = PAIR.findall(signal)
    values = _values(",".join(value or "?" for _, value in pairs), line)
    column = pd.Series(values, [time.strip() for time, _ in pairs])
    if column.index.has_duplicates:
        raise WavetsError(f"Line {line} has two values of one signal at the same time.")
    return column


def _labels(cells: list[str], classes: list[str] | None) -> pd.Series:
    """Targets are numbers. So are classes that are all plain whole numbers."""
    labels = pd.Series(cells).mask(lambda labels: labels == "?")
    if classes is None:
        return pd.to_numeric(labels).astype(np.float64)
    declared = {name.lower() for name in classes}
    strays = sorted(name for name in labels.dropna().unique() if name.lower() not in declared)
    if declared and strays:
        raise WavetsError(f"The labels {listing(strays, 3)[:80]} are not listed in @classLabel.")
    if labels.dropna().str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.0)?").all():
        return pd.to_numeric(labels)
    return labels
