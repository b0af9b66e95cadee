"""The Monash archive's `.tsf`: on each line a series' attributes, then its values."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.errors import WavetsError, listing, warn
from wavets.reading.formats.tagged import Tagged, parse_values
from wavets.tables.frames import ID, TARGET, TIME
from wavets.tables.patterns import ONE_DAY, ONE_MONTH, day_of_month

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 7 * 86_400}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
FREQUENCY = re.compile(rf"(?:(\d+)_)?({'|'.join([*SECONDS, *MONTHS])})(?:s|ly)?")
OTHER_SPELLINGS = {"daily": "day", "half_hourly": "30_minutes"}
KINDS = ("string", "numeric", "date")


def read_monash(file: Tagged) -> pd.DataFrame:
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
        series.append(parse_values(values, number))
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
