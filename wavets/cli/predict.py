"""`wavets predict`."""

import argparse
import sys
from pathlib import Path

from wavets import storage
from wavets.cli.common import model_and_data, require_other_file
from wavets.errors import require_choice
from wavets.loading import read_future
from wavets.tables.table import Table


def run(flags: argparse.Namespace) -> None:
    require_other_file(flags.out, flags)
    model, config, frame = model_and_data(flags)
    if flags.plot:
        require_choice("format of --plot", Path(flags.plot).suffix, (".png", ".svg", ".pdf"))
    if flags.change_points:
        result = model.change_points(frame)
    elif model.schema.targets or flags.horizon or flags.level or flags.future or flags.plot:
        model.require_task("--horizon, --level, --future or --plot", "forecast")
        result = model.forecast(
            frame, flags.horizon, flags.level, read_future(config, flags.future)
        )
    else:
        result = model.predict_proba(frame)
    if flags.out:
        storage.write_csv(Path(flags.out), result)
    else:
        sys.stdout.write(storage.csv_text(result))
    if flags.plot:
        from wavets.plots.report import save_figure
        from wavets.reports.forecasts import forecast_figure

        save_figure(
            forecast_figure(result, Table.from_frame(frame, model.schema)), Path(flags.plot)
        )
