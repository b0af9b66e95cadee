"""What a stream keeps of each series."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Float64

from wavets.tasks.streaming import Alarm


@dataclasses.dataclass(frozen=True)
class Track:
    """A series after its newest row. An update makes a new Track, so a failed one changes nothing.

    Attributes:
        time: of the newest row; None before the first.
        origin: each signal's first standardised value, NaN until it has one.
        deadline: the series' prediction time, if the model has those.
        alarm: what the task's handler keeps of the outputs so far.
        before: the track as it was before the newest row, kept where rows of one time are merged.
        sums: and `counts`, of the values merged into the newest row.
        outputs: of the newest step, kept for an hour that the clocks repeat. They are not saved.
    """

    state: Float[np.ndarray, " state"]
    origin: Float64[np.ndarray, " signals"]
    statics: Float64[np.ndarray, " statics"]
    deadline: Any = None
    time: Any = None
    alarm: Alarm = ()
    before: "Track | None" = None
    sums: Float64[np.ndarray, " features"] | float = 0.0
    counts: Float64[np.ndarray, " features"] | float = 0.0
    outputs: Float[np.ndarray, " outputs"] | None = None


def to_json(value: Any) -> Any:
    """An id or a time."""
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
        return {"stamp": value.isoformat(), "zone": zone}
    if isinstance(value, pd.Timedelta):
        return {"duration": value.isoformat()}
    return value.item() if isinstance(value, np.generic) else value


def from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "duration" in value:
        return pd.Timedelta(value["duration"])
    stamp = pd.Timestamp(value["stamp"])
    return stamp.tz_convert(value["zone"]) if value["zone"] else stamp
