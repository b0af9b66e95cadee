"""`wavets pretrain`."""

import argparse
from pathlib import Path

from wavets.cli import hosts
from wavets.cli.common import overridden
from wavets.config import get_config


def run(flags: argparse.Namespace) -> None:
    config = overridden(get_config(flags.config), flags.overrides)
    with hosts.joined(flags):
        from wavets.runs.pretrain import pretrain

        path = pretrain(config, flags.workdir, flags.overwrite, Path(flags.config).stem)
    if path is not None:
        print(f"Wrote {path}")
