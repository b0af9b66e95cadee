"""`wavets train`."""

from ml_collections import ConfigDict

from wavets.api.tasks import get_task
from wavets.cli import hosts
from wavets.cli.common import print_summary
from wavets.cli.overrides import overridden
from wavets.cli.parser import Flags
from wavets.config import get_config, split_variant
from wavets.errors import WavetsError
from wavets.forecast.task import Forecasting
from wavets.tasks.contract import Advises

# The setting that each flag stands for.
KEYS = {
    "file": "data.path",
    "target": "data.target",
    "known": "data.known",
    "holidays": "data.holidays",
    "horizon": "model.horizon",
}


def run(flags: Flags) -> None:
    config = _configured(flags)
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


def _configured(flags: Flags) -> ConfigDict:
    given = {name: x for name in KEYS if (x := getattr(flags, name)) is not None}
    spelled = {name: "FILE" if name == "file" else f"--{name}" for name in given}
    for name in given:
        if KEYS[name] in flags.overrides:
            raise WavetsError(f"Give {spelled[name]} or --config.{KEYS[name]}, and not both.")
    overrides = {KEYS[name]: str(x) for name, x in given.items()} | flags.overrides
    config = overridden(get_config(flags.config), overrides)
    others = [spelled[name] for name in given if name != "file"]
    if others and not isinstance(get_task(config.task), Forecasting):
        raise WavetsError(
            f"{others[0]} is for forecasts, but this config's task is {config.task}. A label is "
            "named by --config.data.label."
        )
    return config
