"""The options of `read_table`, and its limits."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from wavets.errors import WavetsError
from wavets.tables.frames import as_list

# What a laptop's memory takes, and a little more than the 16,384 columns of a spreadsheet.
MAX_BYTES, MAX_COLUMNS = 2 * 1024**3, 20_000
# No table compresses this well. Small files are let through, since they cost nothing.
MAX_EXPANSION, SMALL_BYTES = 200, 128 * 1024**2
LAYOUTS = ("columns", "rows", "labelled_rows", "months", "days")
UNNAMED = "column_{}"


@dataclasses.dataclass(frozen=True)
class Options:
    """See `read_table`."""

    id: str | Sequence[str] | None = None
    time: str | Sequence[str] | bool | None = None
    layout: str | None = None
    sheet: str | int | None = None
    header: int | bool | None = None
    names: Sequence[str] | None = None
    sep: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na_values: Sequence[str | float] | str | float | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: str | None = None

    @property
    def ids(self) -> list[str]:
        """`id` as a list."""
        return [str(name) for name in as_list(self.id)]


def byte_limit(file: Path | None) -> int:
    """For what a file expands to, or else for the data of several."""
    expanded = MAX_EXPANSION * file.stat().st_size if file else MAX_BYTES
    return min(MAX_BYTES, max(SMALL_BYTES, expanded))


def check_size(size: int = 0, columns: int = 0, file: Path | None = None) -> None:
    if size > byte_limit(file):
        raise WavetsError(
            f"It holds over {byte_limit(file):,} bytes. The limit is {MAX_BYTES:,}, or "
            f"{MAX_EXPANSION} times a compressed file's size. Split it, or pass a DataFrame."
        )
    if columns > MAX_COLUMNS:
        raise WavetsError(f"It has {columns:,} columns, and the limit is {MAX_COLUMNS:,}.")
