"""`wavets train`."""

import argparse
from pathlib import Path

from wavets.cli.common import overridden, print_summary, use_all_cores
from wavets.config import get_config


def run(flags: argparse.Namespace) -> None:
    config = overridden(get_config(flags.config), flags.overrides)
    use_all_cores(flags)
    from wavets.runs import train_and_evaluate
    from wavets.sweeps import sweep

    work = sweep if flags.command == "sweep" else train_and_evaluate
    if result := work(config, flags.workdir, flags.overwrite, Path(flags.config).stem):
        if result.summary.model.schema.label:
            for role, names in result.summary.model.schema.describe().items():
                print(f"{role}: {names}")
        print_summary(result.summary)
        print(f"Wrote {result.folder / 'report.html'} and {result.folder / 'model.npz'}")
