"""Spread ensemble members and batches over all devices of all hosts."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

MEMBERS, BATCH = "members", "batch"
EVERYWHERE, BY_MEMBER = PartitionSpec(), PartitionSpec(MEMBERS)
TRAINING_WINDOWS = PartitionSpec(MEMBERS, None, BATCH)
VALIDATION_WINDOWS = PartitionSpec(None, BATCH)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def make_mesh(members: int, most: int = 0) -> Mesh:
    """Members go on devices of their own as far as they divide, since they need not talk."""
    devices = jax.devices()[: most or None]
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


def fetch(tree: Any) -> Any:
    """Whole NumPy arrays on every host."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree, tiled=True)


def most_on_any_host(value: int) -> int:
    """For a decision that all hosts must share, though their clocks and signals differ."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return int(multihost_utils.process_allgather(np.int32(value)).max())


def each_member(function: Callable[..., Any], *stacked: Any) -> Any:
    """`vmap`, except that one member alone keeps plain matmuls, which run faster."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacked)))
