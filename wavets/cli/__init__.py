"""The commands. They import their work only once their flags are read, so `--help` is quick."""

import gc
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module

from absl import app
from absl.flags import FLAGS

import wavets
from wavets.cli.parser import COMMANDS, Flags, parse
from wavets.errors import WavetsError, noting_warnings


def main(argv: Sequence[str] | None = None) -> int:
    """Run `wavets COMMAND ...`. What the user can mend is printed as one line.

    Args:
        argv: the words after `wavets`. By default they are those of this process, which then runs
            under absl's `app.run`. Given words, it leaves the caller's logging and flags alone.

    Returns:
        The exit code.
    """
    if argv is not None:
        return exit_code(lambda notes: _execute(parse(argv), notes))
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
        _say(f"error: {error}")
        sys.exit(1)
    FLAGS.mark_as_parsed()
    # Or else absl would turn it up, and show the INFO lines of JAX and matplotlib.
    FLAGS["verbosity"].using_default_value = False
    return flags


def run(flags: Flags) -> int:
    """The `main` for `app.run`: do the command's work, and give the exit code."""
    # XLA logs a false error of 2 kB for each program from the cache (XLA bug 44565). Its true
    # errors are also raised.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

    def work(notes: list[str]) -> None:
        # Modules last as long as the process. Searching them for garbage, while they load and at
        # the exit, would take a large part of a short command's time.
        gc.disable()
        import_module(f"wavets.cli.{COMMANDS[flags.command].module}")
        gc.freeze()
        gc.enable()
        _execute(flags, notes)

    return exit_code(work)


def exit_code(work: Callable[[list[str]], None]) -> int:
    """Do `work`, which is given the list of its warnings. Each, and any error, takes one line."""
    try:
        with noting_warnings(lambda message: _say(f"warning: {message}")) as notes:
            work(notes)
    except (WavetsError, OSError, MemoryError) as error:
        _say(f"error: {str(error) or 'There is not enough memory.'}")
        return 1
    except KeyboardInterrupt as interruption:
        _say(str(interruption) or "Stopped.")
        return getattr(interruption, "exit_code", 130)
    return 0


def _execute(flags: Flags, notes: list[str]) -> None:
    module = import_module(f"wavets.cli.{COMMANDS[flags.command].module}")
    wavets.cache_compilations()
    notes.clear()  # a warning about the cache has no place in a report
    flags.notes = notes
    getattr(module, flags.command)(flags)


def _say(message: str) -> None:
    print(" ".join(message.splitlines()), file=sys.stderr)
