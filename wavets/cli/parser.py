"""Every command and its flags, and how a command line is read, by absl's rules."""

import difflib
import itertools
import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn

from absl import flags

import wavets
from wavets.errors import WavetsError, require_choice

HELP_FLAGS = ("h", "help", "helpshort", "helpfull")
ABSL_MODULES = ("absl.app", "absl.logging")
CONFIG_HELP = """
Any setting can be changed as --config.KEY=VALUE, such as --config.data.target=sales.
--config.KEY turns a switch on, and --noconfig.KEY turns it off.
--flagfile=FILE reads more flags from a file, one a line."""


class Flag(NamedTuple):
    name: str
    help: str
    kind: type | tuple[str, ...] = str  # `bool` for a switch, `list` for numbers, or the choices
    default: Any = None


class Command(NamedTuple):
    purpose: str
    flags: tuple[Flag, ...]
    module: str  # of this package, whose function of the command's name does the work
    file: str = "[FILE]"  # as its usage shows it: `FILE`, `[FILE]`, or empty if it takes none


def _config(default: str) -> Flag:
    return Flag("config", "a config's name or file, or FILE.py:VARIANT", default=default)


def _training(purpose: str, config: Flag, *own: Flag, file: str = "[FILE]") -> Command:
    flags = (
        config,
        Flag("workdir", "the run's folder (default: a new one under runs/)"),
        Flag("overwrite", "start afresh in a folder that holds a run", bool),
        Flag("profile", "write a JAX trace of a few training steps into that folder", bool),
        Flag("coordinator", "of several hosts: the first's HOST:PORT, or 'auto' on a pod or Slurm"),
        Flag("processes", "how many hosts there are", int),
        Flag("process_id", "this host's number, from 0", int),
    )
    return Command(purpose, (*flags, *own), "train", file)


def _on_model(purpose: str, *own: Flag, module: str = "predict") -> Command:
    """A command that applies a model to a data file, through `predict.model_and_data`."""
    shared = (
        Flag("data", "the data file or folder, in place of FILE"),
        Flag("model", "a model.npz, or a run's folder (default: the pretrained one)"),
        Flag("cells", "a .py file, such as your config, that registers the model's own cell"),
        Flag("season", "the steps in one season or two, such as 12 or 24,168", list),
        Flag("static", "a second table, with a row of labels and static values for each series"),
    )
    return Command(purpose, (*shared, *own), module)


SERIES = Flag("series", "the ids of the series that get influence in the report, such as a,b")
HOLIDAYS = Flag("holidays", "a country whose holidays are covariates, such as US or AU-VIC")
KNOWN = Flag("known", "the covariates that are known in advance, such as promo,price")
TARGET = Flag("target", "the column to forecast, or A,B for several; the others become covariates")
HORIZON = Flag("horizon", "steps to forecast (default: those trained for)", int)
METHODS = ("gradient", "integrated", "importance")
TO_FORECAST = (
    Flag("target", "the column to forecast, or A,B for several"),
    Flag("horizon", "the steps to forecast directly, and to test (default: the config's)", int),
    KNOWN,
    HOLIDAYS,
)

