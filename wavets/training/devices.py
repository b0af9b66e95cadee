"""Spread ensemble members and batches over all devices of all hosts."""

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from wavets.errors import WavetsError

MEMBERS, BATCH = "members", "batch"
EVERYWHERE, BY_MEMBER, BY_SERIES = PartitionSpec(), PartitionSpec(MEMBERS), PartitionSpec(BATCH)
TRAINING_WINDOWS = PartitionSpec(MEMBERS, None, BATCH)
VALIDATION_WINDOWS = PartitionSpec(None, BATCH)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_all_cores(most: int = 4) -> None:
    """Give each core a device of its own, unless the user has set a number of devices.

    It must come before JAX starts. Past `most`, adding up gradients costs more than they save.
    """
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):  # called from a program that has started JAX
        jax.config.update("jax_num_cpu_devices", min(cores(), most))


def usable(most: int = 0) -> list[jax.Device]:
    """As many devices of each host as the poorest has: `most` in all, but one of each at least."""
    by_host = [jax.local_devices(host) for host in range(jax.process_count())]
    each = min(map(len, by_host))
    if most:
        each = min(each, max(most // len(by_host), 1))
    return [device for own in by_host for device in own[:each]]


def make_mesh(members: int, most: int = 0) -> Mesh:
    """Members go on devices of their own as far as they divide, since they need not talk."""
    devices = usable(most)
    return Mesh(np.array(devices).reshape(math.gcd(members, len(devices)), -1), (MEMBERS, BATCH))


def put(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Arrays that every host has whole, laid out over the mesh."""
    sharding = NamedSharding(mesh, spec)

    def place(x: Any) -> jax.Array:
        if jax.process_count() == 1:
            return jax.device_put(x, sharding)
        # device_put would send every host's copy round, to check that they are the same.
        return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

    return jax.tree.map(place, tree)


def by_series(tree: Any, shards: int) -> Any:
    """Arrays split along their first axis, over that many of this host's devices."""
    if shards == 1:
        return tree
    return jax.device_put(tree, NamedSharding(_local_mesh(shards), BY_SERIES))


def shards_of(x: Any) -> int:
    """Over how many devices `by_series` has split an array."""
    is_placed = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    return len(x.devices()) if is_placed else 1


def each_shard(function: Callable[..., Any], shards: int) -> Callable[..., Any]:
    """`function`, on each device's own part of what `by_series` has split."""
    if shards == 1:
        return function
    mesh = _local_mesh(shards)
    return jax.shard_map(
        function, mesh=mesh, in_specs=BY_SERIES, out_specs=BY_SERIES, check_vma=False
    )


def _local_mesh(shards: int) -> Mesh:
    return Mesh(np.array(jax.local_devices()[:shards]), (BATCH,))


def fetch(tree: Any) -> Any:
    """Whole NumPy arrays on every host."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    with time_limit():
        return jax.device_get(_gatherer(jax.tree.leaves(tree)[0].sharding.mesh)(tree))


def padded_members(members: int, least: int = 0) -> Int[np.ndarray, " padded"]:
    """The members' numbers, repeated to at least `least` and to a multiple of the hosts.

    Hosts that each have members of their own need not exchange gradients.
    """
    count, hosts = max(members, least), jax.process_count()
    return np.arange(count if count < hosts else math.ceil(count / hosts) * hosts) % members


@contextlib.contextmanager
def time_limit(default_seconds: int = 1800) -> Iterator[None]:
    """For work that several hosts do together, within `$WAVETS_HOST_TIMEOUT` seconds.

    The default is far longer than any compilation or round of training that we have seen.
    """
    if jax.process_count() == 1:
        yield
        return
    text = os.environ.get("WAVETS_HOST_TIMEOUT") or str(default_seconds)
    if not text.isdecimal() or not int(text):
        raise WavetsError(f"WAVETS_HOST_TIMEOUT must be a whole number of seconds, not {text!r}.")
    message = (
        f"error: Host {jax.process_index()} has waited {text} s for one step with the others. Run "
        "the same command on every host to go on from the checkpoint. If steps are that slow, "
        "raise WAVETS_HOST_TIMEOUT."
    )

    def give_up() -> None:
        print(message, file=sys.stderr, flush=True)
        os._exit(1)

    timer = threading.Timer(int(text), give_up)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def most_on_any_host(value: int) -> int:
    """For a decision that all hosts must share, though their clocks and signals differ."""
    hosts = jax.process_count()
    if hosts == 1:
        return value
    # Each host supplies only its own element of this array.
    each = put(np.full(hosts, value, np.int32), make_mesh(hosts, hosts), BY_MEMBER)
    return int(fetch(each).max())


def each_member(function: Callable[..., Any], *stacked: Any) -> Any:
    """`vmap`, except that one member alone keeps plain matmuls, which run faster."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacked)))


@functools.cache
def _gatherer(mesh: Mesh) -> Callable[[Any], Any]:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, EVERYWHERE))
