"""Run a paper's jobs, keeping each result, so that an interrupted study goes on."""

import dataclasses
import hashlib
import json
import re
import runpy
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, cast

import filelock
import pandas as pd
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments import THIRD_PARTY
from experiments.papers.ledger import Ledger
from wavets.api.model import Model
from wavets.api.preparing import prepare
from wavets.config import default_config, flatten, get_config, set_value
from wavets.core import storage
from wavets.errors import DivergedError, WavetsError, warn
from wavets.plots import style
from wavets.runs import comparison
from wavets.runs.sources import load_data
from wavets.tables.splits import Prepared

Row = dict[str, Any]
Settings = dict[str, Any]


class Job(NamedTuple):
    """`run` gives a row for each seed. `labels` name the job, and are added to its rows."""

    labels: Row
    config: ConfigDict
    run: Callable[["Job", "Study"], list[Row]]
    seeds: int = 1

    @property
    def name(self) -> str:
        return "-".join(
            str(value).replace(" ", "_").replace(",", "") for value in self.labels.values()
        )

    @property
    def key(self) -> str:
        """Its name and a digest of its settings, so that a changed job is run anew."""
        defaults = flatten(default_config())
        if self.config.task in ("classify", "regress"):  # the tables' runs read the last state
            defaults["model.pooling"] = "last"
        settings = {
            key: value
            for key, value in flatten(self.config).items()
            if value != defaults[key] and key != "data.path"
        }
        text = json.dumps([settings, self.seeds], sort_keys=True)
        return f"{self.name}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def has_peer(library: str) -> bool:
    """Whether a library to compare with is installed. If not, a warning says so."""
    if not find_spec(library):
        warn(f"{library} is not installed, and is left out. It is in the extra 'bench'.")
    return bool(find_spec(library))


def peer(file: str, name: str) -> Callable:
    """The function `name` of a file in third_party."""
    return runpy.run_path(str(THIRD_PARTY / file))[name]


@dataclasses.dataclass(frozen=True)
class Study:
    """
    Attributes:
        data: a folder with a subfolder for each data set, or None to download them.
        size: `quick` only shows that it runs; `full` is the paper's whole grid.
        table: a CSV file of finished jobs, which are not run again. Others are added to it.
    """

    workdir: Path
    data: Path | None = None
    size: str = "default"
    table: Path | None = None

    def choose(self, quick: Any, default: Any, full: Any = None) -> Any:
        """The value for this study's size. A full study takes `default` if `full` is not given."""
        if self.size == "quick":
            return quick
        if self.size == "full" and full is not None:
            return full
        return default

    def path(self, folder: str) -> str | None:
        return None if self.data is None else str(self.data / folder)

    def model_file(self, job: Job) -> Path:
        return self.workdir / "models" / f"{job.name}.npz"

    def config(self, name: str, *changes: Settings) -> ConfigDict:
        config = get_config(name)
        quiet = {"train.progress": False, "train.calibration_horizon": 0}
        for key, value in (item for group in (quiet, *changes) for item in group.items()):
            set_value(config, key, value)
        if self.size == "quick":
            config.train.steps, config.model.members = min(config.train.steps, 60), 1
        return config

    def results(self, jobs: Sequence[Job], only: str = "") -> pd.DataFrame:
        """The rows of every job. Several processes may share the work by sharing the folder."""
        chosen = [job for job in jobs if re.search(only, job.name)]
        if not chosen:
            raise WavetsError(f"No job's name matches {only!r}. They are like {jobs[0].name!r}.")
        (self.workdir / "results").mkdir(parents=True, exist_ok=True)
        # The first pass skips the jobs that another process holds, and the second waits for them.
        for timeout in (0, -1):
            for number, job in enumerate(chosen, start=1):
                try:
                    with filelock.FileLock(self._file(job).with_suffix(".lock"), timeout=timeout):
                        self._finish(job, f"{number}/{len(chosen)}")
                except filelock.Timeout:
                    continue
        rows = [
            job.labels | row for job in chosen for row in json.loads(self._file(job).read_text())
        ]
        return pd.DataFrame(rows)

    def _finish(self, job: Job, place: str) -> None:
        file, ledger = self._file(job), Ledger(self.table) if self.table else None
        if ledger and (kept := ledger.rows(job.key)):
            storage.write_json(file, kept)
            return
        if not file.exists():
            began = time.monotonic()
            rows = job.run(job, self)
            seconds = time.monotonic() - began
            storage.write_json(file, [{"seconds": seconds / len(rows)} | row for row in rows])
            print(f"[{place}] {job.name}: {seconds:.0f} s", flush=True)
        if ledger:
            with filelock.FileLock(self.workdir / "table.lock"):
                ledger.add(job.key, json.loads(file.read_text()))

    def _file(self, job: Job) -> Path:
        return self.workdir / "results" / f"{job.key}.json"


def load(job: Job) -> tuple[ConfigDict, pd.DataFrame, Prepared]:
    config, frame = load_data(job.config)
    return config, frame, prepare(config, frame, tests=True)


def fit_seeds(config: ConfigDict, prepared: Prepared, seeds: int) -> list[Model]:
    """The models of a comparison, for a study that scores them in its paper's own way."""
    models = comparison.fit_seeds(config, prepared, seeds)
    for model in models:
        if isinstance(model, DivergedError):
            raise model
    return cast(list[Model], models)


def mean_and_spread(
    rows: pd.DataFrame, index: Any, columns: Any, value: str, digits: int = 3
) -> pd.DataFrame:
    """A table of `mean ± standard deviation`, in the order in which its labels first appear."""

    def cell(values: pd.Series) -> str:
        values = values.dropna()
        spread = f" ± {values.std():.{digits}f}" if len(values) > 1 else ""
        return f"{values.mean():.{digits}f}{spread}" if len(values) else ""

    return rows.pivot_table(value, index, columns, aggfunc=cell, sort=False).fillna("")


def by_data_and_method(rows: pd.DataFrame, value: str) -> pd.DataFrame:
    """`mean_and_spread` over seeds, with a last row for each seed's mean over the data sets."""
    means = rows.groupby(["method", "seed"], sort=False)[value].mean().reset_index()
    return mean_and_spread(pd.concat([rows, means.assign(data="mean")]), "data", "method", value)


def plot_means(rows: pd.DataFrame, x: str, by: str, measures: dict[str, str]) -> Figure:
    """A panel for each measure, a line for each `by`, and bars of one standard deviation."""
    figure, grid = style.subplots(1, len(measures), height=3.4)
    names = list(rows[by].unique())
    for axes, (measure, label) in zip(grid, measures.items(), strict=True):
        for name, own in rows.dropna(subset=measure).groupby(by, sort=False):
            groups, n = own.groupby(x)[measure], names.index(name)
            means = groups.mean()
            axes.errorbar(
                means.index,
                means,
                groups.std().fillna(0),
                color=style.PALETTE[n],
                marker=style.MARKERS[n],
                ms=4,
                label=name,
            )
        axes.set(xlabel=x, ylabel=label, xticks=rows[x].unique())
        style.legend(axes, ncols=3)
    return figure
