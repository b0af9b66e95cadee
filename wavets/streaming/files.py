"""A stream's tracks on disk."""

from pathlib import Path
from typing import Any

import numpy as np

from wavets import storage
from wavets.errors import WavetsError
from wavets.streaming.stepper import Packing
from wavets.streaming.tracks import Track, from_json, to_json

ARRAYS = ("origin", "statics", "sums", "counts")


def save_tracks(
    path: str | Path, fingerprint: str, tracks: dict[Any, Track], packing: Packing
) -> None:
    """States are stored by name, so that the file does not depend on how they are packed."""
    flat = list(tracks.values())
    earlier = [track.before for track in flat if track.before]
    links = np.where(
        [bool(track.before) for track in flat],
        len(flat) + np.cumsum([bool(t.before) for t in flat]) - 1,
        -1,
    )
    flat += earlier
    states = [storage.named_leaves(packing.unpack(track.state)) for track in flat]
    arrays: dict[str, Any] = {
        "state": {name: np.stack([state[name] for state in states]) for name in (states or [{}])[0]}
    }
    arrays |= {
        name: np.array(np.broadcast_arrays(*(getattr(track, name) for track in flat)))
        for name in ARRAYS
    }
    manifest = {
        "model": fingerprint,
        "ids": [to_json(id) for id in tracks],
        "before": links.tolist(),
        "tracks": [
            {"time": to_json(t.time), "deadline": to_json(t.deadline), "alarm": t.alarm}
            for t in flat
        ],
    }
    storage.write_archive(Path(path).expanduser(), "stream", manifest, arrays)


def load_tracks(path: str | Path, fingerprint: str, packing: Packing) -> dict[Any, Track]:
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
        if manifest["model"] != fingerprint:
            raise WavetsError(f"{path} is the stream of another model.")
        pairs = enumerate(zip(manifest["ids"], manifest["before"], strict=True))
        return {from_json(id): track(number, before) for number, (id, before) in pairs}
