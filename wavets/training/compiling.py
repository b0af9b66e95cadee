"""A `jax.jit` for large programs that run briefly, whose compilation is most of the wait."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# On the CPU, XLA's older code generator compiles the pretrained network in under half the time,
# and its code is as quick. JAX 0.11 dropped it.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def quick_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Any]:
    """`jax.jit`, with QUICK_OPTIONS, except inside another transformation, which allows none."""
    plain = jax.jit(function, static_argnums=static_argnums)
    if not QUICK_OPTIONS:
        return plain
    from jax._src.core import trace_state_clean  # private, but only one release gets here

    quick = jax.jit(function, static_argnums=static_argnums, compiler_options=QUICK_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return (quick if trace_state_clean() else plain)(*arguments, **named)

    return call
