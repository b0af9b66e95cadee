"""The training loop: rounds of jitted steps, with early stopping and checkpoints between them."""

import contextlib
import dataclasses
import operator
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from wavets.cells.base import Params
from wavets.core import storage
from wavets.training import compilation, devices, steps
from wavets.training.curves import Curves
from wavets.training.feeder import Data, Feeder, Simulation
from wavets.training.progress import phase
from wavets.training.steps import Tally

# A round is taken in pieces of about this long, so that a checkpoint or Ctrl-C never waits.
PIECE_SECONDS = 1.0
SAVE_SECONDS = 2.0
# A trace holds every operation of every row, so a few steps are plenty.
TRACED_STEPS = 3


@dataclasses.dataclass(frozen=True)
class Schedule:
    steps: int
    validate_every: int
    patience: int  # rounds without a better validation error; 0 never stops early
    progress: bool = False
    devices: int = 0  # at most; 0 uses all
    device_megabytes: float = 1024
    profile: bool = False

    @classmethod
    def of(cls, settings: Mapping[str, Any], **changes: Any) -> "Schedule":
        """From a config's `train`."""
        return cls(
            **{field.name: settings[field.name] for field in dataclasses.fields(cls)} | changes
        )


class Members(NamedTuple):
    """The networks to train side by side. None of them affects another."""

    streams: Int[np.ndarray, "members 2"]  # a seed, and a number within its ensemble
    rates: steps.Rates


class Progress(NamedTuple):
    """All that training needs in order to go on. A member that has ended keeps its best."""

    step: int
    learner: steps.Learner
    best: Params
    best_error: Float[np.ndarray, " members"]
    stale: Int[np.ndarray, " members"]
    diverged_at: Int[np.ndarray, " members"]  # 0 if it never did
    ended: Bool[np.ndarray, " members"]
    history: dict[str, Float[np.ndarray, "rounds members"]]

    def of(self, members: slice) -> "Progress":
        own = jax.tree.map(lambda x: x[members].copy(), self[1:-1])
        history = {name: x[:, members] for name, x in self.history.items()}
        return Progress._make([self.step, *own, history])

    def rounds(self) -> pd.DataFrame:
        """Means over the members. One that has ended stays in them with its last figures."""
        each = {name: pd.DataFrame(x).dropna(how="all").ffill() for name, x in self.history.items()}
        means = pd.DataFrame({name: x.mean(axis=1) for name, x in each.items()})
        return means.assign(step=each["step"].max(axis=1).astype(int))

    @staticmethod
    def joined(parts: Sequence["Progress"]) -> "Progress":
        """The members of all `parts`, which stand at one step."""
        whole = jax.tree.map(lambda *each: np.concatenate(each), *(part[1:-1] for part in parts))
        history = {name: np.hstack([x.history[name] for x in parts]) for name in parts[0].history}
        return Progress._make([parts[0].step, *whole, history])


