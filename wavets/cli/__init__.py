"""The commands. They import their work only once their flags are read, so `--help` is quick."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

from absl import app
from absl.flags import FLAGS

import wavets
from wavets.cli.parser import Flags, parse
from wavets.errors import DataWarning, WavetsError


def main(argv: Sequence[str] | None = None) -> int:
    """Run `wavets COMMAND ...`. What the user can mend is printed as one line.

    Args:
        argv: the words after `wavets`. By default they are those of this process, which then runs
            under absl's `app.run`. Given words, it leaves the caller's logging and flags alone.

    Returns:
        The exit code.
    """
    if argv is not None:
        try:
            return _execute(parse(argv))
        except WavetsError as error:
            return _report(error)
    try:
        app.run(run, flags_parser=parse_flags)
    except SystemExit as ending:  # it never returns
        if not isinstance(ending.code, int):
            raise
        return ending.code


def parse_flags(argv: list[str]) -> Flags:
    """The `flags_parser` for `app.run`. After the program's name, `argv` has the command's."""
    try:
        flags = parse(argv[1:], with_absl_flags=True)
    except WavetsError as error:
        sys.exit(_report(error))
    FLAGS.mark_as_parsed()
    # Or else absl would turn it up, and show the INFO lines of JAX and matplotlib.
    FLAGS["verbosity"].using_default_value = False
    return flags


def run(flags: Flags) -> int:
    """The `main` for `app.run`: do the command's work, and give the exit code."""
    # Modules last as long as the process. Searching them for garbage, while they load and at the
    # exit, would take a large part of a short command's time.
    gc.disable()
    # XLA logs a false error of 2 kB for each program from the cache (XLA bug 44565). Its true
    # errors are also raised.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    try:
        import_module(f"wavets.cli.{flags.command}")
    except KeyboardInterrupt as interruption:
        return _stopped(interruption)
    finally:
        gc.freeze()
        gc.enable()
    return _execute(flags)


def _execute(flags: Flags) -> int:
    try:
        with _plain_warnings():
            command = import_module(f"wavets.cli.{flags.command}")
            if flags.command != "benchmark":  # which times compiling
                wavets.cache_compilations()
            command.run(flags)
    except (WavetsError, OSError, MemoryError) as error:
        return _report(error)
    except KeyboardInterrupt as interruption:
        return _stopped(interruption)
    return 0


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_ours_plainly(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if issubclass(category, DataWarning):
                _say(f"warning: {message}")
            else:
                show(message, category, *rest)

        warnings.showwarning = show_ours_plainly  # type: ignore[assignment]
        yield


def _report(error: Exception) -> int:
    _say(f"error: {str(error) or 'There is not enough memory.'}")
    return 1


def _stopped(interruption: KeyboardInterrupt) -> int:
    _say(str(interruption) or "Stopped.")
    return getattr(interruption, "exit_code", 130)


def _say(message: str) -> None:
    print(" ".join(message.splitlines()), file=sys.stderr)
