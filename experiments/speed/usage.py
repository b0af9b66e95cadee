"""What using wavets costs: starting, reading, streaming, explaining, and ten times the data.

Each job runs in a new process with an empty compilation cache.
"""

import dataclasses
import functools
import gzip
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import wavets
from experiments.speed import jobs
from experiments.speed.stopwatch import Result, by_turns, data_file, seconds
from wavets.errors import WavetsError
from wavets.training import devices

HOUSEHOLD = "household/household_power_consumption.txt.gz"
TENTH_OF_HOUSEHOLD = 207_527


@dataclasses.dataclass(frozen=True)
class Checkout:
    """The wavets to time.

    Attributes:
        source: the folder that holds its package.
        folder: in which its jobs run.
        cache: the subfolder for what they compile.
    """

    source: Path
    folder: Path
    cache: Path

    def python(self, *words: str) -> str:
        """What Python prints, given these words."""
        environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        environment |= {"PYTHONPATH": str(self.source), "WAVETS_CACHE": str(self.cache)}
        environment.setdefault("JAX_NUM_CPU_DEVICES", str(devices.cores()))
        command = [sys.executable, "-P", *words]
        ended = subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, text=True
        )
        if ended.returncode:
            cause = ended.stderr.strip().rpartition("\n")[2] or f"exit code {ended.returncode}"
            raise WavetsError(f"A job failed with the wavets in {self.source}: {cause}")
        return ended.stdout

    def command(self, *words: str) -> Callable[[], str]:
        return functools.partial(self.python, "-m", "wavets", *words)

    def job(self, work: Callable[..., float], *arguments: object) -> Result:
        """The seconds and the peak memory of a function of `jobs`."""
        printed = self.python(jobs.__file__, json.dumps([work.__name__, *arguments]))
        return json.loads(printed.splitlines()[-1])


UsageCase = Callable[[Checkout, int], Result]  # from the checkout, and the rounds to take


def measure(name: str, rounds: int, scratch: Path) -> Result:
    """One case's figures. The cases share `scratch`, but not what they compile."""
    source, cache = Path(wavets.__file__).parents[1], Path(tempfile.mkdtemp(dir=scratch))
    return CASES[name](Checkout(source, scratch, cache), rounds)


def reading(checkout: Checkout, rounds: int) -> Result:
    whole, tenth = data_file(HOUSEHOLD).resolve(), checkout.folder / "tenth.txt.gz"
    with gzip.open(whole) as source, gzip.open(tenth, "wb", 1) as target:
        target.writelines(itertools.islice(source, TENTH_OF_HOUSEHOLD))
    sides = {
        "": checkout.job(jobs.read, str(whole)),
        "peer_": checkout.job(jobs.read_by_hand, str(whole)),
        "tenth_": checkout.job(jobs.read, str(tenth)),
    }
    return {side + key: value for side, result in sides.items() for key, value in result.items()}


def starting(checkout: Checkout, rounds: int) -> Result:
    """`wavets predict FILE`; then the same again, beside the imports that it cannot do without."""
    predict = _predicting(checkout)
    first = seconds(predict)
    times = by_turns(
        rounds,
        predict=predict,
        imports=functools.partial(checkout.python, "-c", "import jax, pandas"),
        help=checkout.command("train", "--help"),
    )
    facts = {"first_forecast_seconds": first, "imports_ratio": times["predict"] / times["imports"]}
    return {"seconds": first} | facts | {f"{name}_seconds": each for name, each in times.items()}


def first_report(checkout: Checkout, rounds: int) -> Result:
    predict = _predicting(checkout, "--level=80", "--report=report.html")
    return {"seconds": seconds(predict), "again_seconds": seconds(predict)}


def first_training(checkout: Checkout, rounds: int) -> Result:
    """`wavets train --config=wrnn`, to its finished report."""
    result = checkout.job(jobs.train, "--config=wrnn")
    return result | {"compilations": len(list(checkout.cache.glob("compiled/jit_*-cache")))}


