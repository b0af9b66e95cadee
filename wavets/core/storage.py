"""The file format: named arrays and a JSON manifest in one .npz. Nothing is pickled."""

import contextlib
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np
import pandas as pd
import platformdirs
from flax.traverse_util import flatten_dict, unflatten_dict

from wavets.core.migrations import upgrade
from wavets.errors import WavetsError, existing

FORMAT_VERSION = 4
# Far above any model here, so that a damaged or hostile file cannot fill the memory.
MAX_EXPANDED_BYTES = 2 * 1024**3
FORMULA = re.compile(r"(?![-+]\d*\.?\d+$)\s*[-+=@]|[\t\r]")


def cache_folder() -> Path:
    """Where downloads and compiled programs are kept."""
    chosen = os.environ.get("WAVETS_CACHE") or platformdirs.user_cache_dir("wavets", False)
    return Path(chosen).expanduser()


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
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    write_text(path, csv_text(frame))


def csv_text(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    texts = [name for name in frame.columns if frame[name].dtype.kind == "O"]
    frame = frame.copy()
    for name in texts:
        frame[name] = frame[name].astype("category").map(inert)
    return frame.rename(columns=inert).to_csv(index=False, lineterminator="\n")


def write_archive(path: Path, kind: str, manifest: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Store nested dicts of arrays under names such as `params/head/linear/kernel`."""
    text = json.dumps({"format": FORMAT_VERSION, "kind": kind, **manifest})
    named: dict[str, Any] = {
        name: np.asarray(array) for name, array in flatten_dict(arrays, sep="/").items()
    }
    if any(array.dtype.hasobject for array in named.values()):
        raise TypeError("Only plain arrays can be stored.")
    with replacing(path) as file:
        np.savez(file, manifest=np.frombuffer(text.encode(), np.uint8), **named)


def read_archive(path: str | Path, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The manifest and the arrays that `write_archive` stored, in the newest format."""
    file = existing(path)
    if file.is_dir():
        raise WavetsError(f"{path} is a folder. Give the {kind}'s .npz file.")
    with file.open("rb") as stream, understanding(path, kind):
        entries = zipfile.ZipFile(stream).infolist()
        if any(entry.comment for entry in entries):  # we write none, and one can swallow entries
            raise ValueError("its list of arrays is cut short")
        size = sum(entry.file_size for entry in entries)
        archive = np.lib.npyio.NpzFile(stream, allow_pickle=False)
        if size > MAX_EXPANDED_BYTES:
            raise WavetsError(
                f"{path} expands to {size:,} bytes, and the limit is {MAX_EXPANDED_BYTES:,}."
            )
        manifest = json.loads(archive["manifest"].tobytes())
        if manifest["format"] > FORMAT_VERSION:
            raise WavetsError(
                f"{path} has format {manifest['format']}, and this wavets reads up to format "
                f"{FORMAT_VERSION}. Upgrade wavets to open it."
            )
        if manifest["kind"] != kind:
            raise WavetsError(f"{path} holds a wavets {manifest['kind']}, not a {kind}.")
        arrays = unflatten_dict({k: archive[k] for k in archive if k != "manifest"}, sep="/")
        return upgrade(manifest, arrays)


@contextlib.contextmanager
def understanding(path: str | Path, kind: str) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file becomes an error that names it."""
    try:
        yield
    except Exception as error:  # zipfile, NumPy and their parsers each have errors of their own
        if isinstance(error, WavetsError) and str(path) in str(error):
            raise
        raise WavetsError(
            f"{path} is not a wavets {kind} file, or it is damaged: {error}"
        ) from None


def named_leaves(tree: Any) -> dict[str, Any]:
    """A pytree's arrays by their paths, which hold field names but no class names."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def like(template: Any, named: dict[str, Any]) -> Any:
    """The inverse of `named_leaves`, into the structure of `template`."""
    return jax.tree.unflatten(
        jax.tree.structure(template), [named[name] for name in named_leaves(template)]
    )
