"""`wavets pretrain`."""

from wavets.cli import hosts
from wavets.cli.overrides import overridden
from wavets.cli.parser import Flags
from wavets.config import get_config, split_variant


def run(flags: Flags) -> None:
    config = overridden(get_config(flags.config), flags.overrides)
    with hosts.joined(flags):
        from wavets.runs.pretrain import pretrain

        path = pretrain(config, flags.workdir, flags.overwrite, split_variant(flags.config)[0].stem)
    if path is not None:
        print(f"Wrote {path}")
