"""A run: load the data, train, test beside the baselines, and write the folder."""

import contextlib
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from ml_collections import ConfigDict

from wavets import storage, workdir
from wavets.checkpoints import FileCheckpoint
from wavets.config import complete
from wavets.errors import DataWarning
from wavets.fitting import calibrate, fit_one
from wavets.loading import load_data
from wavets.plots.report import Section, write_report
from wavets.preparing import prepare
from wavets.reports.summary import Summary
from wavets.resolving import check_config
from wavets.scoring import require_test_rows
from wavets.training import devices


class Run(NamedTuple):
    folder: Path
    summary: Summary


def train_and_evaluate(
    config: ConfigDict, folder: str | Path | None = None, overwrite: bool = False, name: str = "run"
) -> Run | None:
    """An unfinished run in `folder` goes on.

    Of several hosts, only the first writes, and gets a Run.

    Args:
        config: the settings.
        folder: by default a new one under `runs`, called after `name`.
        overwrite: start afresh in a folder that holds a run.
        name: of the default folder.
    """
    with noting_warnings() as notes:
        check_config(complete(config))
        config, frame = load_data(config)
        prepared = prepare(config, frame, tests=True)
        require_test_rows(prepared)
        with claimed(folder, name, workdir.describe_request(config, frame), overwrite) as home:
            checkpoint = FileCheckpoint(home / "checkpoints" / "training.npz")
            with checkpoint.catching_signals():
                model = fit_one(config, prepared, checkpoint)
            if jax.process_index():
                return None
            calibrate(model, prepared).save(home / "model.npz")
            return finish(home, Summary.of(model, prepared, model.config), notes)


@contextlib.contextmanager
def claimed(
    folder: str | Path | None, name: str, request: dict[str, Any], overwrite: bool
) -> Iterator[Path]:
    home = workdir.default_workdir(name, request) if folder is None else Path(folder).expanduser()
    devices.most_on_any_host(0)  # every host has chosen its folder before the first makes it
    with (
        contextlib.nullcontext() if jax.process_index() else workdir.claim(home, request, overwrite)
    ):
        devices.most_on_any_host(0)  # and none looks for a checkpoint before it has been cleared
        yield home


def finish(folder: Path, summary: Summary, notes: list[str], *first: Section) -> Run:
    """Write what follows training. The metrics come last, since they mark the run as finished."""
    model = summary.model
    storage.write_json(
        folder / "config.json", model.config.to_dict() | {"versions": workdir.versions()}
    )
    storage.write_csv(folder / "history.csv", model.history)
    write_results(folder, summary, notes, model.config.report.figures, *first)
    shutil.rmtree(folder / "checkpoints", ignore_errors=True)
    return Run(folder, summary)


def write_results(
    folder: Path, summary: Summary, notes: list[str], figures: bool, *first: Section
) -> None:
    model = summary.model
    subject = ", ".join(model.schema.targets) or model.schema.label
    title = f"{model.config.model.cell}: {model.config.task.replace('_', ' ')}, {subject}"
    sections = [*first, *summary.sections(figures)]
    write_report(folder, title, sections, [*summary.alerts(), *dict.fromkeys(notes)])
    storage.write_json(
        folder / workdir.FINISHED, {"task": model.config.task, "scores": summary.test.scores}
    )


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Our warnings about the data go into the report, as well as to the user."""
    notes: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(
            message: Warning | str, category: type[Warning], filename: str, *rest: Any
        ) -> None:
            if issubclass(category, DataWarning):
                notes.append(str(message))
            show(message, category, filename, *rest)

        warnings.showwarning = note  # type: ignore[assignment]
        yield notes
