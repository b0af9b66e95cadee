"""`wavets benchmark`."""

import argparse
import re
from pathlib import Path

from wavets.cli.common import use_all_cores
from wavets.errors import unknown


def run(flags: argparse.Namespace) -> None:
    use_all_cores()
    from wavets import storage
    from wavets.benchmarks.cases import CASES
    from wavets.benchmarks.timing import matmul_peak

    names = [name for name in CASES if re.search(flags.only, name)]
    if not names:
        raise unknown("case", flags.only, CASES)
    peak, results = matmul_peak(), {}
    print(f"matmul peak: {peak / 1e9:.0f} GFLOP/s")
    for name in names:
        results[name] = CASES[name](max(flags.rounds, 1), peak)
        print(
            f"{name}: {', '.join(f'{key} {value:.3g}' for key, value in results[name].items())}",
            flush=True,
        )
        storage.write_json(Path(flags.out), results)
