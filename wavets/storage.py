"""The file format: named arrays and a JSON manifest in one .npz. Nothing is pickled."""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from wavets.errors import WavetsError

FORMAT_VERSION = 1


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_archive(path: Path, kind: str, manifest: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Store nested dicts of arrays under names such as `params/head/linear/kernel`."""
    text = json.dumps({"format": FORMAT_VERSION, "kind": kind, **manifest})
    named = {name: np.asarray(array) for name, array in flatten_dict(arrays, sep="/").items()}
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, manifest=np.frombuffer(text.encode(), np.uint8), **named)


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The manifest and the arrays that `write_archive` stored."""
    try:
        with np.lib.npyio.NpzFile(path, allow_pickle=False) as archive:
            manifest = json.loads(archive["manifest"].tobytes())
            version, found = int(manifest["format"]), manifest["kind"]
            arrays = {name: archive[name] for name in archive if name != "manifest"}
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError) as error:
        raise WavetsError(f"{path} is not a wavets {kind} file, or it is damaged: {error}") from None
    if version > FORMAT_VERSION:
        raise WavetsError(
            f"{path} has format {version}, and this wavets reads up to format {FORMAT_VERSION}. "
            "Upgrade wavets to open it."
        )
    if found != kind:
        raise WavetsError(f"{path} holds a wavets {found}, not a {kind}.")
    return manifest, unflatten_dict(arrays, sep="/")
