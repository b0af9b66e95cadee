"""The losses that `train.loss` names, and the user's own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float
from ml_collections import ConfigDict

from wavets.errors import WavetsError

LOSSES = ("likelihood", "mse", "mae", "huber", "pinball")
OWN = "own"


@dataclasses.dataclass(frozen=True)
class Loss:
    """The error of each predicted number. Each objective has a `likelihood` of its own.

    Attributes:
        name: one of LOSSES, or OWN for `function`.
        quantile: that `pinball` aims at.
    """

    name: str = "likelihood"
    quantile: float = 0.5
    function: Callable[[Array, Array], Array] | None = None

    @classmethod
    def of(cls, train: ConfigDict) -> "Loss":
        if callable(train.loss):
            # A new object each time, since `jit` cannot see that a function's globals have changed.
            return cls(OWN, function=functools.partial(train.loss))
        return cls(train.loss, train.quantile)

    @property
    def power(self) -> int:
        """Of the values' unit, in which the loss is measured."""
        return 2 if self.name in ("likelihood", "mse", "huber") else 1

    @property
    def may_lean(self) -> bool:
        """Whether its best prediction may lie off the centre."""
        return self.name in ("pinball", OWN)

    def __call__(
        self,
        prediction: Float[ArrayLike, "*shape"],
        truth: Float[ArrayLike, "*shape"],
        counted: Bool[ArrayLike, "..."] = True,
        origin: Float[ArrayLike, "..."] = 0.0,
        unit: Float[ArrayLike, "..."] = 1.0,
    ) -> Float[Array, "*shape"]:
        """Where an element is not `counted`, its truth may be NaN and its error means nothing.

        Both are measured from `origin`. Huber's loss turns linear at an error of one `unit`.
        """
        prediction, truth = jnp.where(counted, prediction, 1), jnp.where(counted, truth, 1)
        if self.function:
            return self.own(prediction + origin, truth + origin, prediction.shape)
        error = truth - prediction
        if self.name == "pinball":
            return jnp.maximum(self.quantile * error, (self.quantile - 1) * error)
        if self.name == "huber":
            import optax

            return optax.huber_loss(error, delta=unit)
        return jnp.abs(error) if self.name == "mae" else error**2

    def own(self, prediction: Array, truth: Array, *shapes: tuple[int, ...]) -> Array:
        """What the user's function gives, which must have one of `shapes`."""
        assert self.function is not None
        try:
            errors: Any = self.function(prediction, truth)
        except Exception as error:
            raise WavetsError(
                f"loss(prediction, truth) failed on two JAX arrays of shape {truth.shape}. "
                f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error
        if (shape := getattr(errors, "shape", None)) not in shapes:
            gave = repr(errors) if shape is None else f"shape {shape}"
            raise WavetsError(
                f"loss(prediction, truth) must give an error for each element, in shape "
                f"{shapes[0]}, but gave {gave}. Take no mean or sum: wavets does that, and leaves "
                "out what is missing."
            )
        return errors.astype(prediction.dtype)
