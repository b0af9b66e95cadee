"""Errors that the user can mend. The commands print them as one line."""

import difflib
import warnings
from collections.abc import Collection
from pathlib import Path


class WavetsError(ValueError):
    """The data, the config or an argument cannot be used. The message says why."""


class DivergedError(WavetsError):
    """The training loss stopped being finite."""


class DataWarning(UserWarning):
    """Something in the data was treated in a way that the user should know of."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def unknown(kind: str, name: object, known: Collection[str]) -> WavetsError:
    """The error for a name that is not among the `known` ones, with the nearest match."""
    nearest = difflib.get_close_matches(str(name), list(known), n=1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {listing(known)}."
    return WavetsError(f"Unknown {kind} {name!r}. {hint}")


def require_choice(kind: str, name: object, known: Collection[str]) -> None:
    if name not in known:
        raise unknown(kind, name, known)


def listing(names: Collection[object], limit: int = 12) -> str:
    """Names quoted and joined, cut short so that a message stays one readable line."""
    shown = ", ".join(repr(_plain(name)) for name in list(names)[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def existing(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise WavetsError(f"The path {path} does not exist.")
    return path


def _plain(value: object) -> object:
    """A NumPy scalar as a Python one, whose repr does not spell out its type."""
    return value.item() if hasattr(value, "item") else value
