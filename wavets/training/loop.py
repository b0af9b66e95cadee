"""The training loop: rounds of jitted steps, with early stopping between them."""

import contextlib
import dataclasses
import operator
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from wavets.cells.base import Params
from wavets.training import compilation, devices, steps
from wavets.training import devices as watchdog
from wavets.training.feeder import Data, Simulation
from wavets.training.objective import Tally
from wavets.training.progress import phase

# A round is taken in pieces of about this long, so that a checkpoint or Ctrl-C never waits.
PIECE_SECONDS = 1.0


@dataclasses.dataclass(frozen=True)
class Schedule:
    steps: int
    validate_every: int
    patience: int  # rounds without a better validation error; 0 never stops early
    progress: bool = False
    devices: int = 0  # at most; 0 uses all
    device_megabytes: float = 1024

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
        own = jax.tree.map(lambda x: x[members].copy(), self._bare())
        history = {name: x[:, members] for name, x in self.history.items()}
        return own._replace(step=self.step, history=history)

    def _bare(self) -> "Progress":
        """Only the fields that have an entry for each member."""
        return self._replace(step=cast(int, None), history={})

    @staticmethod
    def joined(parts: Sequence["Progress"]) -> "Progress":
        """The members of all `parts`, which stand at one step."""
        bare = [part._bare() for part in parts]
        whole = jax.tree.map(lambda *each: np.concatenate(each), *bare)
        names = parts[0].history
        history = {name: np.hstack([part.history[name] for part in parts]) for name in names}
        return whole._replace(step=parts[0].step, history=history)


class Checkpoint(Protocol):
    def restore(self, start: Progress) -> Progress:
        """Where an earlier run of the same job got to, or else `start`."""

    def offer(self, fetch: Callable[[], Progress], is_last: bool) -> None:
        """Called between pieces of work. It may save what `fetch` gives, and it may raise."""

    def catching_signals(self) -> contextlib.AbstractContextManager[None]:
        """While it trains, a request to stop waits for the next `offer`."""

    def beside(self, name: str) -> "Checkpoint":
        """That of another phase of the same run."""


def train(
    problem: steps.Problem,
    members: Members,
    schedule: Schedule,
    data: Data | Simulation,
    checkpoint: Checkpoint | None = None,
    *,
    begun: Progress | None = None,
    until: int | None = None,
    room: int = 0,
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
        room: compile for this many members, so that a smaller group shares a larger one's program.
    """
    compilation.make_room()
    seats = devices.Seats(len(members.streams), room)
    mesh = devices.make_mesh(seats.count, schedule.devices)
    feeder = data.feeder(problem, mesh, schedule.device_megabytes * 1e6)
    progress = begun or start(problem, members, data)
    progress = checkpoint.restore(progress) if checkpoint else progress
    learner, rates = seats.put((progress.learner, members.rates), mesh)
    every, step, piece, drawn = schedule.validate_every, int(progress.step), 1, -1
    last, (advance, validate) = until or schedule.steps, steps.programs(problem)

    def fetch() -> Progress:
        return progress._replace(step=step, learner=seats.fetch(learner))

    patiently = checkpoint.catching_signals() if checkpoint else contextlib.nullcontext()
    with patiently, phase("training", schedule.progress) as line:
        line.count(step, last)
        while step < last and not progress.ended.all():
            if drawn != step // every:
                drawn = step // every
                corpus, draw = feeder.round(seats.filled(members.streams), drawn, every)
            round_stop = min((drawn + 1) * every, schedule.steps)
            stop, began = min(step + piece, round_stop), time.monotonic()
            bounds = devices.put(
                np.array([step, stop, schedule.steps], np.int32), mesh, devices.EVERYWHERE
            )
            with watchdog.time_limit():
                learner = advance(problem, mesh, learner, rates, corpus, draw, bounds)
                jax.block_until_ready(learner)
            pace = (stop - step) / (time.monotonic() - began + 1e-6)
            piece = devices.most_on_any_host(int(np.clip(pace * PIECE_SECONDS, 1, every)))
            line.bar.update(stop - step)
            step = stop
            if step == round_stop:
                with watchdog.time_limit():
                    sums = validate(problem, mesh, learner.average, *feeder.validation)
                    progress = _review(problem, schedule, fetch(), *seats.fetch(sums))
                zeros = seats.put(np.zeros_like(progress.learner.loss_sum), mesh)
                learner = learner._replace(loss_sum=zeros)
                line.note = f"validation={progress.best_error.min():.4g}"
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


def start_from(problem: steps.Problem, params: Params) -> Progress:
    """Members that have these weights, which have a leading axis of members."""
    count = len(jax.tree.leaves(params)[0])
    members = (jax.tree.map(operator.itemgetter(number), params) for number in range(count))
    return _before_training([steps.learner_of(problem.optimizer, own) for own in members])


def errors(
    problem: steps.Problem, schedule: Schedule, candidates: Sequence[Params], data: Simulation
) -> list[float]:
    """The validation error of each set of weights, which has no axis of members."""
    seats, found = devices.Seats(1, 0), []
    mesh = devices.make_mesh(seats.count, schedule.devices)
    feeder = data.feeder(problem, mesh, schedule.device_megabytes * 1e6)
    _, validate = steps.programs(problem)
    for params in candidates:
        stacked = seats.put(jax.tree.map(lambda x: x[None], params), mesh)
        _, statistics, _ = seats.fetch(validate(problem, mesh, stacked, *feeder.validation))
        found.append(problem.objective.error(statistics[0]))
    return found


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
