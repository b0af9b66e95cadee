"""`wavets impute`."""

import sys
from pathlib import Path

from wavets.cli.common import check_outputs, model_and_data
from wavets.cli.parser import Flags
from wavets.core import storage


def run(flags: Flags) -> None:
    check_outputs(flags, flags.out)
    model, _, frame = model_and_data(flags)
    filled = model.impute(frame, flags.level or None)
    if flags.out:
        storage.write_csv(Path(flags.out), filled)
        count = (~filled["observed"] & filled["value"].notna()).sum()
        print(f"Filled {count:,} of {len(filled):,} values. Wrote {flags.out}")
    else:
        sys.stdout.write(storage.csv_text(filled))
    if flags.plot:
        from wavets.plots.gaps import gaps_figure
        from wavets.plots.page import save_figure

        save_figure(gaps_figure(filled), Path(flags.plot))
