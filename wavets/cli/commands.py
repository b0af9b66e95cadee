"""Every command and its flags."""

from typing import Any, NamedTuple


class Flag(NamedTuple):
    """One `--name`.

    Attributes:
        kind: `str`, `int`, `float`, `bool` for a switch, `list` for numbers, or the choices.
    """

    name: str
    help: str
    kind: type | tuple[str, ...] = str
    default: Any = None


class Command(NamedTuple):
    """One `wavets COMMAND`.

    Attributes:
        module: of this package, whose function of the command's name does the work.
        file: how its usage shows the data file: `FILE`, `[FILE]`, or empty if it takes none.
    """

    purpose: str
    flags: tuple[Flag, ...]
    module: str
    file: str = "[FILE]"


def _config(default: str) -> Flag:
    return Flag("config", "a config's name or file, or FILE.py:VARIANT", default=default)


def _training(purpose: str, config: Flag, *own: Flag, file: str = "[FILE]") -> Command:
    flags = (
        config,
        Flag("workdir", "the run's folder (default: a new one under runs/)"),
        Flag("overwrite", "start afresh in a folder that holds a run", bool),
        Flag("profile", "write a JAX trace of a few training steps into that folder", bool),
        Flag(
            "coordinator",
            "train on several hosts: the first one's HOST:PORT, or 'auto' on a TPU pod or Slurm",
        ),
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
        Flag(
            "series",
            "the id of the one series to explain (default: all, with figures of the first)",
        ),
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
        (
            Flag(
                "config",
                "the config by which to assign roles (default: by whether there is a label)",
            ),
        ),
        module="describe",
        file="FILE",
    ),
}
