"""NEM12, the Australian format for meter data: a line for each channel, then one for each day."""

import csv
import math
import re

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import WavetsError, listing, warn
from wavets.reading.lines import COMMENT
from wavets.tables.frames import ID, TARGET, TIME

HEADER = re.compile(rb"^\W*100(\.0)?\W+NEM1([23])", re.I | re.M)
# Some retailers leave that out, and start with a channel and its first day.
FIRST_DAY = re.compile(rb"^\W*200\W.*\n+\W*300\W+\d{8}\W", re.M)
FIRST_CHANNEL = re.compile(rb'^"?200"? *([,;\t])', re.M)
# Room for a few comments, the header, a channel and the start of its first day.
HEAD_BYTES = 4000
CHANNEL, DAY, QUALITY = "200", "300", "400"
OTHER_RECORDS = ("100", "500", "900")
MINUTES_A_DAY = 1440
MARKET_TIME = "UTC+10:00"  # all year, in every state
# Such as kWh, MVArh and kW. Those that end in h are amounts, and the others are rates.
UNIT = re.compile(r"([km]?)(wh?|varh?|vah?|v|a)", re.I)
PREFIXES = {"": 1, "k": 1e3, "m": 1e6}
NO_READING = "N"  # the quality of an interval whose 0 only fills its place


def is_meter_data(data: bytes) -> bool:
    return bool(HEADER.search(data[:HEAD_BYTES]) or FIRST_DAY.search(data[:HEAD_BYTES]))


def read_meter_data(data: bytes) -> pd.DataFrame:
    """A series for each meter and channel, with each interval dated at its start."""
    if (header := HEADER.search(data[:HEAD_BYTES])) and header[2] == b"3":
        raise WavetsError("It is NEM13, with a meter's running totals. Only NEM12 is read.")
    opening = FIRST_CHANNEL.search(data)
    if opening is None:
        raise WavetsError("It is NEM12 meter data, but no line starts a channel with 200.")
    lines = data[opening.start() :].decode().split("\n")
    rows = csv.reader(lines, delimiter=opening[1].decode(), skipinitialspace=True)
    channel, days, readings = None, [], []
    for number, row in enumerate(rows, start=data.count(b"\n", 0, opening.start()) + 1):
        fields = [field.strip() for field in row]
        record = fields[0] if fields and not COMMENT.match(fields[0]) else ""
        try:
            if record == CHANNEL:
                channel = (f"{fields[1]}/{fields[4]}", fields[7], _minutes(fields[8]))
            elif record == DAY and channel:
                days.append((*channel, pd.Timestamp(fields[1])))
                readings.append(_day_values(fields[2:], MINUTES_A_DAY // channel[2]))
            elif record == QUALITY and readings:
                if fields[3].startswith(NO_READING):
                    readings[-1][int(fields[1]) - 1 : int(fields[2])] = np.nan
            elif record and record not in OTHER_RECORDS:
                raise ValueError(f"a record {record[:20]!r} does not belong there")
        except (ValueError, IndexError) as error:
            cause = error if isinstance(error, ValueError) else "it has too few fields"
            raise WavetsError(f"Line {number} is not valid NEM12: {cause}.") from None
    if not days:
        raise WavetsError("It is NEM12 meter data, but has no readings.")
    frame = pd.DataFrame(days, columns=[ID, "unit", "minutes", TIME])
    _unify_channels(frame, readings)
    frame = frame.loc[frame.index.repeat([len(values) for values in readings])]
    intervals = frame.groupby(level=0).cumcount().to_numpy()
    frame[TIME] += pd.to_timedelta(intervals * frame.pop("minutes").to_numpy(), "min")
    frame.insert(1, TARGET, np.concatenate(readings))
    frame.attrs = {"time_format": "number", "zone": MARKET_TIME}
    return frame.reset_index(drop=True)


def _unify_channels(days: pd.DataFrame, readings: list[np.ndarray]) -> None:
    """A new meter may have another unit and interval. Both arguments get the channel's one."""
    for id, own in days.groupby(ID):
        unit, minutes = own["unit"].iloc[0], math.lcm(*own["minutes"].unique())
        days.loc[own.index, ["unit", "minutes"]] = unit, minutes
        if own["unit"].str.lower().nunique() == own["minutes"].nunique() == 1:
            continue
        warn(
            f"{id!r} changes its unit or its interval. All is read as {unit} in {minutes} minutes."
        )
        merge = np.sum if unit.lower().endswith("h") else np.mean
        for day, own_unit in own["unit"].items():
            intervals = readings[day].reshape(MINUTES_A_DAY // minutes, -1)
            readings[day] = merge(intervals, axis=1) * _factor(id, own_unit, unit)


def _factor(id: str, unit: str, wanted: str) -> float:
    if unit.lower() == wanted.lower():
        return 1.0
    given, other = UNIT.fullmatch(unit.lower()), UNIT.fullmatch(wanted.lower())
    if not (given and other and given[2] == other[2]):
        raise WavetsError(
            f"{id!r} has readings in {listing([wanted, unit])}, which measure different things. "
            "Split the file where the unit changes."
        )
    return PREFIXES[given[1]] / PREFIXES[other[1]]


def _minutes(field: str) -> int:
    minutes = int(field)
    if minutes < 1 or MINUTES_A_DAY % minutes:
        raise ValueError(f"intervals of {minutes} minutes do not make up a day")
    return minutes


def _day_values(fields: list[str], count: int) -> Float64[np.ndarray, " intervals"]:
    """The readings, which are followed by a letter for their quality."""
    found = next((n for n, field in enumerate(fields) if field[:1].isalpha()), len(fields))
    if found < count or any(fields[count:found]):
        raise ValueError(f"it has {found} readings, and the channel's day has {count}")
    if found < len(fields) and fields[found].startswith(NO_READING):
        return np.full(count, np.nan)
    return np.array([field.replace(",", ".") or "nan" for field in fields[:count]], np.float64)
