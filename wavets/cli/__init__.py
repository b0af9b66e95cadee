"""The commands. They import their work only once their flags are read, so `--help` is quick."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import wavets
from wavets.cli.parser import build_parser
from wavets.errors import DataWarning, WavetsError


def main(argv: Sequence[str] | None = None) -> int:
    """Run `wavets COMMAND ...`. What the user can mend is printed as one line.

    Args:
        argv: the words after `wavets`; by default those of this process.

    Returns:
        The exit code.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_ours_plainly(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if issubclass(category, DataWarning):
                _say(f"warning: {message}")
            else:
                show(message, category, *rest)

        warnings.showwarning = show_ours_plainly  # type: ignore[assignment]
        try:
            flags = build_parser().parse(sys.argv[1:] if argv is None else list(argv))
            command = import_module(f"wavets.cli.{flags.command}")
            if flags.command != "benchmark":  # which times compiling
                wavets.cache_compilations()
            command.run(flags)
        except (WavetsError, OSError, MemoryError) as error:
            _say(f"error: {str(error) or 'There is not enough memory.'}")
            return 1
        except KeyboardInterrupt as interruption:
            _say(str(interruption) or "Stopped.")
            return getattr(interruption, "exit_code", 130)
    return 0


def _say(message: str) -> None:
    print(" ".join(message.splitlines()), file=sys.stderr)
