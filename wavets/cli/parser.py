"""From the words of a command line to its flags, by absl's rules."""

import difflib
import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import NoReturn

from absl import flags

import wavets
from wavets.cli.commands import COMMANDS
from wavets.errors import WavetsError, require_choice

HELP_FLAGS = ("h", "help", "helpshort", "helpfull")
ABSL_MODULES = ("absl.app", "absl.logging")
CONFIG_HELP = """
Any setting can be changed as --config.KEY=VALUE, such as --config.data.target=sales.
--config.KEY turns a switch on, and --noconfig.KEY turns it off.
--flagfile=FILE reads more flags from a file, one a line."""


class Flags(SimpleNamespace):
    """The value of each of a command's flags, under its name.

    Attributes:
        command: its name.
        file: the data file, if one was given.
        overrides: the text of each `--config.KEY=VALUE`, by its key.
        notes: the warnings so far, once the command runs.
    """


def parse(words: Sequence[str], with_absl_flags: bool = False) -> Flags:
    """Read a command line. Asked for help or the version, it prints that and exits.

    Args:
        words: those after `wavets`.
        with_absl_flags: also take absl's own, such as `--verbosity`, which change the process.
    """
    try:
        words = flags.FlagValues().read_flags_from_files(list(words))
    except (flags.Error, UnicodeError) as error:
        raise WavetsError(f"--flagfile cannot be read. {error}") from None
    overrides: dict[str, str] = {}
    if any("config." in word for word in words):
        from wavets.cli.overrides import split_off  # it loads NumPy, which --help can do without

        overrides, words = split_off(words)
    name = _command_name(words)
    command, values = COMMANDS[name], define(name, with_absl_flags)
    try:
        _check_spelling(name, values, words[1:])
        _, *files = values([name, *words[1:]])
        if spare := files[1 if command.file else 0 :]:
            raise flags.Error(f"unrecognized arguments: {' '.join(spare)}")
        if command.file == "FILE" and not files:
            raise flags.Error("the following arguments are required: FILE")
    except (flags.Error, ValueError) as error:
        raise WavetsError(f"{_reason(error, values)}. See wavets {name} --help.") from None
    own = {flag.name: values[flag.name].value for flag in command.flags}
    return Flags(command=name, file=files[0] if files else None, overrides=overrides, **own)


def define(name: str, with_absl_flags: bool = False) -> flags.FlagValues:
    """A command's flags. Each call has its own, so that one process can run many commands."""
    values = flags.FlagValues()
    parsers: dict[type, type] = {
        str: flags.ArgumentParser,
        int: flags.IntegerParser,
        float: flags.FloatParser,
    }
    parsers[list] = _NumbersParser
    for key, text, kind, default in COMMANDS[name].flags:
        if kind is bool:
            flags.DEFINE_bool(key, False, text, values, module_name="flags")
        else:
            parser = flags.EnumParser(kind) if isinstance(kind, tuple) else parsers[kind]()
            flags.DEFINE(parser, key, default, text, values, module_name="flags")
    for module in ABSL_MODULES if with_absl_flags else ():
        for inherited in flags.FLAGS.get_flags_for_module(module):
            if inherited.name not in HELP_FLAGS:
                flags.DEFINE_flag(inherited, values, module_name=module)
    return values


class _NumbersParser(flags.ArgumentParser):
    def parse(self, argument: str) -> list[float]:
        return [float(part) for part in argument.strip("[]()").split(",") if part.strip()]


def _command_name(words: Sequence[str]) -> str:
    first = words[0] if words else ""
    if first == "--version":
        _print_and_exit(wavets.__version__)
    if _flag_name(first) in HELP_FLAGS:
        listed = "\n".join(f"  {name:11}{command.purpose}" for name, command in COMMANDS.items())
        _print_and_exit(
            f"usage: wavets COMMAND [flags]\n\n{wavets.__doc__}\n\n{listed}\n\n"
            "wavets COMMAND --help lists a command's flags, and wavets --version gives the version."
        )
    if not first or first.startswith("-"):
        raise WavetsError("Give a COMMAND first. See wavets --help.")
    if first in ("reproduce", "benchmark"):
        raise WavetsError(f"That runs from a checkout of wavets: python scripts/{first}.py")
    require_choice("command", first, COMMANDS)
    return first


def _check_spelling(name: str, values: flags.FlagValues, words: list[str]) -> None:
    """Answer --help, and refuse `--out --plot=a.png`, which absl takes for a file's name."""
    words = words[: words.index("--")] if "--" in words else words
    if asked := set(HELP_FLAGS) & {_flag_name(word) for word in words}:
        _print_and_exit(_help(name, values, full="helpfull" in asked))
    for word, following in zip(words, [*words[1:], "--"], strict=False):
        own, is_flag = _flag_name(word), following.startswith("--") and " " not in following
        if own in values and not values[own].boolean and is_flag:
            raise flags.Error(f"{word} needs a value")


def _reason(error: Exception, values: flags.FlagValues) -> str:
    if not isinstance(error, flags.UnrecognizedFlagError):
        return str(error).rstrip(".")
    nearest = difflib.get_close_matches(error.flagname, list(values), n=1)
    hint = f" (did you mean --{nearest[0]}?)" if nearest else ""
    return f"unrecognized arguments: {error.flagvalue}{hint}"


def _help(name: str, values: flags.FlagValues, full: bool) -> str:
    command = COMMANDS[name]
    modules = ("flags", *ABSL_MODULES) if full else ("flags",)
    parts = [
        " ".join(filter(None, ["usage: wavets", name, command.file, "[flags]\n"])),
        command.purpose,
        *filter(None, map(values.module_help, modules)),
        CONFIG_HELP,
    ]
    return "\n".join(parts)


def _flag_name(word: str) -> str:
    """absl takes one dash or two."""
    return word.removeprefix("-").removeprefix("-") if word.startswith("-") else ""


def _print_and_exit(text: str) -> NoReturn:
    print(text)
    sys.exit(0)
