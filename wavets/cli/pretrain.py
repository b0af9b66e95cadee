"""`wavets pretrain`."""

import argparse
from pathlib import Path

from wavets.cli.common import join_hosts, overridden, use_all_cores
from wavets.config import get_config


def run(flags: argparse.Namespace) -> None:
    config = overridden(get_config(flags.config), flags.overrides)
    use_all_cores()
    join_hosts(flags)
    from wavets.runs.pretrain import pretrain

    path = pretrain(config, flags.workdir, flags.overwrite, Path(flags.config).stem)
    if path is not None:
        print(f"Wrote {path}")
