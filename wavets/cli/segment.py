"""`wavets segment`."""

from pathlib import Path

from wavets.api.tasks import task_as
from wavets.cli.common import check_outputs, model_and_data
from wavets.cli.parser import Flags
from wavets.core import storage
from wavets.detect.changes.task import Segmenting
from wavets.report.noting import noting_warnings
from wavets.tasks.contract import Plottable

MOST_PRINTED = 60


def run(flags: Flags) -> None:
    with noting_warnings() as notes:
        _run(flags, notes)


def _run(flags: Flags, notes: list[str]) -> None:
    check_outputs(flags, flags.out, flags.segments, flags.report)
    model, _, frame = model_and_data(flags, "segment")
    changes = model.change_points(frame, count=flags.count, threshold=flags.threshold)
    segments = task_as(Segmenting, model, "segments").segments(model, frame, changes)
    if flags.out:
        storage.write_csv(Path(flags.out), changes)
    if flags.segments:
        storage.write_csv(Path(flags.segments), segments)
    if flags.plot:
        from wavets.plots.page import save_figure

        save_figure(
            task_as(Plottable, model, "--plot").output_figure(model, frame, changes),
            Path(flags.plot),
        )
    print("1 change." if len(changes) == 1 else f"{len(changes):,} changes.")
    shown = {"index": False, "na_rep": "", "max_rows": MOST_PRINTED}
    measures = dict.fromkeys(("score", "mean", "slope", "spread"), "{:.4g}".format)
    print(segments.to_string(formatters=measures, **shown))
    if flags.report:
        from wavets.report.exploring import write_exploration

        write_exploration(Path(flags.report), model, frame, changes, flags.series, notes)
