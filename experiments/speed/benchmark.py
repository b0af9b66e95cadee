"""The work of scripts/benchmark.py."""

import re
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

from experiments.speed import peers, stopwatch, usage
from wavets.core import storage
from wavets.errors import unknown, warn


def benchmark(
    out: str = "bench.json", suite: str = "training", only: str = "", rounds: int = 5
) -> None:
    """Time a suite's cases. The arguments are the script's flags."""
    rounds = max(rounds, 1)
    if suite == "usage":
        with tempfile.TemporaryDirectory() as scratch:
            names = _chosen(only, usage.CASES)
            _record(names, lambda name: usage.measure(name, rounds, Path(scratch)), Path(out))
        return
    names, peak = _chosen(only, peers.CASES), stopwatch.matmul_peak()
    print(f"matmul peak: {peak / 1e9:.0f} GFLOP/s")
    _record(names, lambda name: peers.CASES[name](rounds, peak), Path(out))


def _chosen(pattern: str, cases: Collection[str]) -> list[str]:
    names = [name for name in cases if re.search(pattern, name)]
    if not names:
        raise unknown("case", pattern, cases)
    return names


def _record(names: list[str], measure: Callable[[str], dict[str, float]], path: Path) -> None:
    """Print and write each case's figures as they come."""
    results = {}
    for name in names:
        try:
            results[name] = measure(name)
        except stopwatch.NoData as error:
            if len(names) == 1:
                raise
            warn(f"{name} is left out. {error}")
            continue
        figures = ", ".join(f"{key} {value:.3g}" for key, value in results[name].items())
        print(f"{name}: {figures}", flush=True)
        storage.write_json(path, results)
