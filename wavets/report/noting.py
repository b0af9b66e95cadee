"""Warnings about the data, kept for a report."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from wavets.errors import DataWarning


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Our warnings about the data go into the report, as well as to the user."""
    notes: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(
            message: Warning | str, category: type[Warning], filename: str, *rest: Any
        ) -> None:
            if issubclass(category, DataWarning):
                notes.append(str(message))
            show(message, category, filename, *rest)

        warnings.showwarning = note  # type: ignore[assignment]
        yield notes
