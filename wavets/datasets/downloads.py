"""Find a public data file: at the user's path, in the cache, or at its publisher."""

import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from wavets.core.storage import cache_folder
from wavets.datasets.integrity import damage_in
from wavets.errors import WavetsError, existing

TIMEOUT_SECONDS = 30
RETRY_WAIT_SECONDS = (0.5, 1.0, 2.0, 4.0)
# HTTP's statuses for a timeout, too many requests and a server's passing trouble.
PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


class Source(NamedTuple):
    name: str
    url: str
    sha256: str | None = None  # None where we have had no copy of the publisher's own file
    opening: bytes = b""  # what the file starts with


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
    """The cached file, downloaded on first use. Only a download that passes its checks is kept.

    A file without a recorded checksum must be whole for its format. From then on it is checked
    against the sum that it had when it came.
    """
    import pooch

    file = cache_folder() / source.name
    note = file.with_name(f"{file.name}.sha256")
    expected = source.sha256 or (note.read_text().strip() if note.exists() else None)
    fault = _fault_in(file, source._replace(sha256=expected)) if file.exists() else "is not there"
    advice = f"Get {source.url} and save it as {file}, or set data.path to your own copy."
    if fault and os.environ.get("WAVETS_OFFLINE"):
        if file.exists() and not source.sha256:
            advice += f" Delete {note.name} too."
        raise WavetsError(f"WAVETS_OFFLINE is set, and the cached {file.name} {fault}. {advice}")
    if fault:
        _replace_by_download(file, source, advice)
    if not source.sha256 and (fault or not expected):
        note.write_text(pooch.file_hash(str(file)))
    return file


def _fault_in(file: Path, source: Source) -> str | None:
    import pooch

    if source.sha256 and pooch.file_hash(str(file)) != source.sha256:
        return "has the wrong checksum"
    return damage_in(file, source.opening)


def _replace_by_download(file: Path, source: Source, advice: str) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".download", dir=file.parent) as folder:
            arrival = Path(folder) / file.name
            _download(source.url, arrival)
            if fault := _fault_in(arrival, source):
                raise WavetsError(
                    f"The download of {source.name} {fault}, and was not kept. {advice}"
                )
            arrival.replace(file)
    except OSError as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"HTTP {status}" if status else type(error).__name__
        raise WavetsError(f"{source.name} could not be downloaded ({cause}). {advice}") from None


def _download(url: str, file: Path) -> None:
    """Tries again when the server is busy or the transfer breaks off."""
    import pooch
    import requests

    downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
    pooch.get_logger().info("Downloading %s", url)
    for wait in RETRY_WAIT_SECONDS:
        try:
            downloader(url, str(file), None)
            return
        except requests.HTTPError as error:
            if error.response is None or error.response.status_code not in PASSING_STATUSES:
                raise
        except requests.exceptions.ChunkedEncodingError:
            pass
        time.sleep(wait)
    downloader(url, str(file), None)
