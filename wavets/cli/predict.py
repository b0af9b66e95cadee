"""`wavets predict`."""

import functools
import sys
from pathlib import Path
from typing import Any

from wavets.api.tasks import task_as
from wavets.cli.common import check_outputs, model_and_data
from wavets.cli.hosts import use_all_cores
from wavets.cli.parser import Flags
from wavets.core import storage
from wavets.report.noting import noting_warnings
from wavets.runs.sources import read_future
from wavets.tasks.contract import Plottable


def run(flags: Flags) -> None:
    with noting_warnings() as notes:
        _run(flags, notes)


def _run(flags: Flags, notes: list[str]) -> None:
    check_outputs(flags, flags.out, flags.report)
    use_all_cores()
    model, config, frame = model_and_data(flags)
    options: dict[str, Any] = {"change_points": True}
    if flags.change_points:
        result = model.change_points(frame)
    else:
        future = read_future(config, flags.future)
        options = {"horizon": flags.horizon, "level": flags.level or None, "future": future}
        options["step"] = flags.step
        result = model.answer(frame, functools.partial(model.task.output_frame, **options))
    # Drawn before anything is written, since the task may have no figure.
    figure = (
        task_as(Plottable, model, "--plot").output_figure(model, frame, result)
        if flags.plot
        else None
    )

    if flags.out:
        storage.write_csv(Path(flags.out), result)
    else:
        sys.stdout.write(storage.csv_text(result))
    if figure is not None:
        from wavets.plots.page import save_figure

        save_figure(figure, Path(flags.plot))
    if flags.report:
        from wavets.report.exploring import write_exploration

        write_exploration(Path(flags.report), model, frame, result, flags.series, notes, **options)
