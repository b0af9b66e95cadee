"""Time stamps in local time."""

import datetime

import numpy as np
import pandas as pd

from wavets.tables.dates import as_compact, compact_format, from_compact


def are_dates(times: pd.Index) -> bool:
    """Time stamps, or whole numbers such as 20240131."""
    if isinstance(times, pd.DatetimeIndex):
        return True
    return times.dtype.kind in "iuf" and compact_format(_numbers(times.dropna())) is not None


def as_stamps(times: pd.Index) -> pd.Index:
    """Whole-number dates as time stamps. Time stamps and durations stay as they are."""
    if times.dtype.kind in "mM":
        return times
    if times.dtype.kind not in "iuf":
        raise TypeError("The times are not all of one kind.")
    return from_compact(_numbers(times.fillna(times.min())))


def like(stamps: pd.Index, times: pd.Index) -> pd.Index:
    """The inverse of `as_stamps`."""
    if times.dtype.kind in "mM":
        return stamps
    return pd.Index(as_compact(stamps, like=_numbers(times)))


def zone_name(times: pd.Index) -> str | None:
    """A name from which pandas can make the times' zone again."""
    zone = getattr(times, "tz", None)
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    file = str(getattr(zone, "_filename", ""))  # dateutil
    return file.partition("zoneinfo/")[2] or None


def local_times(times: pd.Index, zone: str | None) -> np.ndarray:
    """What the clock shows in `zone`, or else in the times' own."""
    stamps = as_stamps(times)
    if zone and stamps.tz is not None:
        stamps = stamps.tz_convert(zone)
    return stamps.tz_localize(None).to_numpy()


def from_local(local: np.ndarray, zone: str | None, times: pd.Index) -> pd.Index:
    """The inverse of `local_times`, of the same kind and in the same zone as `times`."""
    stamps = pd.DatetimeIndex(local)
    if getattr(times, "tz", None) is None:
        return like(stamps, times)
    summer = np.ones(len(stamps), bool)
    stamps = stamps.tz_localize(zone or times.tz, ambiguous=summer, nonexistent="shift_forward")
    return stamps.tz_convert(times.tz)


def _numbers(times: pd.Index) -> np.ndarray:
    return times.to_numpy(np.float64 if times.dtype.kind == "f" else np.int64)
