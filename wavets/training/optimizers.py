"""The optimiser that `train.optimizer` asks for, and the rate of each step."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Union

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Params
from wavets.errors import WavetsError, require_choice

if TYPE_CHECKING:  # it is imported where it is used, so that a prediction does not wait for it
    import optax

# A name in optax, a function of the learning rate, or a finished one that has its own rate.
Optimizer = Union[str, Callable[..., Any], "optax.GradientTransformation"]

WARMUP_SHARE = 0.03
FINAL_RATE_SHARE = 0.05
# Clipping cannot mend a gradient that has overflowed, as a straight-through one may. Its step is
# skipped; after this many in a row the run is left to diverge.
MOST_SKIPPED_STEPS = 10
# Muon's updates are scaled to the size that Adam's usually have, so that one rate suits both.
MUON_UPDATE_SIZE = 0.2


def is_finished(optimizer: Optimizer) -> bool:
    return hasattr(optimizer, "init") and hasattr(optimizer, "update")


def check(optimizer: Optimizer, schedule: Any) -> None:
    """Refuse a `train.optimizer` and a `train.schedule` that cannot serve."""
    if schedule is not None and (is_finished(optimizer) or not callable(schedule)):
        raise WavetsError(
            "train.schedule must be a function from the step to the learning rate. A finished "
            "optimiser has its own: write optax.adam(schedule)."
        )
    if optimizer == "adamw" or is_finished(optimizer):
        return
    if isinstance(optimizer, str):
        import optax

        makers = inspect.getmembers(optax, inspect.isfunction)
        names = [k for k, x in makers if "learning_rate" in _arguments(x) and "scale" not in k]
        require_choice("train.optimizer", optimizer, ["muon", *names])
    elif not callable(optimizer) or not is_finished(optimizer(1.0)):
        raise WavetsError(
            'train.optimizer must be like "lion", optax.lion or optax.lion(1e-3), not '
            f"{optimizer!r}. A schedule goes in train.schedule."
        )


def build(
    optimizer: Optimizer, rate: Any = 1.0, weight_decay: Any = 0.0, clip_norm: Any = 1.0
) -> "optax.GradientTransformationExtraArgs":
    """It clips the gradient first. For a finished optimiser, `rate` is a factor on its steps."""
    import optax

    def kernels(params: Params) -> Params:
        return jax.tree.map_with_path(lambda path, _: "kernel" in path[-1].key, params)

    decay = {"weight_decay": weight_decay, "mask": kernels}
    if optimizer == "adamw":
        descent = optax.adamw(rate, b2=0.99, **decay)
    elif optimizer == "muon":
        descent = optax.contrib.muon(
            rate, weight_decay=weight_decay, adam_b2=0.99, consistent_rms=MUON_UPDATE_SIZE
        )
    elif isinstance(optimizer, str):
        make = getattr(optax, optimizer)
        descent = make(rate, **decay if decay.keys() <= _arguments(make) else {})
    elif callable(optimizer):
        descent = optimizer(rate)
    else:
        descent = optax.chain(optimizer, optax.scale(rate))
    clipped = optax.chain(optax.clip_by_global_norm(clip_norm), descent)
    return _with_plain_state(optax.apply_if_finite(clipped, MOST_SKIPPED_STEPS))


def _with_plain_state(inner: Any) -> "optax.GradientTransformationExtraArgs":
    """A noisy optimiser's random keys are held as their numbers, which NumPy and a file can."""
    import optax

    def is_key(x: Any) -> bool:
        return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)

    def plain(state: Any) -> Any:
        return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)

    def update(gradients: Params, state: Any, params: Params, **extra: Any) -> tuple[Params, Any]:
        kinds = jax.eval_shape(inner.init, params)
        state = jax.tree.map(
            lambda kind, x: jax.random.wrap_key_data(x) if is_key(kind) else x, kinds, state
        )
        updates, state = inner.update(gradients, state, params, **extra)
        return updates, plain(state)

    return optax.GradientTransformationExtraArgs(lambda params: plain(inner.init(params)), update)


def warmup_and_cosine(progress: Float[Array, ""]) -> Float[Array, ""]:
    """The share of the peak rate, when training has gone that far from 0 to 1."""
    import optax

    decay = optax.cosine_decay_schedule(1.0, 1, alpha=FINAL_RATE_SHARE)(progress)
    return jnp.minimum(progress / WARMUP_SHARE, 1) * decay


def own_rate(state: "optax.OptState") -> Float[Array, ""] | float:
    """That of a finished optimiser, which only `optax.inject_hyperparams` shows. Else NaN."""
    import optax

    found = optax.tree.get_all_with_path(state, "learning_rate")
    return next((rate for _, rate in found if isinstance(rate, jax.Array)), jnp.nan)


def _arguments(function: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(function).parameters)
