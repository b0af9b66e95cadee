"""The commands that train, on one host or on several."""

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator
from typing import Any

import jax
from ml_collections import ConfigDict

from wavets.api.tasks import get_task
from wavets.cli.overrides import overridden
from wavets.cli.parser import Flags
from wavets.config import get_config, split_variant
from wavets.errors import WavetsError, warn
from wavets.forecast.task import Forecasting
from wavets.report.summary import as_text
from wavets.runs import comparison, run, sweeps
from wavets.training import compilation, devices
from wavets.training.loop import Interrupted

# The others wait for the first host to score the model and write the report, however long it takes.
PATIENCE = {"shutdown_timeout_seconds": 7 * 24 * 3600, "heartbeat_timeout_seconds": 30}
LOST = "Another host has stopped. Run the same command on every host to go on from the checkpoint."
# The setting that each flag stands for.
KEYS = {
    "file": "data.path",
    "target": "data.target",
    "known": "data.known",
    "holidays": "data.holidays",
    "horizon": "model.horizon",
}


def train(flags: Flags) -> None:
    config = _configured(flags, flags.config)
    with _hosts_joined(flags):
        _print_run(run.train_and_evaluate(config, *_folder(flags), flags.folds))


def sweep(flags: Flags) -> None:
    config = _configured(flags, flags.config)
    with _hosts_joined(flags):
        _print_run(sweeps.sweep(config, *_folder(flags)))


def compare(flags: Flags) -> None:
    names = [name.strip() for name in flags.configs.split(",")]
    configs, labels = [_configured(flags, x) for x in names], list(map(comparison.name_of, names))
    with _hosts_joined(flags):
        result = comparison.run(configs, labels, flags.seeds, flags.workdir, flags.overwrite)
        if not jax.process_index():
            print(result, f"Wrote {result.folder}/report.html", sep="\n")


def pretrain(flags: Flags) -> None:
    config = _configured(flags, flags.config)
    with _hosts_joined(flags):
        if path := run.pretrain(config, *_folder(flags)):
            print(f"Wrote {path}")


def _folder(flags: Flags) -> tuple[str | None, bool, str]:
    """The run's folder, whether to overwrite it, and the name of the default one."""
    return flags.workdir, flags.overwrite, split_variant(flags.config)[0].stem


def _print_run(result: run.Run | None) -> None:
    if result is None:  # this is not the first of several hosts
        return
    model = result.test.model
    for role, names in model.task.guessed_roles(model.schema).items():
        print(f"{role}: {names}")
    print(as_text(result.test))
    if result.folds:
        print(result.folds.method)
        print(result.folds.scores.to_string(index=False, na_rep="", float_format="{:.4g}".format))
    print(f"Wrote {result.folder / 'report.html'} and {result.folder / 'model.npz'}")


def _configured(flags: Flags, config_name: str) -> ConfigDict:
    given = {name: x for name in KEYS if (x := getattr(flags, name, None)) is not None}
    spelled = {name: "FILE" if name == "file" else f"--{name}" for name in given}
    for name in given:
        if KEYS[name] in flags.overrides:
            raise WavetsError(f"Give {spelled[name]} or --config.{KEYS[name]}, and not both.")
    overrides = {KEYS[name]: str(x) for name, x in given.items()} | flags.overrides
    config = overridden(get_config(config_name), overrides)
    config.train.profile |= flags.profile
    others = [spelled[name] for name in given if name != "file"]
    if others and not isinstance(get_task(config.task), Forecasting):
        raise WavetsError(
            f"{others[0]} is for forecasts, but this config's task is {config.task}. A label is "
            "named by --config.data.label."
        )
    return config


@contextlib.contextmanager
def _hosts_joined(flags: Flags) -> Iterator[None]:
    """Work together with the other hosts, if `--coordinator` says that there are any."""
    devices.use_all_cores()
    if flags.coordinator is None:
        yield
        return
    hosts: tuple = ()
    options: dict[str, Any] = dict(PATIENCE)
    if flags.coordinator != "auto":
        hosts = (flags.coordinator, flags.processes, flags.process_id)
        options["cluster_detection_method"] = "deactivate"
        options["coordinator_bind_address"] = flags.coordinator
    if hosts and flags.process_id not in range(flags.processes or 0):
        raise WavetsError("--coordinator needs --processes, and a --process_id from 0 to one less.")
    jax.distributed.initialize(*hosts, **options)
    if compilation.would_hang():
        jax.config.update("jax_enable_compilation_cache", False)
    if (spare := jax.device_count() - len(devices.usable())) and jax.process_index() == 0:
        warn(f"The hosts have unequal numbers of devices, so {spare} of them stay idle.")
    try:
        yield
    except Interrupted:  # all hosts have agreed to stop
        raise
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, WavetsError | OSError):
            print(f"error: {error}", file=sys.stderr)
        elif any(word in str(error).lower() for word in ("gloo", "nccl", "connection")):
            print(f"error: {LOST}", file=sys.stderr)
        else:
            traceback.print_exc()
        # An ordinary exit would wait for the other hosts, which are waiting for this one.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(1)
