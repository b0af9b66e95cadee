"""NEM12, the Australian format for meter data: a line for each channel, then one for each day."""

import csv
import re

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import WavetsError
from wavets.reading.lines import COMMENT
from wavets.tables.frames import ID, TARGET, TIME

HEADER = re.compile(rb"^\W*100(\.0)?\W+NEM1([23])", re.I | re.M)
# Some retailers leave that out, and start with a channel and its first day.
FIRST_DAY = re.compile(rb"^\W*200\W.*\n+\W*300\W+\d{8}\W", re.M)
FIRST_CHANNEL = re.compile(rb'^"?200"? *([,;\t])', re.M)
HEAD_BYTES = 4000
CHANNEL, DAY, QUALITY = "200", "300", "400"
OTHER_RECORDS = ("100", "500", "900")
MINUTES_A_DAY = 1440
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
    frame = frame.loc[frame.index.repeat([len(values) for values in readings])]
    intervals = frame.groupby(level=0).cumcount().to_numpy()
    frame[TIME] += pd.to_timedelta(intervals * frame.pop("minutes").to_numpy(), "min")
    frame.insert(1, TARGET, np.concatenate(readings))
    frame.attrs["time_format"] = "number"
    return frame.reset_index(drop=True)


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
