"""A file's bytes, expanded and as UTF-8."""

import bz2
import codecs
import gzip
import lzma
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from wavets.errors import WavetsError, listing, warn
from wavets.reading.options import byte_limit, check_size

COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # a level, then a block or the end
    rb"\xfd7zXZ": lzma.open,
}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]


def read_bytes(path: Path) -> bytes:
    """Expanded, if the file is compressed."""
    check_size(path, path.stat().st_size)
    try:
        with _open(path) as stream:
            pieces, size = [], 0
            while size <= byte_limit(path) and (piece := stream.read(2**24)):
                pieces.append(piece)
                size += len(piece)
    except (
        EOFError,
        zlib.error,
        lzma.LZMAError,
        OSError,  # what gzip and bz2 raise for damage
        zipfile.BadZipFile,
        RuntimeError,
    ) as error:
        if getattr(error, "errno", None):  # the disk's fault, not the content's
            raise
        raise WavetsError(f"{path} cannot be expanded: {error}") from None
    check_size(path, size)
    return b"".join(pieces)


def as_utf8(data: bytes, path: Path, encoding: str | None) -> bytes:
    """UTF-8 without a mark, with composed accents and plain line ends."""
    if encoding or not data.isascii() or b"\0" in data[:4]:
        data = unicodedata.normalize("NFC", _decode(data, path, encoding).lstrip("\ufeff")).encode()
    if b"\0" in data:
        if data.count(b"\0") > 0.02 * len(data) or re.search(rb"\0[^\0,;\t\r\n\"]", data):
            raise WavetsError(
                f"{path} is not a table: it holds NUL bytes, like a binary or damaged file."
            )
        data = data.replace(b"\0", b"")  # the padding of a fixed-width export
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [
                n
                for n in archive.namelist()
                if not n.endswith("/") and not n.startswith("__MACOSX")
            ]
            if len(names) != 1:
                raise WavetsError(
                    f"{path} holds {listing(names)}. Unpack it, and give one file or the folder."
                )
            return archive.open(names[0])
    for magic, opener in COMPRESSIONS.items():
        if re.match(magic, start):
            return opener(path, "rb")
    return path.open("rb")


def _decode(data: bytes, path: Path, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None and b"\0" in data[:2] and data[2:4].count(b"\0") == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise WavetsError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or b"\0" in data or (guess := _code_page(data)) is None:
            raise WavetsError(
                f"Line {line} of {path} is not {encoding or 'UTF-8'} text. If it is in an older "
                "code page, name that with the option encoding, such as 'cp1252'."
            ) from None
    warn(
        f"{path.name} is not UTF-8, and is read as {guess}. If names look wrong, set the option "
        "encoding."
    )
    return data.decode(guess, errors="replace")


def _code_page(data: bytes) -> str | None:
    """Western text has its accents one or two at a time. Other scripts take a detector."""
    import charset_normalizer

    sample = b"\n".join(line for line in data[: 2**22].splitlines() if not line.isascii())
    lenient = sample.decode(errors="replace")
    if sum(not char.isascii() for char in lenient) > 3 * lenient.count("\ufffd"):
        return None  # UTF-8 with a few stray bytes, which no one encoding reads
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=CODE_PAGES).best()
    return best.encoding if best and best.coherence > 0.3 else None
