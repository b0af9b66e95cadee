"""A model's file. docs/format.md describes it."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import wavets
from wavets.api.tasks import get_task
from wavets.config import from_stored, to_stored
from wavets.core import storage
from wavets.forecast.pretrained.contract import Architecture
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema
from wavets.tasks.fitted import Fitted, Kind


def fingerprint(model: Fitted) -> str:
    """A checksum of the weights and the standardisation."""
    leaves = jax.tree.leaves((get_task(model.config.task).fingerprinted(model), model.scaler))
    return hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()


def write_model(model: Fitted, checksum: str, path: Path) -> None:
    """Store `model`, whose fingerprint is `checksum`. Its task stores what it calibrated."""
    own_entries, own_arrays = get_task(model.config.task).store(model.calibrated)
    manifest = {
        "wavets": wavets.__version__,
        "fingerprint": checksum,
        "config": to_stored(model.config),
        "schema": dataclasses.asdict(model.schema),
        "history": list(model.history.columns),
    }
    if model.architecture is not None:
        manifest["architecture"] = dataclasses.asdict(model.architecture)
    arrays = {
        "params": model.params,
        "scaler": model.scaler._asdict(),
        "history": model.history.to_numpy(float),
    }
    storage.write_archive(path, "model", manifest | own_entries, arrays | own_arrays)


def read_model(build: Callable[..., Kind], path: str | Path) -> Kind:
    """The model in the file at `path`, as an instance of the class `build`."""
    manifest, arrays = storage.read_archive(path, "model")
    with storage.understanding(path, "model"):
        config = from_stored(manifest["config"], path)
        history = pd.DataFrame(arrays["history"], columns=manifest["history"])
        sizes = manifest.get("architecture")
        model = build(
            config,
            Schema.from_dict(manifest["schema"]),
            Scaler(**arrays["scaler"]),
            arrays.get("params", {}),
            history.astype({"step": int}),
            calibrated=get_task(config.task).restore(manifest, arrays),
            architecture=sizes and Architecture.from_dict(sizes),
        )
        if "fingerprint" in manifest and manifest["fingerprint"] != fingerprint(model):
            raise ValueError("its weights do not fit its manifest")
    return model
