"""The training loop: rounds of jitted steps, with early stopping between them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from tqdm.auto import tqdm

from wavets.cells.base import Params
from wavets.errors import DivergedError
from wavets.training import steps
from wavets.training.batches import Corpus, Spans, tile_windows

MAX_VALIDATION_WINDOWS = 2048


@dataclasses.dataclass(frozen=True)
class Schedule:
    steps: int
    validate_every: int
    patience: int  # rounds without a better validation error; 0 never stops early
    progress: bool


class Data(NamedTuple):
    corpus: Corpus
    train: Spans
    validation: Spans
    typical_change: Float[np.ndarray, " signals"]


def train(
    problem: steps.Problem, rates: steps.Rates, schedule: Schedule, data: Data, seed: int
) -> tuple[Params, list[dict[str, float]]]:
    """Train one network for each entry of `rates`. Returns their best weights and the history."""
    members = len(rates.learning_rate)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), jnp.arange(members))
    windows = tile_windows(
        data.validation, problem.batch_size, problem.window, MAX_VALIDATION_WINDOWS
    )
    corpus, spans, windows = jax.device_put((data.corpus, data.train, windows))
    learner = steps.initialize(problem, keys, corpus, data.typical_change)
    best = jax.device_get(learner.average)
    best_errors, stale = np.full(members, np.inf), np.zeros(members, int)
    history = []
    with tqdm(total=schedule.steps, unit="step", disable=not schedule.progress) as bar:
        for first in range(0, schedule.steps, schedule.validate_every):
            stop = min(first + schedule.validate_every, schedule.steps)
            bounds = np.array([first, stop, schedule.steps], np.int32)
            learner, losses, errors = steps.advance(problem, learner, rates, corpus, spans, bounds)
            validation = np.asarray(steps.validate(problem, learner.average, corpus, windows))
            if not np.isfinite([losses, validation]).all():
                raise DivergedError(
                    f"The loss stopped being finite between steps {first} and {stop}. Lower "
                    f"train.learning_rate (now {float(rates.learning_rate[0]):g}), and look for "
                    "extreme values in the data, such as a placeholder for missing ones."
                )
            improved = validation < best_errors
            best = _replace_members(best, jax.device_get(learner.average), improved)
            best_errors, stale = np.minimum(validation, best_errors), np.where(improved, 0, stale + 1)
            measures = {"loss": losses, "train_error": errors, "validation_error": validation}
            means = {name: float(np.mean(value)) for name, value in measures.items()}
            history.append({"step": stop, **means})
            bar.set_postfix(validation=f"{validation.mean():.4g}", refresh=False)
            bar.update(stop - first)
            if schedule.patience and stale.min() >= schedule.patience:
                bar.set_description("stopped early")
                break
    return best, history


def _replace_members(old: Params, new: Params, chosen: Bool[np.ndarray, " members"]) -> Params:
    return jax.tree.map(lambda a, b: np.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), b, a), old, new)
