"""From the words of a command line to its flags, by absl's rules."""

import difflib
import sys
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NoReturn

from absl import flags

import wavets
from wavets.cli.commands import COMMANDS, Flag
from wavets.errors import WavetsError, require_choice

HELP_FLAGS = ("h", "help", "helpshort", "helpfull")
ABSL_MODULES = ("absl.app", "absl.logging")
CONFIG_HELP = """
Any setting can be changed as --config.KEY=VALUE, such as --config.data.target=sales.
--config.KEY turns a switch on, and --noconfig.KEY turns it off."""
FLAGFILE_HELP = "--flagfile=FILE reads more flags from a file, one a line."


class Flags(SimpleNamespace):
    """The value of each of a command's flags, under its name.

    Attributes:
        command: its name.
        file: the data file, if one was given.
        overrides: the text of each `--config.KEY=VALUE`, by its key.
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
        _check_complete(name, values, files)
        if overrides and not command.has_config:
            raise flags.Error(f"{name} takes no --config.KEY flags")
    except (flags.Error, ValueError) as error:
        raise WavetsError(f"{_reason(error, values)}. See wavets {name} --help.") from None
    own = {flag.name: values[flag.name].value for flag in command.flags}
    return Flags(command=name, file=files[0] if files else None, overrides=overrides, **own)


def define(name: str, with_absl_flags: bool = False) -> flags.FlagValues:
    """A command's flags. Each call has its own, so that one process can run many commands."""
    values = flags.FlagValues()
    for flag in COMMANDS[name].flags:
        flags.DEFINE_flag(_absl_flag(flag), values, module_name="flags")
    for module in ABSL_MODULES if with_absl_flags else ():
        for inherited in flags.FLAGS.get_flags_for_module(module):
            if inherited.name not in HELP_FLAGS:
                flags.DEFINE_flag(inherited, values, module_name=module)
    return values


class _Converter(flags.ArgumentParser):
    """absl's parser for a kind of value that it has none for."""

    def __init__(self, convert: Callable[[str], Any]) -> None:
        self.convert = convert

    def parse(self, argument: str) -> Any:
        return self.convert(argument)


def _absl_flag(flag: Flag) -> flags.Flag:
    name, text, kind, default, _ = flag
    if kind is bool:
        return flags.BooleanFlag(name, bool(default), text)
    if not callable(kind):
        return flags.EnumFlag(name, default, text, list(kind))
    known: dict[Any, flags.ArgumentParser] = {
        int: flags.IntegerParser(),
        float: flags.FloatParser(),
    }
    return flags.Flag(
        known.get(kind, _Converter(kind)), flags.ArgumentSerializer(), name, default, text
    )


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
    require_choice("command", first, COMMANDS)
    return first


def _check_spelling(name: str, values: flags.FlagValues, words: list[str]) -> None:
    """Answer --help, and refuse `--out --plot=a.png`, which absl takes for a file's name."""
    words = words[: words.index("--")] if "--" in words else words
    if asked := set(HELP_FLAGS) & {_flag_name(word) for word in words}:
        _print_and_exit(_help(name, values, full="helpfull" in asked))
    for word, following in zip(words, [*words[1:], "--"], strict=False):
        own = _flag_name(word)
        if own in values and not values[own].boolean and _is_long_flag(following):
            raise flags.Error(f"{word} needs a value")


def _check_complete(name: str, values: flags.FlagValues, files: list[str]) -> None:
    command = COMMANDS[name]
    if spare := files[1 if command.file else 0 :]:
        raise flags.Error(f"unrecognized arguments: {' '.join(spare)}")
    missing = [f"--{f.name}" for f in command.flags if f.required and not values[f.name].present]
    if command.file == "FILE" and not files:
        missing.append("FILE")
    if missing:
        raise flags.Error(f"the following arguments are required: {', '.join(missing)}")


def _reason(error: Exception, values: flags.FlagValues) -> str:
    if not isinstance(error, flags.UnrecognizedFlagError):
        return (
            str(error).replace("value should be one of", "invalid choice, not one of").rstrip(".")
        )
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
        CONFIG_HELP if command.has_config else "",
        FLAGFILE_HELP,
    ]
    return "\n".join(parts)


def _flag_name(word: str) -> str:
    """absl takes one dash or two."""
    return word.removeprefix("-").removeprefix("-") if word.startswith("-") else ""


def _is_long_flag(word: str) -> bool:
    return word.startswith("--") and " " not in word


def _print_and_exit(text: str) -> NoReturn:
    print(text)
    sys.exit(0)
