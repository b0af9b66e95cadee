"""A `jax.jit` for large programs, whose compilation is much of the wait."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

# On the CPU, XLA's older code generator compiles the pretrained network in half the time, and its
# code is nearly as quick. JAX 0.11 dropped it.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# Without LLVM's optimiser it compiles in half of that again, and runs 2 to 5 times as slowly.
BRIEF_OPTIONS = QUICK_OPTIONS | {"xla_backend_optimization_level": 0}

_is_brief: contextvars.ContextVar[bool | None] = contextvars.ContextVar("is_brief", default=None)


@contextlib.contextmanager
def brief_work(is_brief: bool) -> Iterator[None]:
    """Tell `quick_jit` whether the work inside is too brief to be worth optimised code.

    The outermost caller decides, since it knows how much there is. It should go by sizes, and never
    by a clock: the two kinds of code round differently, and a call must give the same every time.
    """
    outer = _is_brief.get()
    token = _is_brief.set(is_brief if outer is None else outer)
    try:
        yield
    finally:
        _is_brief.reset(token)


def quick_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Any]:
    """`jax.jit`, with the options above on the CPU. Inside a transformation JAX allows none."""
    plain, quick, brief = (
        jax.jit(function, static_argnums=static_argnums, compiler_options=options or None)
        for options in ({}, QUICK_OPTIONS, BRIEF_OPTIONS)
    )

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        if _is_tracing() or jax.default_backend() != "cpu":
            return plain(*arguments, **named)
        return (brief if _is_brief.get() else quick)(*arguments, **named)

    return call


def _is_tracing() -> bool:
    from jax._src import core

    # It is private, so a later JAX may lack it. The plain jit is always right.
    is_clean = getattr(core, "trace_state_clean", None)
    return is_clean is None or not is_clean()
