"""The work of scripts/benchmark.py."""

import re
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from experiments.speed import accelerator, peers, stopwatch, usage
from wavets.core import storage
from wavets.errors import WavetsError, listing, unknown, warn


def benchmark(
    out: str = "bench.json", suite: str = "training", only: str = "", rounds: int = 5
) -> None:
    """Time a suite's cases. The arguments are the script's flags."""
    rounds = max(rounds, 1)
    if suite == "accelerator":
        _check_accelerator(_chosen(only, accelerator.CASES), rounds, Path(out))
        return
    if suite == "usage":
        with tempfile.TemporaryDirectory() as scratch:
            names = _chosen(only, usage.CASES)
            _record(names, lambda name: usage.measure(name, rounds, Path(scratch)), Path(out))
        return
    names, peak = _chosen(only, peers.CASES), stopwatch.matmul_peak()
    print(f"matmul peak: {peak / 1e9:.0f} GFLOP/s")
    _record(names, lambda name: peers.CASES[name](rounds, peak), Path(out))


def _check_accelerator(names: list[str], rounds: int, path: Path) -> None:
    rows = dict(tqdm(accelerator.measure(names, rounds), total=len(names), unit="case"))
    storage.write_json(path, {"machine": accelerator.machine()} | rows)
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["check"] = table.pop("check")
    print(accelerator.machine(), table.to_string(na_rep="", float_format="{:.3g}".format), sep="\n")
    if failed := table.index[table["check"] != "ok"].tolist():
        raise WavetsError(f"{listing(failed)} failed. Please send us the table.")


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
