"""The files of meters, watches, wristbands and medical monitors.

A reader of text gives None if the file is of another kind.
"""

import csv
import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float64
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading.body import COMMENT, filled_lines, find_separator
from wavets.reading.numbers import kind_of
from wavets.reading.options import UNNAMED, Options, check_size
from wavets.reading.text import parse_text
from wavets.tables.frames import ID, TARGET, TIME

# Room for the first dozen lines, or for a NEM12 channel and the start of its first day.
HEAD = 4000

# NEM12.
NEM_HEADER = re.compile(r"^\W*100(\.0)?\W+NEM1([23])", re.I | re.M)
# Some retailers leave that out, and start with a channel and its first day.
FIRST_DAY = re.compile(r"^\W*200\W.*\n+\W*300\W+\d{8}\W", re.M)
FIRST_CHANNEL = re.compile(r'^"?200"? *([,;\t])', re.M)
CHANNEL, DAY, QUALITY = "200", "300", "400"
OTHER_RECORDS = ("100", "500", "900")
MINUTES_A_DAY = 1440
MARKET_TIME = "UTC+10:00"  # all year, in every state
# Such as kWh, MVArh and kW. Those that end in h are amounts, and the others are rates.
PREFIX = re.compile(r"^[km](?=(wh?|varh?|vah?|v|a)$)")
FACTORS = {"k": 1e3, "m": 1e6}
NO_READING = "N"  # the quality of an interval whose 0 only fills its place

# Polar.
RECORDING = re.compile(r"^\[HRData\][ \t]*$([^\[]*)", re.M | re.I)
SETTING = re.compile(r"^(\w+)=(.*?)\s*$", re.M)
# The setting Interval is in seconds, but for these codes.
BEAT_TO_BEAT, LAPS_ONLY = 238, 204

# Empatica. A start is in seconds since 1970, from 2001 to 2065, or else a time stamp in UTC.
EPOCH_SECONDS = (1e9, 3e9)
STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?")
# Far above any wristband's rate in Hz and its readings, and far below any start.
HIGHEST_RATE, LARGEST_VALUE = 10_000, 10**7


