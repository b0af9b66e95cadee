"""A stream's tracks on disk."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Float64

from wavets.core import storage
from wavets.errors import WavetsError
from wavets.streams.stepper import Packing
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


ARRAYS = ("origin", "statics", "sums", "counts")
# A stream of anomalies has another state than one of forecasts, so its fingerprint ends in this.
ANOMALIES = "-anomalies"


def save_tracks(
    path: str | Path, fingerprint: str, tracks: dict[Any, Track], packing: Packing, **more: Any
) -> None:
    """States are stored by name, so that the file does not depend on how they are packed."""
    # The tracks, then the earlier ones that some of them keep. `links` has the places of those.
    flat, links = list(tracks.values()), []
    for track in tracks.values():
        links.append(len(flat) if track.before else -1)
        if track.before:
            flat.append(track.before)
    states = [storage.named_leaves(packing.unpack(track.state)) for track in flat]
    names = states[0] if states else ()
    arrays: dict[str, Any] = {
        "state": {name: np.stack([state[name] for state in states]) for name in names}
    }
    for name in ARRAYS:
        arrays[name] = np.array(np.broadcast_arrays(*(getattr(track, name) for track in flat)))
    manifest = {
        "model": fingerprint,
        "ids": [to_json(id) for id in tracks],
        "before": links,
        "tracks": [
            {"time": to_json(t.time), "deadline": to_json(t.deadline), "alarm": t.alarm}
            for t in flat
        ],
    }
    storage.write_archive(Path(path).expanduser(), "stream", manifest | more, arrays)


def require_model(path: str | Path, stored: Any, fingerprint: str) -> None:
    """Refuse a stream whose `stored` fingerprint is not this one."""
    if stored == fingerprint:
        return
    if str(stored).removesuffix(ANOMALIES) != fingerprint.removesuffix(ANOMALIES):
        raise WavetsError(f"{path} is the stream of another model.")
    raise WavetsError(f"{path} was saved with anomalies={stored.endswith(ANOMALIES)}. Give that.")


def load_tracks(path: str | Path, fingerprint: str, packing: Packing) -> dict[Any, Track]:
    """The inverse of `save_tracks`, for the model with this `fingerprint` only."""
    manifest, arrays = storage.read_archive(path, "stream")
    template = packing.unpack(np.zeros(packing.edges[-1]))

    def track(number: int, before: int = -1) -> Track:
        state = storage.like(template, {name: x[number] for name, x in arrays["state"].items()})
        facts = manifest["tracks"][number]
        return Track(
            packing.pack(state, np),
            **{name: arrays[name][number] for name in ARRAYS},
            deadline=from_json(facts["deadline"]),
            time=from_json(facts["time"]),
            alarm=tuple(facts["alarm"]),
            before=track(before) if before >= 0 else None,
        )

    with storage.understanding(path, "stream"):
        require_model(path, manifest["model"], fingerprint)
        pairs = enumerate(zip(manifest["ids"], manifest["before"], strict=True))
        return {from_json(id): track(number, before) for number, (id, before) in pairs}
