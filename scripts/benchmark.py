"""Time training beside PyTorch and PyWavelets, or what using wavets costs."""

import sys
from pathlib import Path

from absl import app, flags, logging

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # experiments/ is not installed

from experiments.speed import SUITES
from wavets import cli

OWN: tuple[flags.FlagHolder, ...] = (
    flags.DEFINE_string("out", "bench.json", "the JSON file to write"),
    flags.DEFINE_enum(
        "suite",
        "training",
        list(SUITES),
        "usage times starting, reading, streams, influence and ten times the data; accelerator "
        "checks the default device against the CPU",
    ),
    flags.DEFINE_string("only", "", "run only the cases whose names match this pattern"),
    flags.DEFINE_integer("rounds", 5, "how often the two sides take turns"),
)


def work(notes: list[str]) -> None:
    from experiments.speed.benchmark import benchmark
    from wavets.training import devices

    devices.use_all_cores()
    benchmark(**{flag.name: flag.value for flag in OWN})


def main(argv: list[str]) -> int:
    if argv[1:]:
        raise app.UsageError(f"unrecognized arguments: {' '.join(argv[1:])}")
    logging.set_verbosity(logging.WARNING)  # or else JAX and matplotlib show their INFO lines
    return cli.exit_code(work)


if __name__ == "__main__":
    app.run(main)
