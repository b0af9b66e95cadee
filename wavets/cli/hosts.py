"""A command's devices, and its fellow hosts."""

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator

import jax

from wavets.cli.parser import Flags
from wavets.errors import WavetsError, warn
from wavets.training import compilation, devices
from wavets.training.checkpoints import Interrupted

# Past this many, host devices spend more on adding up gradients than they save.
MOST_HOST_DEVICES = 4
# The others wait for the first host to score the model and write the report, however long it takes.
SHUTDOWN_SECONDS = 7 * 24 * 3600
HEARTBEAT_SECONDS = 30
LOST = "Another host has stopped. Run the same command on every host to go on from the checkpoint."


def use_all_cores() -> None:
    """Give each core a device of its own, unless the user has set a number of devices.

    It must come before JAX starts.
    """
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):  # called from a program that has started JAX
        jax.config.update("jax_num_cpu_devices", min(devices.cores(), MOST_HOST_DEVICES))


@contextlib.contextmanager
def joined(flags: Flags) -> Iterator[None]:
    """Work together with the other hosts, if `--coordinator` says that there are any."""
    use_all_cores()
    if flags.coordinator is None:
        yield
        return
    _connect(flags)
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


def _connect(flags: Flags) -> None:
    patience = {
        "shutdown_timeout_seconds": SHUTDOWN_SECONDS,
        "heartbeat_timeout_seconds": HEARTBEAT_SECONDS,
    }
    if flags.coordinator == "auto":
        jax.distributed.initialize(**patience)  # type: ignore[arg-type]
        return
    if flags.process_id not in range(flags.processes or 0):
        raise WavetsError("--coordinator needs --processes, and a --process_id from 0 to one less.")
    jax.distributed.initialize(
        flags.coordinator,
        flags.processes,
        flags.process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=flags.coordinator,
        **patience,
    )
