"""The many small files of a data set, from a folder or straight from its archive."""

import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from wavets.errors import WavetsError


def files_in(source: Path, is_wanted: Callable[[Path], bool]) -> dict[str, bytes]:
    """The content of each wanted file, by its name without the suffix."""
    if source.is_dir():
        files = sorted(file for file in source.rglob("*") if is_wanted(file))
        return {file.stem: file.read_bytes() for file in files}
    try:
        if zipfile.is_zipfile(source):
            with zipfile.ZipFile(source) as zipped:
                names = [name for name in zipped.namelist() if is_wanted(Path(name))]
                return {Path(name).stem: zipped.read(name) for name in names}
        with tarfile.open(source) as tar:
            entries = ((Path(each.name), tar.extractfile(each)) for each in tar if each.isfile())
            return {name.stem: file.read() for name, file in entries if file and is_wanted(name)}
    except (tarfile.TarError, zipfile.BadZipFile, EOFError) as error:
        raise WavetsError(f"{source} is not a whole archive: {error}") from None
