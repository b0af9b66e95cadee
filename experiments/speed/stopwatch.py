"""Time rivals by turns, so that a noisy machine slows them alike."""

import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from wavets.errors import WavetsError

Result = dict[str, float]
Case = Callable[[int, float], Result]  # from the rounds to take, and the matmul peak

TURN_SECONDS = 0.25
# Worker threads spin for a while after their last job, and would slow the next side's turn.
REST_SECONDS = 0.1


class NoData(WavetsError):
    """A case needs a data set that is not there. The other cases can still run."""


def data_file(name: str) -> Path:
    path = Path(os.environ.get("WAVETS_DATA", ""), name)
    if not path.exists():
        raise NoData(f"This case reads {name} in the folder $WAVETS_DATA.")
    return path


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def by_turns(rounds: int, **sides: Callable[[], object]) -> dict[str, float]:
    """Each side's median seconds for one call, once it is warm."""
    calls = {
        name: max(int(TURN_SECONDS / min(seconds(work), seconds(work))), 1)
        for name, work in sides.items()
    }
    times: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(rounds):
        for name, work in sides.items():
            time.sleep(REST_SECONDS)
            times[name] += [seconds(work) for _ in range(calls[name])]
    return {name: statistics.median(each) for name, each in times.items()}


def matmul_peak() -> float:
    """Floating-point operations a second in a large matmul: the better of NumPy's and JAX's."""
    size = 1536
    x = np.ones((size, size), np.float32)
    on_device, multiply = jax.device_put(x), jax.jit(lambda x: x @ x)
    rivals = (lambda: x @ x, lambda: multiply(on_device))
    fastest = min(seconds(work) for work in rivals for _ in range(4))
    return 2 * size**3 / fastest
