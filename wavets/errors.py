"""Errors that the user can mend. The commands print them as one line."""

import contextlib
import difflib
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any


class WavetsError(ValueError):
    """The data, the config or an argument cannot be used. The message says why."""


class DivergedError(WavetsError):
    """The training loss stopped being finite."""


class NotForThisModel(WavetsError, AttributeError):
    """A method or an option that only the models of other tasks have."""


class DataWarning(UserWarning):
    """Something in the data was treated in a way that the user should know of."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


@contextlib.contextmanager
def noting_warnings(say: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Keep our warnings about the data for a report. They are shown too: by `say`, or as usual."""
    notes: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if issubclass(category, DataWarning):
                notes.append(str(message))
                if say:
                    return say(str(message))
            return show(message, category, *rest)

        warnings.showwarning = note  # type: ignore[assignment]
        yield notes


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
    # The repr of a NumPy scalar would spell out its type.
    shown = ", ".join(repr(x.item() if hasattr(x, "item") else x) for x in list(names)[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def existing(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise WavetsError(f"The path {path} does not exist.")
    return path