def read_nem12(text: str, options: Options) -> pd.DataFrame | None:
    """NEM12, the Australian format for meter data: a line for each channel, then one for each day.

    Each meter and channel is a series, with each interval dated at its start.
    """
    header = NEM_HEADER.search(text[:HEAD])
    if not (header or FIRST_DAY.search(text[:HEAD])):
        return None
    if header and header[2] == "3":
        raise WavetsError("It is NEM13, with a meter's running totals. Only NEM12 is read.")
    if not (opening := FIRST_CHANNEL.search(text)):
        raise WavetsError("It is NEM12 meter data, but no line starts a channel with 200.")
    lines = text[opening.start() :].split("\n")
    rows = csv.reader(lines, delimiter=opening[1], skipinitialspace=True)
    channel, days, readings = None, [], []
    for number, row in enumerate(rows, start=text.count("\n", 0, opening.start()) + 1):
        fields = [field.strip() for field in row]
        record = fields[0] if fields and not COMMENT.match(fields[0]) else ""
        try:
            if record == CHANNEL:
                channel = (f"{fields[1]}/{fields[4]}", fields[7], minutes := int(fields[8]))
                if minutes < 1 or MINUTES_A_DAY % minutes:
                    raise ValueError(f"intervals of {minutes} minutes do not make up a day")
            elif record == DAY and channel:
                days.append((*channel, pd.Timestamp(fields[1])))
                readings.append(_day_values(fields[2:], MINUTES_A_DAY // minutes))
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
        units = own["unit"].str.lower()
        if units.nunique() == own["minutes"].nunique() == 1:
            continue
        if units.str.replace(PREFIX, "", regex=True).nunique() > 1:
            raise WavetsError(
                f"{id!r} has readings in {listing(own['unit'].unique())}, which measure different "
                "things. Split the file where the unit changes."
            )
        warn(
            f"{id!r} changes its unit or its interval. All is read as {unit} in {minutes} minutes."
        )
        merge = np.sum if unit.lower().endswith("h") else np.mean
        factors = units.str[:1].map(FACTORS).fillna(1)
        for day, factor in (factors / factors.iloc[0]).items():
            readings[day] = merge(readings[day].reshape(MINUTES_A_DAY // minutes, -1), 1) * factor


def _day_values(fields: list[str], count: int) -> Float64[np.ndarray, " intervals"]:
    """The readings, which are followed by a letter for their quality."""
    found = next((n for n, field in enumerate(fields) if field[:1].isalpha()), len(fields))
    if found < count or any(fields[count:found]):
        raise ValueError(f"it has {found} readings, and the channel's day has {count}")
    if found < len(fields) and fields[found].startswith(NO_READING):
        return np.full(count, np.nan)
    return np.array([field.replace(",", ".") or "nan" for field in fields[:count]], np.float64)


def read_polar(text: str, options: Options) -> pd.DataFrame | None:
    """Polar's `.hrm`: sections of settings, and the recording under `[HRData]`.

    `y` is each beat's interval in milliseconds, or else the heart rate at each time.
    """
    if not (text[:100].lstrip().startswith("[") and (section := RECORDING.search(text))):
        return None
    if not (recording := section[1].strip()):
        raise WavetsError("Its section [HRData] is empty.")
    frame = parse_text(recording, Options(header=False, sep=" "))
    frame = frame.rename(columns={frame.columns[0]: TARGET})
    settings = dict(SETTING.findall(text))
    interval, times = int(settings.get("Interval", BEAT_TO_BEAT)), np.arange(len(frame))
    if interval == LAPS_ONLY:
        warn(f"Interval={interval} says that only lap times were kept, so the rows are numbered.")
    elif interval != BEAT_TO_BEAT:
        times = times * interval
        spelled = f"{settings.get('Date')} {settings.get('StartTime')}"
        start = pd.to_datetime(spelled, format="%Y%m%d %H:%M:%S.%f", errors="coerce")
        if pd.notna(start):
            times = start + pd.to_timedelta(times, "s")
    frame.insert(0, TIME, times)
    frame.attrs = {"time_format": "number"}
    return frame


def read_empatica(text: str, options: Options) -> pd.DataFrame | None:
    """A recording whose first line gives its start, as those of Empatica's wristbands do.

    Either the second line gives the rate, or the first column gives the seconds since the start.
    """
    head = text[:HEAD].split("\n")[:12]
    if len(sep := options.sep or find_separator(head[1:])) != 1:
        return None
    lines = [line for line in filled_lines(head, sep, range(len(head))) if not line.is_comment]
    if len(lines) < 3:
        return None
    first, second, third = (line.cells[: line.width] for line in lines[:3])
    start = pd.Timestamp(first[0]).timestamp() if STAMP.fullmatch(first[0]) else _number(first[0])
    later = [_number(cell) for cell in second + third]
    rate = _number(second[0])
    has_rate = len(set(first)) == len(set(second)) == 1 and 0 < rate <= HIGHEST_RATE
    has_offsets = len(first) > 1 and all(kind_of(cell) == "text" for cell in first[1:])
    if not (_is_start(start, later) and len(first) == len(second) and (has_rate or has_offsets)):
        return None
    body = text.split("\n", lines[2 if has_rate else 1].number)[-1]
    frame = parse_text(body, dataclasses.replace(options, header=False, sep=sep))
    if has_rate:
        offsets = np.arange(len(frame)) / rate
        frame = frame.rename(columns={UNNAMED.format(1): TARGET}) if len(first) == 1 else frame
        meaning = f"the second as its rate of {rate:g} a second"
    else:
        if not is_numeric_dtype(offsets := frame.pop(frame.columns[0])):
            return None
        frame = frame.rename(columns={UNNAMED.format(n + 1): name for n, name in enumerate(first)})
        meaning = "the first column as the seconds since"
    warn(
        f"The first line is read as the recording's start, and {meaning}. The option header "
        "changes that."
    )
    frame.insert(0, TIME, start + offsets)
    frame.attrs = {"time_format": "epoch_s"}
    return frame


def refuse_start_among_values(frame: pd.DataFrame) -> None:
    """For the recordings with a start that `read_empatica` does not understand."""
    if frame.empty or not is_numeric_dtype(frame.dtypes.iloc[0]):
        return
    numbers = frame.iloc[:1000, 0].dropna().tolist()
    if len(numbers) > 3 and _is_start(numbers[0], numbers[1:]):
        raise WavetsError(
            f"Its first number, {numbers[0]:.0f}, looks like a start time and not like the values "
            "below it. Give each row a time, or set the option header to read the file as it is."
        )


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _is_start(seconds: float, later: list[float]) -> bool:
    is_recent = EPOCH_SECONDS[0] <= seconds < EPOCH_SECONDS[1]
    return is_recent and all(abs(number) < LARGEST_VALUE for number in later)


def read_wfdb(path: Path) -> pd.DataFrame:
    """Every sample of a WFDB record's signals in physical units, with `ds` in seconds."""
    import wfdb

    name = str(path.absolute().with_suffix(""))
    header = wfdb.rdheader(name)
    if not header.n_sig:
        raise WavetsError(
            "It has annotations but no signals. For beats, set data.name to heart_rate."
        )
    check_size(8 * (header.sig_len or 0) * header.n_sig, header.n_sig)
    # Smoothing would average a frame's samples, and with them the code for an invalid one.
    record = wfdb.rdrecord(name, smooth_frames=False)
    given = record.sig_name
    names = [f"{x}_{n + 1}" if given.count(x) > 1 else str(x) for n, x in enumerate(given)]
    # A frame has a row for each moment at which some signal has a sample.
    counts = [count or 1 for count in record.samps_per_frame]
    ticks = math.lcm(*counts)
    check_size(8 * record.sig_len * min(ticks, sum(set(counts))) * len(names))
    samples = zip(names, record.e_p_signal, counts, strict=True)
    frame = pd.DataFrame(
        {name: pd.Series(x, range(0, len(x) * ticks // n, ticks // n)) for name, x, n in samples}
    )
    if slower := [name for name, count in zip(names, counts, strict=True) if count < ticks]:
        warn(
            f"The signals have different rates, up to {record.fs * max(counts):g} Hz. "
            f"{listing(slower)} is missing between its own samples."
        )
    frame = frame.set_axis(frame.index / ticks / record.fs).sort_index().reset_index(names=TIME)
    frame.attrs["time_format"] = "number"
    return frame


def whole_records(headers: list[Path]) -> list[Path]:
    """Those that are not a segment of another."""
    lines = (line for file in headers for line in file.read_text(errors="replace").splitlines()[1:])
    segments = {line.split()[0] for line in lines if line.strip()}
    return [file for file in headers if file.stem not in segments]
