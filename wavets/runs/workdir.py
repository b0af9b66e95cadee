"""A run's folder: one run at a time, and nothing in it overwritten unasked."""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import pandas as pd
from ml_collections import ConfigDict

import wavets
from wavets.config import flatten
from wavets.core import storage
from wavets.errors import WavetsError

REQUEST, FINISHED = "request.json", "metrics.json"
OUR_FILES = (
    *(REQUEST, FINISHED, "model.npz", "config.json", "history.csv", "report.html"),
    *("fold_scores.csv", "fold_predictions.csv"),
    *("trials.csv", "change_points.csv"),
)
OUR_FOLDERS = ("checkpoints", "figures")
# These change how a run goes or where its files lie, or how it is reported, but not its model.
FREE_KEYS = (
    "report.",
    "train.progress",
    "train.devices",
    "train.device_megabytes",
    "data.path",
    "data.static_path",
)
LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "pandas")


def describe_request(config: ConfigDict, frame: pd.DataFrame, **more: Any) -> dict[str, Any]:
    """What must be the same for a run to go on where another stopped."""
    digest = hashlib.sha256(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())
    digest.update(repr(list(frame.columns)).encode())
    settings = {key: x for key, x in flatten(config).items() if not key.startswith(FREE_KEYS)}
    data = f"{len(frame)} rows, checksum {digest.hexdigest()[:12]}"
    # Through JSON and back, so that it compares equal to what a folder has stored.
    return json.loads(json.dumps(settings | more | {"the data": data}))


def settings_added_since(folder: Path, request: dict[str, Any]) -> list[str]:
    """The keys of `request` that an older release's unfinished run in `folder` lacks."""
    if not (folder / REQUEST).is_file() or (folder / FINISHED).exists():
        return []
    with storage.understanding(folder / REQUEST, "request"):
        return sorted(set(request) - set(json.loads((folder / REQUEST).read_text())))


def default_workdir(name: str, request: dict[str, Any]) -> Path:
    """The first of `runs/NAME`, `runs/NAME-2`, ... that is new, or holds this run unfinished."""
    folder, number = Path("runs", name), 1
    while folder.exists() and not _can_go_on(folder, request):
        number += 1
        folder = Path("runs", f"{name}-{number}")
    return folder


@contextlib.contextmanager
def claim(folder: Path, request: dict[str, Any], overwrite: bool = False) -> Iterator[None]:
    """Hold the folder for this run. The system frees the lock if the process is killed.

    Args:
        folder: the run's folder, which is made if need be.
        request: from `describe_request`. An unfinished run in the folder must have had the same.
        overwrite: clear away an earlier run, in place of refusing the folder.
    """
    if folder.is_file():
        raise WavetsError(f"{folder} is a file. The workdir must be a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise WavetsError(f"Another run is using {folder}.") from None
    with lock:
        advice = "Give another --workdir, or --overwrite to start afresh."
        if overwrite:
            _clear(folder)
        elif (folder / FINISHED).exists():
            raise WavetsError(f"{folder} holds a finished run. {advice}")
        elif not (folder / REQUEST).exists():
            if taken := [name for name in (*OUR_FILES, *OUR_FOLDERS) if (folder / name).exists()]:
                raise WavetsError(f"{folder} already has {taken[0]}. {advice}")
        elif differences := _differences(folder, request):
            raise WavetsError(
                f"{folder} holds an unfinished run that differs: {'; '.join(differences)}. {advice}"
            )
        for partial in folder.glob("**/.*.partial"):
            partial.unlink()
        storage.write_json(folder / REQUEST, request)
        yield


def versions() -> dict[str, str]:
    return {"wavets": wavets.__version__, **{name: metadata.version(name) for name in LIBRARIES}}


def _can_go_on(folder: Path, request: dict[str, Any]) -> bool:
    is_unfinished = (folder / REQUEST).exists() and not (folder / FINISHED).exists()
    return is_unfinished and not _differences(folder, request)


def _differences(folder: Path, request: dict[str, Any]) -> list[str]:
    with storage.understanding(folder / REQUEST, "request"):
        stored = json.loads((folder / REQUEST).read_text())
        return [
            f"{key} was {old} and is now {request[key]}"
            for key, old in stored.items()
            if request.get(key, old) != old
        ]


def _clear(folder: Path) -> None:
    """Only what a run writes. A folder of figures goes only if a run made it."""
    if (folder / REQUEST).exists() or (folder / FINISHED).exists():
        for name in OUR_FOLDERS:
            shutil.rmtree(folder / name, ignore_errors=True)
    for name in OUR_FILES:
        (folder / name).unlink(missing_ok=True)