COMMANDS = {
    "train": _training(
        "Train a model, test it and write a report.",
        _config("forecast"),
        *TO_FORECAST,
        Flag("folds", "also cross-validate, in so many folds", int),
    ),
    "sweep": _training("Search over settings.", _config("sweep"), *TO_FORECAST),
    "compare": _training(
        "Train several configs with several seeds, and test them on the same rows.",
        Flag("configs", "their names or files, such as wrnn,gru,mine.py", default="wrnn,gru,lru"),
        Flag("seeds", "how many to train each with", int, 3),
        *TO_FORECAST,
    ),
    "pretrain": _training(
        "Pretrain a network on simulated series.", _config("pretrain_forecast"), file=""
    ),
    "predict": _on_model(
        "Forecast a file at once, or apply a saved model to it.",
        Flag("out", "the CSV file to write (default: standard output)"),
        HORIZON,
        Flag("step", "the time between forecasts, such as 1h (default: that between rows)"),
        Flag("level", "prediction intervals, such as 80,95", list),
        Flag("future", "a table of the times to forecast and the covariates known in advance"),
        TARGET,
        HOLIDAYS,
        Flag("related", "let the series learn from one another", bool),
        Flag("plot", "draw a fan chart in this .png, .svg or .pdf file"),
        Flag("report", "write a page on which to explore the predictions to this .html file"),
        SERIES,
        Flag("mean", "also give the expected value, which adds up over steps and series", bool),
        Flag("change_points", "list changes of regime, not probabilities", bool),
        Flag("threshold", "with --change_points, the risk that raises an alarm", float),
    ),
    "segment": _on_model(
        "Find where a file's series change. It needs no labels.",
        Flag("out", "a CSV file for the changes"),
        Flag("segments", "a CSV file for the table of segments that is printed"),
        Flag("plot", "draw the segments in this .png, .svg or .pdf file"),
        Flag("report", "write a page on which to explore the changes to this .html file"),
        SERIES,
        Flag("count", "the number of changes to find in each series", int),
        Flag("threshold", "the least score of a change, from 0 to 1 (default: 0.5)", float),
    ),
    "anomalies": _on_model(
        "Find the spikes, dips and odd stretches in a file's series. It needs no labels.",
        Flag("out", "a CSV file for the alarms"),
        Flag("scores", "a CSV file for the score of every value"),
        Flag("plot", "draw the alarms in this .png, .svg or .pdf file"),
        Flag("report", "write a page on which to explore the alarms to this .html file"),
        Flag("series", "the ids of the series to put first in the report, such as a,b"),
        Flag("target", "the column to watch, or A,B for several; the others become covariates"),
        Flag("known", "the covariates whose own row may explain a value, such as promo,price"),
        HOLIDAYS,
        Flag("false_alarms", "how many a steady series may have (default: 1)", float),
        Flag("per", "in how many rows (default: 1000)", float),
    ),
    "impute": _on_model(
        "Fill a file's gaps. It needs no training.",
        Flag("out", "the CSV file to write (default: standard output)"),
        Flag("level", "intervals, such as 80,95", list),
        Flag("plot", "draw some filled signals in this .png, .svg or .pdf file"),
    ),
    "evaluate": _on_model(
        "Score a saved model on new data, beside baselines.",
        Flag("out", "a folder for the predictions, the metrics and a report"),
        SERIES,
        HORIZON,
        TARGET,
        KNOWN,
        HOLIDAYS,
        Flag("start", "the rows of each series that come before the first forecast", int),
        Flag("by", "a column, such as sex: also score each of its groups"),
        Flag("overwrite", "replace an earlier evaluation in that folder", bool),
        module="evaluate",
    ),
    "influence": _on_model(
        "Explain a saved model's predictions.",
        Flag("out", "a folder for the CSV files and figures", default="influence"),
        Flag("series", "the one series to explain (default: all, with figures of the first)"),
        Flag("at", "the last row that the prediction sees; -1 is the series' last", int, -1),
        Flag("time", "the last time that the prediction sees, in place of --at"),
        Flag("measured", "list only the measurements, each once and with its value", bool),
        Flag("target", "the column or class to explain"),
        Flag("step", "which step of the forecast to explain", int, 1),
        Flag("method", "how influence is measured", METHODS, "gradient"),
        Flag("future", "a table of the covariates known in advance"),
        HOLIDAYS,
        Flag("animate", "also write a GIF of successive predictions", bool),
        Flag("motifs", "also sort each level's influential stretches into so many clusters", int),
        module="evaluate",
    ),
    "describe": Command(
        "Show how a data file is understood.",
        (Flag("config", "the one that assigns the roles (default: by whether there is a label)"),),
        module="describe",
        file="FILE",
    ),
}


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
    name, *words = words or [""]
    if name == "--version":
        _print_and_exit(wavets.__version__)
    if _flag_name(name) in HELP_FLAGS:
        listed = "\n".join(f"  {key:11}{command.purpose}" for key, command in COMMANDS.items())
        _print_and_exit(
            f"usage: wavets COMMAND [flags]\n\n{wavets.__doc__}\n\n{listed}\n\n"
            "wavets COMMAND --help lists a command's flags, and wavets --version gives the version."
        )
    if not name or name.startswith("-"):
        raise WavetsError("Give a COMMAND first. See wavets --help.")
    if name in ("reproduce", "benchmark"):
        raise WavetsError(f"That runs from a checkout of wavets: python scripts/{name}.py")
    require_choice("command", name, COMMANDS)
    return _read_flags(name, words, define(name, with_absl_flags), overrides)


