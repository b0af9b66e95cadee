"""Reproduce a paper's tables and figures."""

import os
import sys
from pathlib import Path

from absl import app, flags, logging

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # experiments/ is not installed

from experiments.papers import PAPERS
from wavets import cli

OWN: tuple[flags.FlagHolder, ...] = (
    flags.DEFINE_enum("paper", None, list(PAPERS), "whose study to run", required=True),
    flags.DEFINE_string(
        "data", None, "a folder of data sets, a subfolder each (default: $WAVETS_DATA, or download)"
    ),
    flags.DEFINE_string("workdir", None, "where results are kept (default: runs/reproduce/PAPER)"),
    flags.DEFINE_string(
        "table", None, "a CSV file of finished runs: they are skipped, and new ones are added"
    ),
    flags.DEFINE_bool("quick", False, "a few minutes' version, which only shows that it runs"),
    flags.DEFINE_bool("full", False, "the paper's whole grid"),
    flags.DEFINE_string(
        "only", "", "run only the jobs whose names match this pattern, and write no report"
    ),
)


def work(notes: list[str]) -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # as in `cli.run`
    from experiments.papers.reproduce import reproduce
    from wavets.training import compilation, devices

    devices.use_all_cores()
    compilation.cache_compilations()
    reproduce(**{flag.name: flag.value for flag in OWN})


def main(argv: list[str]) -> int:
    if argv[1:]:
        raise app.UsageError(f"unrecognized arguments: {' '.join(argv[1:])}")
    logging.set_verbosity(logging.WARNING)  # or else JAX and matplotlib show their INFO lines
    return cli.exit_code(work)


if __name__ == "__main__":
    app.run(main)
