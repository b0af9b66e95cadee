"""Find a public data file: at the user's path, in the cache, or at its publisher."""

import os
from pathlib import Path
from typing import NamedTuple

from wavets.errors import WavetsError, existing

TIMEOUT_SECONDS = 30


class Source(NamedTuple):
    name: str
    url: str
    sha256: str | None = None  # None where we have had no copy of the publisher's own file


def cache_folder() -> Path:
    import pooch

    return Path(os.environ.get("WAVETS_CACHE") or pooch.os_cache("wavets")).expanduser()


def locate(source: Source, path: str | Path | None, *other_names: str) -> Path:
    """`path` if it is a file, the source's file within it if it is a folder, or else a download."""
    if path is None:
        return fetch(source)
    path = existing(path)
    if path.is_file():
        return path
    for name in (source.name, *other_names):
        if found := next(iter(sorted(path.rglob(name))), None):
            return found
    raise WavetsError(f"{path} holds no {source.name}. It comes from {source.url}")


def fetch(source: Source) -> Path:
    """The cached file, downloaded on first use.

    A file without a recorded checksum is checked against the one it had when it first came.
    """
    import pooch

    file = cache_folder() / source.name
    note = file.with_name(f"{file.name}.sha256")
    expected = source.sha256 or (note.read_text().strip() if note.exists() else None)
    advice = f"Get {source.url} and save it as {file}, or set data.path to your own copy."
    if os.environ.get("WAVETS_OFFLINE") and not file.exists():
        raise WavetsError(f"WAVETS_OFFLINE is set. {advice}")
    try:
        downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
        pooch.retrieve(source.url, expected, file.name, file.parent, downloader=downloader)
    except OSError as error:
        raise WavetsError(
            f"{source.name} could not be downloaded ({type(error).__name__}). {advice}"
        ) from None
    except ValueError:
        raise WavetsError(
            f"{source.name} came with the wrong checksum, and was not kept. {advice}"
        ) from None
    if expected is None:
        note.write_text(pooch.file_hash(str(file)))
    return file