def year_of_hours(checkout: Checkout, rounds: int) -> Result:
    return checkout.job(jobs.year_of_hours, str(data_file("covariates/bike_hourly.csv").resolve()))


def training_again(checkout: Checkout, rounds: int) -> Result:
    """`wavets train` on one file, and then on two others of a like size."""
    sizes = {"first": (20, 300), "second": (22, 290), "third": (21, 310)}
    results = {name: _training(checkout, *size) for name, size in sizes.items()}
    return {f"{name}_{key}": x for name, result in results.items() for key, x in result.items()}


def streaming(checkout: Checkout, rounds: int) -> Result:
    push, update = (
        _of_fitted_model(jobs.stream_row, method)(checkout, rounds)["seconds"]
        for method in ("push", "update")
    )
    return {"seconds": push, "push_ms": 1e3 * push, "update_ms": 1e3 * update}


def _predicting(checkout: Checkout, *flags: str) -> Callable[[], str]:
    jobs.monthly(144).to_csv(checkout.folder / "new.csv", index=False)
    return checkout.command("predict", "new.csv", "--horizon=12", *flags)


def _training(checkout: Checkout, series: int, length: int) -> Result:
    def programs() -> int:
        return len(list(checkout.cache.glob("compiled/jit_*-cache")))

    jobs.walks(series, length).to_csv(checkout.folder / "walks.csv", index=False)
    flags, before = ["--config.data.path=walks.csv", "--config.train.steps=100"], programs()
    taken = seconds(checkout.command("train", *flags))
    return {"seconds": taken, "compilations": programs() - before}


def _of_job(work: Callable[..., float], *arguments: object) -> UsageCase:
    return lambda checkout, rounds: checkout.job(work, *arguments)


def _of_fitted_model(work: Callable[..., float], *arguments: object) -> UsageCase:
    def case(checkout: Checkout, rounds: int) -> Result:
        if not (checkout.folder / jobs.FITTED).exists():
            checkout.job(jobs.fit_and_save)
        return checkout.job(work, *arguments)

    return case


CASES: dict[str, UsageCase] = {
    "starting": starting,
    "first_report": first_report,
    "first_training": first_training,
    "forecast_10000x200": _of_job(jobs.forecast, 10_000, 200),
    "undated_10000x200": _of_job(jobs.forecast, 10_000, 200, False),
    "influence_100000": _of_fitted_model(jobs.explain, "influence", 100_000),
    "influence_matrix_3000": _of_fitted_model(jobs.explain, "influence_matrix", 3000),
    "importance_200": _of_job(jobs.importance),
    "streaming": streaming,
    "fit_6000_rows": _of_job(jobs.fit_most_accurate, 6000),
    "flag_first": _of_job(jobs.with_one_flag, "forecast", 0),
    "flag_again": _of_job(jobs.with_one_flag, "forecast", 1),
    "flag_influence": _of_job(jobs.with_one_flag, "influence", 0),
    "flag_stream_200": _of_job(jobs.stream_with_flag, 200),
    "year_of_hours": year_of_hours,
    **{
        f"forecast_{series}x{length}": _of_job(jobs.forecast, series, length)
        for series, length in ((100_000, 200), (10_000, 2000))
    },
    **{f"covariates_{n}": _of_job(jobs.forecast_with_covariates, n) for n in (4, 40)},
    "flag_stream_8000": _of_job(jobs.stream_with_flag, 8000),
    **{f"paths_{n}": _of_job(jobs.sample, n) for n in (200, 2000)},
    **{f"stream_{n}_series": _of_job(jobs.stream_one_row, n) for n in (2000, 20_000)},
    **{
        f"fit_and_backtest_{series}x{length}": _of_job(jobs.fit_and_backtest, series, length)
        for series, length in ((100, 2000), (1000, 2000), (100, 20_000))
    },
    "fit_144_rows": _of_job(jobs.fit_and_forecast, 144),
    "training_again": training_again,
    "reading": reading,
}
