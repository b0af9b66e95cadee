"""A run's folder: one run at a time, and nothing in it overwritten unasked."""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import filelock
import jax
import pandas as pd
from ml_collections import ConfigDict

from wavets.config import complete, default_config, flatten, set_value, shown
from wavets.core import storage
from wavets.core.migrations import OLD_DEFAULTS
from wavets.errors import WavetsError
from wavets.training import devices

REQUEST, FINISHED = "request.json", "metrics.json"
OUR_FILES = (
    *(REQUEST, FINISHED, "model.npz", "config.json", "history.csv", "report.html"),
    *("fold_scores.csv", "fold_predictions.csv"),
    *("trials.csv", "change_points.csv"),
    *("comparison.csv", "comparison.md", "comparison.tex", "comparison_runs.csv"),
)
OUR_FOLDERS = ("checkpoints", "figures", "trial_curves", "compared_models", "plugins/profile")
# These change how a run goes or where its files lie, or how it is reported, but not its model.
FREE_KEYS = (
    "report.",
    "train.progress",
    "train.callback",
    "train.profile",
    "train.devices",
    "train.device_megabytes",
    "data.path",
    "data.static_path",
)


def describe_request(config: ConfigDict, frame: pd.DataFrame) -> dict[str, Any]:
    """What must be the same for a run to go on where another stopped."""
    digest = hashlib.sha256(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())
    digest.update(repr(list(frame.columns)).encode())
    settings = {key: x for key, x in flatten(config).items() if not key.startswith(FREE_KEYS)}
    data = f"{len(frame)} rows, checksum {digest.hexdigest()[:12]}"

    def code(function: Any) -> str:  # the checksum covers what it holds, such as a learning rate
        return f"{shown(function)} {hashlib.sha256(cloudpickle.dumps(function)).hexdigest()[:12]}"

    # Through JSON and back, so that it compares equal to what a folder has stored.
    return json.loads(json.dumps(settings | {"the data": data}, default=code))


def as_begun(
    config: ConfigDict, frame: pd.DataFrame, folder: str | Path | None, name: str
) -> ConfigDict:
    """`config`, but a run that an older release began goes on without the settings added since."""
    config, request = complete(config), describe_request(config, frame)
    if _is_unfinished(home := _home(folder, name, request)):
        defaults = flatten(default_config()) | OLD_DEFAULTS
        for key in sorted((request.keys() - _stored_request(home)) & defaults.keys()):
            set_value(config, key, defaults[key])
    return config


@contextlib.contextmanager
def claimed(
    folder: str | Path | None, name: str, request: dict[str, Any], overwrite: bool = False
) -> Iterator[Path]:
    """The run's folder, which the first host locks. The system frees it if the process is killed.

    Args:
        folder: which is made if need be; by default a new one under `runs`.
        name: of the default folder.
        request: from `describe_request`. An unfinished run in the folder must have had the same.
        overwrite: clear away an earlier run, in place of refusing the folder.
    """
    home = _home(folder, name, request)
    devices.most_on_any_host(0)  # wait until each has chosen its folder, before the first makes it
    with contextlib.ExitStack() as held:
        if jax.process_index() == 0:
            if home.is_file():
                raise WavetsError(f"{home} is a file. The workdir must be a folder.")
            home.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(filelock.FileLock(home / ".lock", timeout=0))
            except filelock.Timeout:
                raise WavetsError(f"Another run is using {home}.") from None
            _make_ready(home, request, overwrite)
        devices.most_on_any_host(0)  # so that none finds a checkpoint that is about to be cleared
        yield home


def _make_ready(folder: Path, request: dict[str, Any], overwrite: bool) -> None:
    advice = "Give another --workdir, or --overwrite to start afresh."
    if overwrite:  # only what a run writes. A folder of figures goes only if a run made it
        if (folder / REQUEST).exists() or (folder / FINISHED).exists():
            for name in OUR_FOLDERS:
                shutil.rmtree(folder / name, ignore_errors=True)
            for events in folder.glob("events.out.tfevents.*"):
                events.unlink()
        for name in OUR_FILES:
            (folder / name).unlink(missing_ok=True)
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


def _home(folder: str | Path | None, name: str, request: dict[str, Any]) -> Path:
    """By default the first of `runs/NAME`, `runs/NAME-2`, ... that is new, or can go on."""
    if folder is not None:
        return Path(folder).expanduser()
    home, number = Path("runs", name), 1
    while home.exists() and not (_is_unfinished(home) and not _differences(home, request)):
        number += 1
        home = Path("runs", f"{name}-{number}")
    return home


def _is_unfinished(folder: Path) -> bool:
    return (folder / REQUEST).is_file() and not (folder / FINISHED).exists()


def _stored_request(folder: Path) -> dict[str, Any]:
    with storage.understanding(folder / REQUEST, "request"):
        return dict(json.loads((folder / REQUEST).read_text()).items())


def _differences(folder: Path, request: dict[str, Any]) -> list[str]:
    return [
        f"{key} was {old} and is now {request[key]}"
        for key, old in _stored_request(folder).items()
        if request.get(key, old) != old
    ]
