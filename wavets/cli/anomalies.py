"""`wavets anomalies`."""

import functools
from pathlib import Path

from wavets.api.model import scored_rows
from wavets.cli.common import check_outputs, model_and_data
from wavets.cli.parser import Flags
from wavets.core import storage
from wavets.detect.anomalies import alarms_among
from wavets.report.noting import noting_warnings

MOST_PRINTED = 60


def run(flags: Flags) -> None:
    with noting_warnings() as notes:
        _run(flags, notes)


def _run(flags: Flags, notes: list[str]) -> None:
    check_outputs(flags, flags.out, flags.scores, flags.report)
    model, _, frame = model_and_data(flags)
    scores = scored_rows(model, frame, false_alarms=flags.false_alarms, per=flags.per)
    alarms = alarms_among(scores)
    if flags.out:
        storage.write_csv(Path(flags.out), alarms)
    if flags.scores:
        storage.write_csv(Path(flags.scores), scores.drop(columns="alarm"))
    if flags.plot:
        from wavets.detect.figures import anomaly_figure
        from wavets.plots.page import save_figure

        save_figure(anomaly_figure(scores), Path(flags.plot))
    print("1 alarm." if len(alarms) == 1 else f"{len(alarms):,} alarms.")
    if len(alarms):
        measures = {"value": "{:.6g}".format, "expected": "{:.6g}".format, "score": "{:.1f}".format}
        print(alarms.to_string(formatters=measures, index=False, max_rows=MOST_PRINTED))
    if flags.report:
        from wavets.detect.anomalies import anomaly_panels
        from wavets.report.exploring import write_panels

        panels_of = functools.partial(anomaly_panels, scores=scores)
        write_panels(Path(flags.report), "anomalies", model, frame, panels_of, flags.series, notes)
