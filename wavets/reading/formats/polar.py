"""Polar's `.hrm` files: sections of settings, and the recording under `[HRData]`."""

import re

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, warn
from wavets.reading.options import Options
from wavets.reading.text import parse_text
from wavets.tables.frames import TARGET, TIME

RECORDING = re.compile(rb"^\[HRData\][ \t]*$([^\[]*)", re.M | re.I)
SETTING = re.compile(r"^(\w+)=(.*?)\s*$", re.M)
# The setting Interval is in seconds, but for these codes.
BEAT_TO_BEAT, LAPS_ONLY = 238, 204


def is_exercise(data: bytes) -> bool:
    return data[:100].lstrip().startswith(b"[") and RECORDING.search(data) is not None


def read_exercise(data: bytes) -> pd.DataFrame:
    """`y` is each beat's interval in milliseconds, or else the heart rate at each time."""
    recording = RECORDING.findall(data)[0].strip()
    if not recording:
        raise WavetsError("Its section [HRData] is empty.")
    frame = parse_text(recording, Options(header=False, sep=" "))
    frame = frame.rename(columns={frame.columns[0]: TARGET})
    settings = dict(SETTING.findall(data.decode()))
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
