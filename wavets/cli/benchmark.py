"""`wavets benchmark`."""

import functools
import re
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

from wavets.cli.hosts import use_all_cores
from wavets.cli.parser import Flags
from wavets.errors import WavetsError, existing, unknown, warn


def run(flags: Flags) -> None:
    against, rounds = _other_checkout(flags), max(flags.rounds, 1)
    use_all_cores()
    from experiments.speed import stopwatch

    if flags.suite == "usage":
        from experiments.speed import usage

        with tempfile.TemporaryDirectory() as scratch:
            measure = functools.partial(
                usage.measure, rounds=rounds, scratch=Path(scratch), against=against
            )
            _record(_chosen(flags.only, usage.CASES), measure, Path(flags.out))
        return
    from experiments.speed.peers import CASES

    names, peak = _chosen(flags.only, CASES), stopwatch.matmul_peak()
    print(f"matmul peak: {peak / 1e9:.0f} GFLOP/s")
    _record(names, lambda name: CASES[name](rounds, peak), Path(flags.out))


def _other_checkout(flags: Flags) -> Path | None:
    if not flags.against:
        return None
    if flags.suite != "usage":
        raise WavetsError("--against is for --suite=usage.")
    folder = existing(flags.against)
    if not (folder / "wavets" / "__init__.py").exists():
        raise WavetsError(f"{folder} is no checkout of wavets: it has no wavets/__init__.py.")
    return folder


def _chosen(pattern: str, cases: Collection[str]) -> list[str]:
    names = [name for name in cases if re.search(pattern, name)]
    if not names:
        raise unknown("case", pattern, cases)
    return names


def _record(names: list[str], measure: Callable[[str], dict[str, float]], path: Path) -> None:
    """Print and write each case's figures as they come."""
    from experiments.speed.stopwatch import NoData
    from wavets.core import storage

    results = {}
    for name in names:
        try:
            results[name] = measure(name)
        except NoData as error:
            if len(names) == 1:
                raise
            warn(f"{name} is left out. {error}")
            continue
        figures = ", ".join(f"{key} {value:.3g}" for key, value in results[name].items())
        print(f"{name}: {figures}", flush=True)
        storage.write_json(path, results)
