"""`wavets train`."""

from wavets.cli import hosts
from wavets.cli.common import print_summary
from wavets.cli.overrides import overridden
from wavets.cli.parser import Flags
from wavets.config import get_config, split_variant
from wavets.tasks import get_task
from wavets.tasks.protocols import Advises


def run(flags: Flags) -> None:
    config = overridden(get_config(flags.config), flags.overrides)
    with hosts.joined(flags):
        from wavets.runs.run import train_and_evaluate
        from wavets.runs.sweeps import sweep

        job = (config, flags.workdir, flags.overwrite, split_variant(flags.config)[0].stem)
        result = sweep(*job) if flags.command == "sweep" else train_and_evaluate(*job, flags.folds)
    if result is None:  # this is not the first of several hosts
        return
    model = result.test.model
    task = get_task(model.config.task)
    roles = task.guessed_roles(model.schema) if isinstance(task, Advises) else {}
    for role, names in roles.items():
        print(f"{role}: {names}")
    print_summary(result.test)
    if result.folds:
        print(result.folds.method)
        print(result.folds.scores.to_string(index=False, na_rep="", float_format="{:.4g}".format))
    print(f"Wrote {result.folder / 'report.html'} and {result.folder / 'model.npz'}")
