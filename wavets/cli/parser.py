"""Every command's flags."""

import argparse
from typing import Any, NoReturn

from absl.flags import argparse_flags

import wavets
from wavets.errors import WavetsError
from wavets.runs.papers import PAPERS
from wavets.runs.speed import SUITES

OVERRIDE = "--config."
OVERRIDE_HELP = (
    "Any setting can be changed as --config.KEY=VALUE, such as --config.data.target=sales."
)
TAKE_NO_OVERRIDES = ("reproduce", "benchmark")


class Parser(argparse_flags.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False, inherited_absl_flags=None)

    def error(self, message: str) -> NoReturn:
        raise WavetsError(f"{message}. See {self.prog} --help.")

    def parse(self, argv: list[str]) -> argparse.Namespace:
        """The flags, with the text of each `--config.KEY=VALUE` in `overrides`."""
        overrides, others = _split_off_overrides(argv)
        flags = self.parse_args(others)
        if overrides and flags.command in TAKE_NO_OVERRIDES:
            self.error(f"{flags.command} takes no {OVERRIDE}KEY flags")
        flags.overrides = overrides
        return flags


def _split_off_overrides(argv: list[str]) -> tuple[dict[str, str], list[str]]:
    """The overrides, each `KEY=VALUE`, `KEY VALUE` or a bare `KEY`, and the other words."""
    overrides, others, rest = {}, [], list(argv)
    while rest:
        word = rest.pop(0)
        if not word.startswith(OVERRIDE):
            others.append(word)
            continue
        key, equals, value = word.removeprefix(OVERRIDE).partition("=")
        if not equals:
            value_follows = rest and not rest[0].startswith("--")
            value = rest.pop(0) if value_follows else "True"
        overrides[key] = value
    return overrides, others


def build_parser() -> Parser:
    parser = Parser(prog="wavets", description=wavets.__doc__)
    parser.add_argument("--version", action="version", version=wavets.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> Any:
        """Add a command, and give the function that adds a flag to it."""
        epilog = None if name in TAKE_NO_OVERRIDES else OVERRIDE_HELP
        own = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog)
        return own.add_argument

    for name, default, purpose in (
        ("train", "wrnn", "Train a model, test it and write a report."),
        ("sweep", "sweep", "Search over settings."),
        ("pretrain", "pretrain_forecast", "Pretrain a network on simulated series."),
    ):
        flag = command(name, purpose)
        flag(
            "--config",
            default=default,
            help="a config's name or file (default: %(default)s)",
        )
        flag("--workdir", help="the run's folder (default: a new one under runs/)")
        flag("--overwrite", action="store_true", help="start afresh in a folder that holds a run")
        flag(
            "--coordinator",
            metavar="HOST:PORT",
            help="train on several hosts: the first one's address, or 'auto' on a TPU pod or Slurm",
        )
        flag("--processes", type=int, help="how many hosts there are")
        flag("--process_id", type=int, help="this host's number, from 0")

    flag = _on_model(command("predict", "Forecast a file at once, or apply a saved model to it."))
    flag("--out", help="the CSV file to write (default: standard output)")
    flag("--horizon", type=int, help="steps to forecast (default: those trained for)")
    flag("--level", type=_numbers, help="prediction intervals, such as 80,95")
    flag("--future", help="a table of the times to forecast and the covariates known in advance")
    flag("--plot", help="draw a fan chart in this .png, .svg or .pdf file")
    flag("--report", help="write a page on which to explore the predictions to this .html file")
    flag("--change_points", action="store_true", help="list changes of regime, not probabilities")

    flag = _on_model(command("segment", "Find where a file's series change. It needs no labels."))
    flag("--out", help="a CSV file for the changes")
    flag("--segments", help="a CSV file for the table of segments that is printed")
    flag("--plot", help="draw the segments in this .png, .svg or .pdf file")
    flag("--report", help="write a page on which to explore the changes to this .html file")
    flag("--count", type=int, help="the number of changes to find in each series")
    flag("--threshold", type=float, help="the least score of a change, from 0 to 1 (default: 0.5)")

    flag = _on_model(command("evaluate", "Score a saved model on new data, beside baselines."))
    flag("--out", help="a folder for the predictions, the metrics and a report")
    flag("--horizon", type=int, help="steps to forecast (default: those trained for)")
    flag("--start", type=int, help="the rows of each series that come before the first forecast")
    flag("--overwrite", action="store_true", help="replace an earlier evaluation in that folder")

    flag = _on_model(command("influence", "Explain a saved model's predictions."))
    flag(
        "--out",
        default="influence",
        help="a folder for the CSV files and figures (default: %(default)s)",
    )
    flag(
        "--series",
        help="the id of the one series to explain (default: all, with figures of the first)",
    )
    flag(
        "--at",
        type=int,
        default=-1,
        help="the last row that the prediction sees (default: the last)",
    )
    flag("--target", help="the column or class to explain")
    flag("--step", type=int, default=1, help="which step of the forecast to explain")
    flag("--method", default="gradient", choices=("gradient", "integrated"))
    flag("--future", help="a table of the covariates known in advance")
    flag("--animate", action="store_true", help="also write a GIF of successive predictions")
    flag(
        "--motifs",
        type=int,
        metavar="COUNT",
        help="also cluster the influential stretches of each level",
    )

    flag = command("describe", "Show how a data file is understood.")
    flag("file")
    flag(
        "--config",
        help="the config by which to assign roles (default: by whether there is a label)",
    )

    flag = command("reproduce", "Reproduce a paper's tables and figures.")
    flag("--paper", required=True, choices=PAPERS)
    flag(
        "--data",
        help="a folder of data sets, a subfolder each (default: $WAVETS_DATA, or download)",
    )
    flag("--workdir", help="where results are kept (default: runs/reproduce/PAPER)")
    flag("--table", help="a CSV file of finished runs: they are skipped, and new ones are added")
    flag(
        "--quick", action="store_true", help="a few minutes' version, which only shows that it runs"
    )
    flag("--full", action="store_true", help="the paper's whole grid")
    flag(
        "--only",
        default="",
        help="run only the jobs whose names match this pattern, and write no report",
    )

    flag = command("benchmark", "Time training beside PyTorch and PyWavelets.")
    flag("--out", default="bench.json")
    flag(
        "--suite",
        default="training",
        choices=SUITES,
        help="usage times starting, reading, streams, influence and ten times the data",
    )
    flag("--only", default="", help="run only the cases whose names match this pattern")
    flag("--rounds", type=int, default=5, help="how often the two sides take turns")
    return parser


def _on_model(flag: Any) -> Any:
    flag("file", nargs="?", help="the data file or folder")
    flag("--data", help="the same as FILE")
    flag("--model", help="a model.npz, or a run's folder (default: the pretrained one)")
    flag("--season", type=_numbers, help="the steps in one season or two, such as 12 or 24,168")
    flag("--static", help="a second table, with a row of labels and static values for each series")
    return flag


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.strip("[]()").split(",") if part.strip()]
