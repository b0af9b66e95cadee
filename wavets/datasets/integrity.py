"""Tell a whole download from one that was cut short, or from an error page in its place."""

import gzip
import re
import zipfile
import zlib
from pathlib import Path

WEB_PAGE = re.compile(rb"\s*<(!doctype|html|head|body|\?xml)", re.I)
# WFDB annotations are pairs of bytes, of which the last is zero.
ANNOTATION_SUFFIXES, ANNOTATION_END = (".atr", ".qrs"), b"\0\0"


def damage_in(file: Path, opening: bytes = b"") -> str | None:
    """What is wrong with the file, in words that follow its name, or None.

    Args:
        file: its suffix says which format it should have.
        opening: what it should start with.
    """
    with file.open("rb") as stream:
        start = stream.read(512)
    if not start:
        return "is empty"
    if WEB_PAGE.match(start):
        return "is a web page"
    if not start.startswith(opening) or not _is_whole(file):
        return "is damaged or cut short"
    return None


def _is_whole(file: Path) -> bool:
    if file.suffix in ANNOTATION_SUFFIXES:
        data = file.read_bytes()
        return len(data) % 2 == 0 and data.endswith(ANNOTATION_END)
    if file.suffix == ".hea":
        return (
            re.search(rb"(?m)^%s[\s/]" % re.escape(file.stem.encode()), file.read_bytes())
            is not None
        )
    try:
        if file.suffix == ".zip":
            with zipfile.ZipFile(file) as archive:
                return archive.testzip() is None
        if file.suffix == ".gz":
            with gzip.open(file) as stream:
                while stream.read(2**24):  # its checksum is at the end
                    pass
    except (zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error):
        return False
    return True