def _read_flags(
    name: str, words: list[str], values: flags.FlagValues, overrides: dict[str, str]
) -> Flags:
    command, spelled = COMMANDS[name], words[: words.index("--")] if "--" in words else words
    if asked := set(HELP_FLAGS) & set(map(_flag_name, spelled)):
        usage = " ".join(filter(None, ["usage: wavets", name, command.file, "[flags]\n"]))
        modules = ("flags", *ABSL_MODULES) if "helpfull" in asked else ("flags",)
        listed = filter(None, map(values.module_help, modules))
        _print_and_exit("\n".join([usage, command.purpose, *listed, CONFIG_HELP]))
    try:
        # In `--out --plot=a.png`, absl would take the second for a file's name.
        for word, following in itertools.pairwise([*spelled, "--"]):
            key, is_flag = _flag_name(word), following.startswith("--") and " " not in following
            if key in values and not values[key].boolean and is_flag:
                raise flags.Error(f"{word} needs a value")
        _, *files = values([name, *words])
        if spare := files[1 if command.file else 0 :]:
            raise flags.Error(f"unrecognized arguments: {' '.join(spare)}")
        if command.file == "FILE" and not files:
            raise flags.Error("the following arguments are required: FILE")
    except (flags.Error, ValueError) as error:
        reason = str(error).rstrip(".")
        if isinstance(error, flags.UnrecognizedFlagError):
            nearest = difflib.get_close_matches(error.flagname, list(values), n=1)
            hint = f" (did you mean --{nearest[0]}?)" if nearest else ""
            reason = f"unrecognized arguments: {error.flagvalue}{hint}"
        raise WavetsError(f"{reason}. See wavets {name} --help.") from None
    own = {flag.name: values[flag.name].value for flag in command.flags}
    return Flags(command=name, file=files[0] if files else None, overrides=overrides, **own)


def define(name: str, with_absl_flags: bool = False) -> flags.FlagValues:
    """A command's flags. Each call has its own, so that one process can run many commands."""
    values = flags.FlagValues()
    parsers = {int: flags.IntegerParser, float: flags.FloatParser, list: _NumbersParser}
    for key, text, kind, default in COMMANDS[name].flags:
        if kind is bool:
            flags.DEFINE_bool(key, False, text, values, module_name="flags")
        elif isinstance(kind, tuple):
            flags.DEFINE_enum(key, default, kind, text, values, module_name="flags")
        else:
            parser = parsers.get(kind, flags.ArgumentParser)()
            flags.DEFINE(parser, key, default, text, values, module_name="flags")
    for module in ABSL_MODULES if with_absl_flags else ():
        for inherited in flags.FLAGS.get_flags_for_module(module):
            if inherited.name not in HELP_FLAGS:
                flags.DEFINE_flag(inherited, values, module_name=module)
    return values


class _NumbersParser(flags.ArgumentParser):
    def parse(self, argument: str) -> list[float]:
        return [float(part) for part in argument.strip("[]()").split(",") if part.strip()]


def _flag_name(word: str) -> str:
    """absl takes one dash or two."""
    return word.removeprefix("-").removeprefix("-") if word.startswith("-") else ""


def _print_and_exit(text: str) -> NoReturn:
    print(text)
    sys.exit(0)
