"""`wavets train`."""

import argparse
from pathlib import Path

from wavets.cli import hosts
from wavets.cli.common import overridden, print_summary
from wavets.config import get_config


def run(flags: argparse.Namespace) -> None:
    config = overridden(get_config(flags.config), flags.overrides)
    with hosts.joined(flags):
        from wavets.runs.run import train_and_evaluate
        from wavets.runs.sweeps import sweep

        work = sweep if flags.command == "sweep" else train_and_evaluate
        result = work(config, flags.workdir, flags.overwrite, Path(flags.config).stem)
    if result is None:  # this is not the first of several hosts
        return
    model = result.test.model
    for role, names in model.task.guessed_roles(model.schema).items():
        print(f"{role}: {names}")
    print_summary(result.test)
    print(f"Wrote {result.folder / 'report.html'} and {result.folder / 'model.npz'}")
