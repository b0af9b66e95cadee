"""`wavets benchmark`."""

import re
from importlib import import_module
from pathlib import Path

from wavets.cli.hosts import use_all_cores
from wavets.cli.parser import Flags
from wavets.errors import unknown, warn
from wavets.runs.speed import SUITES


def run(flags: Flags) -> None:
    use_all_cores()
    from wavets import storage
    from wavets.runs.speed.stopwatch import NoData, matmul_peak

    cases = import_module(f"wavets.runs.speed.{SUITES[flags.suite]}").CASES
    names = [name for name in cases if re.search(flags.only, name)]
    if not names:
        raise unknown("case", flags.only, cases)
    peak, results = matmul_peak(), {}
    print(f"matmul peak: {peak / 1e9:.0f} GFLOP/s")
    for name in names:
        try:
            results[name] = cases[name](max(flags.rounds, 1), peak)
        except NoData as error:
            if len(names) == 1:
                raise
            warn(f"{name} is left out. {error}")
            continue
        figures = ", ".join(f"{key} {value:.3g}" for key, value in results[name].items())
        print(f"{name}: {figures}", flush=True)
        storage.write_json(Path(flags.out), results)
