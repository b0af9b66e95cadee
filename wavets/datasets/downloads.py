"""Find a public data file: at the user's path, in the cache, or at its publisher."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from wavets.core.storage import cache_folder
from wavets.errors import WavetsError, existing


class Source(NamedTuple):
    name: str
    url: str
    sha256: str | None = None  # None where we have had no copy of the publisher's own file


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
    """The cached file. It is downloaded if it is not there, or has the wrong checksum."""
    import pooch

    name, url, sha256 = source
    cache = pooch.create(
        cache_folder(), "", registry={name: sha256}, urls={name: url}, retry_if_failed=4
    )
    downloader = _refuse if os.environ.get("WAVETS_OFFLINE") else pooch.HTTPDownloader(timeout=30)
    try:
        return Path(cache.fetch(name, downloader=downloader))
    except (OSError, ValueError) as error:
        raise WavetsError(
            f"{name} could not be downloaded ({error}). Get {url} and save it as "
            f"{cache.abspath / name}, or set data.path to your own copy."
        ) from None


def _refuse(*_: Any) -> None:
    raise OSError("WAVETS_OFFLINE is set, and the cached file is missing or has the wrong checksum")