class Interrupted(KeyboardInterrupt):
    """Training was told to stop, and has saved its progress."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(
            f"Stopped at step {step}, which is saved. The same command goes on from there."
        )
        self.exit_code = 128 + number


class Checkpoint:
    """Training's progress on disk, saved every few seconds and when the process is told to stop."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._saved_at = time.monotonic()
        self._signal = 0  # the number of the signal that asked to stop, if one has

    def beside(self, name: str) -> "Checkpoint":
        """That of another phase of the same run."""
        return Checkpoint(self.path.with_stem(f"{self.path.stem}.{name}"))

    def restore(self, start: Progress) -> Progress:
        """Where an earlier run of the same job got to, or else `start`."""
        if not self.path.exists():
            return start
        manifest, arrays = storage.read_archive(self.path, "checkpoint")
        with storage.understanding(self.path, "checkpoint"):
            history = {name: arrays["history"][name] for name in manifest["history"]}
            progress = storage.like(start._replace(history={}), arrays["progress"])
            return progress._replace(step=int(progress.step), history=history)

    def offer(self, fetch: Callable[[], Progress], is_last: bool) -> None:
        """Called between pieces of work. It may save what `fetch` gives, and it may raise."""
        stop = devices.most_on_any_host(self._signal)
        is_due = time.monotonic() - self._saved_at > SAVE_SECONDS
        if not (stop or is_last or devices.most_on_any_host(is_due)):
            return
        progress = fetch()  # every host takes part in this, though only the first writes
        if jax.process_index() == 0:
            leaves = storage.named_leaves(progress._replace(history={}))
            arrays = {"progress": leaves, "history": progress.history}
            manifest = {"history": list(progress.history)}
            storage.write_archive(self.path, "checkpoint", manifest, arrays)
        self._saved_at = time.monotonic()
        if stop:
            raise Interrupted(stop, progress.step)

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM waits for a save. A second one stops at once."""

        def note(number: int, frame: object) -> None:
            if self._signal:
                raise KeyboardInterrupt
            self._signal = number

        can_catch = threading.current_thread() is threading.main_thread()
        stops = (signal.SIGINT, signal.SIGTERM) if can_catch else ()
        before = {number: signal.signal(number, note) for number in stops}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        if self._signal:  # it came after the last piece of training
            signal.raise_signal(self._signal)


def train(
    problem: steps.Problem,
    members: Members,
    schedule: Schedule,
    data: Data | Simulation,
    checkpoint: Checkpoint | None = None,
    *,
    begun: Progress | None = None,
    until: int | None = None,
    pad_to: int = 0,
    curves: Sequence[Curves] = (),
) -> Progress:
    """Train the members side by side.

    Args:
        problem: what they learn.
        members: their seeds and rates.
        schedule: how long, and where.
        data: what they learn from.
        checkpoint: where to keep the progress, and to go on from.
        begun: where they stand if the checkpoint is empty; by default at their start.
        until: the end of a round, at which to pause.
        pad_to: compile for this many members, so that a small group shares a large one's program.
        curves: one for each model, among which the members are shared out in order.
    """
    compilation.make_room()
    count = len(members.streams)
    padded = devices.padded_members(count, pad_to)
    mesh = devices.make_mesh(len(padded), schedule.devices)
    feeder = Feeder(problem, mesh, data, schedule.device_megabytes * 1e6)
    progress = begun or start(problem, members, data)
    progress = checkpoint.restore(progress) if checkpoint else progress

    def put(tree: Any) -> Any:
        stacked = jax.tree.map(lambda x: np.asarray(x)[padded], tree)
        return devices.put(stacked, mesh, devices.BY_MEMBER)

    def get(tree: Any) -> Any:
        return jax.tree.map(lambda x: x[:count], devices.fetch(tree))

    learner, rates = put((progress.learner, members.rates))
    every, step, piece, drawn = schedule.validate_every, int(progress.step), 1, -1
    last, (advance, validate) = until or schedule.steps, steps.programs(problem.is_short)

    def fetch() -> Progress:
        return progress._replace(step=step, learner=get(learner))

    # The first step is left out of a trace, since it compiles.
    traced = min(step + 1, last - 1) if schedule.profile and curves and curves[0].folder else -1
    with contextlib.ExitStack() as stack:
        if checkpoint:
            stack.enter_context(checkpoint.catching_signals())
        line = stack.enter_context(phase("training", schedule.progress))
        line.count(step, last)
        for each in curves:
            stack.callback(each.close)
        while step < last and not progress.ended.all():
            if drawn != step // every:
                drawn, paces = step // every, []
                corpus, draw = feeder.round(members.streams[padded], drawn, every)
            round_stop = min((drawn + 1) * every, schedule.steps)
            stop = min(step + (TRACED_STEPS if step == traced else piece), round_stop)
            bounds = devices.put(
                np.array([step, stop, schedule.steps], np.int32), mesh, devices.EVERYWHERE
            )
            tracing = jax.profiler.trace(str(curves[0].folder)) if step == traced else None
            with devices.time_limit(), tracing or contextlib.nullcontext():
                began = time.monotonic()
                learner, gauges = advance(problem, mesh, learner, rates, corpus, draw, bounds)
                jax.block_until_ready(learner)
                paces.append((stop - step) / (time.monotonic() - began + 1e-6))
            piece = devices.most_on_any_host(int(np.clip(paces[-1] * PIECE_SECONDS, 1, every)))
            line.bar.update(stop - step)
            step = stop
            if step == round_stop:
                with devices.time_limit():
                    sums = validate(problem, mesh, learner.average, *feeder.validation)
                    progress = _review(problem, schedule, fetch(), *get(sums))
                learner = learner._replace(loss_sum=put(np.zeros_like(progress.learner.loss_sum)))
                _tell(curves, progress, get(gauges), max(paces))
                latest = np.fmin.reduce(progress.history["validation_error"][-1])
                line.note = f"validation={latest:.4g}, best={progress.best_error.min():.4g}"
            if checkpoint:
                checkpoint.offer(fetch, step == last or bool(progress.ended.all()))
        if step < last:
            line.note += ", stopped early"
    return fetch()


def start(problem: steps.Problem, members: Members, data: Data | Simulation) -> Progress:
    zero = np.zeros(1, np.int32)
    batch = data.corpus.take(zero, zero, zero + 1, 1, problem.reach)
    learners = []
    for seed, number in members.streams.astype(np.int32):
        arguments = jax.device_put((seed, number, batch, data.typical_change))
        learners.append(steps.initialize(problem.network, problem.optimizer, *arguments))
    return _before_training(learners)


def try_out(problem: steps.Problem, members: Members, data: Data) -> None:
    """Trace the loss, so that a fault in it shows before any other work."""
    mesh = devices.make_mesh(1, 1)
    params = start(problem, members._replace(streams=members.streams[:1]), data).best
    steps.validate.eval_shape(problem, mesh, params, *Feeder(problem, mesh, data, 0).validation)


def start_from(problem: steps.Problem, params: Params) -> Progress:
    """Members that have these weights, which have a leading axis of members."""
    count = len(jax.tree.leaves(params)[0])
    members = (jax.tree.map(operator.itemgetter(number), params) for number in range(count))
    return _before_training([steps.learner_of(problem.optimizer, own) for own in members])


def errors(
    problem: steps.Problem, schedule: Schedule, candidates: Sequence[Params], data: Simulation
) -> list[float]:
    """The validation error of each set of weights, which has no axis of members."""
    mesh, found = devices.make_mesh(1, schedule.devices), []
    feeder = Feeder(problem, mesh, data, schedule.device_megabytes * 1e6)
    _, validate = steps.programs(problem.is_short)
    for params in candidates:
        member = jax.tree.map(lambda x: np.asarray(x)[None], params)
        stacked = devices.put(member, mesh, devices.BY_MEMBER)
        _, statistics, _ = devices.fetch(validate(problem, mesh, stacked, *feeder.validation))
        found.append(problem.objective.error(statistics[0]))
    return found


def _tell(curves: Sequence[Curves], progress: Progress, gauges: steps.Gauges, pace: float) -> None:
    """Pass a round on, for each model that was still training in it."""
    for number, each in enumerate(curves):
        size = len(progress.ended) // len(curves)
        own = slice(number * size, (number + 1) * size)
        if (each.folder or each.callback) and (progress.history["step"][-1, own] > 0).any():
            means = {name: float(gauges[name][own].mean()) for name in steps.GAUGES}
            each.add(progress.of(own).rounds(), means | {"steps_per_second": pace})


def _before_training(learners: list[steps.Learner]) -> Progress:
    learner, count = jax.tree.map(lambda *each: np.stack(each), *learners), len(learners)
    never = np.zeros(count, np.int64)
    return Progress(
        0, learner, learner.average, np.full(count, np.inf), never, never, never > 0, {}
    )


def _review(
    problem: steps.Problem,
    schedule: Schedule,
    progress: Progress,
    loss: Tally,
    statistics: np.ndarray,
    firing: dict[str, Tally],
) -> Progress:
    """Record a round, keep the weights that improved, and end the members that are done."""
    going, taken = ~progress.ended, (progress.step - 1) % schedule.validate_every + 1
    error = np.array([problem.objective.error(member) for member in statistics])
    means = {
        name: np.asarray(x.total / np.maximum(x.weight, 1e-30))
        for name, x in ({"validation_loss": loss} | firing).items()
    }
    row: dict[str, Any] = {
        "step": progress.step,
        "loss": progress.learner.loss_sum / taken,
        **means,
        "validation_error": error,
    }
    history = {
        name: np.vstack([*progress.history.get(name, ()), np.where(going, value, np.nan)])
        for name, value in row.items()
    }
    diverged = going & ~np.isfinite([row["loss"], means["validation_loss"], error]).all(axis=0)
    improved = going & ~diverged & (error < progress.best_error)
    stale = np.where(improved, 0, progress.stale + 1)

    def keep(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.where(improved.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return progress._replace(
        best=jax.tree.map(keep, progress.best, progress.learner.average),
        best_error=keep(progress.best_error, error),
        stale=stale,
        diverged_at=np.where(diverged, progress.step, progress.diverged_at),
        ended=progress.ended | diverged | (stale >= (schedule.patience or np.inf)),
        history=history,
    )
