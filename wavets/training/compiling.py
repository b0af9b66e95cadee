"""A `jax.jit` for large programs, whose compilation is much of the wait."""

import bisect
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, get_args

import jax

Effort = Literal["low", "medium", "full"]
# On the CPU, XLA's older code generator compiles the pretrained network sooner. It does not
# vectorise `tanh` or `log`, so its code takes up to 1.7 times as long. JAX 0.11 dropped it.
OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
OPTIONS: dict[Effort, dict[str, Any]] = {
    # Without LLVM's optimiser it compiles in half the time, and runs 2 to 5 times as slowly.
    "low": OLDER_GENERATOR | {"xla_backend_optimization_level": 0},
    "medium": OLDER_GENERATOR,
    "full": {},
}

_effort: contextvars.ContextVar[Effort | None] = contextvars.ContextVar("effort", default=None)


def effort_for(work: float, bounds: tuple[float, float]) -> Effort:
    """`bounds` are the most work that suits a low effort, and a medium one."""
    return get_args(Effort)[bisect.bisect_left(bounds, work)]


@contextlib.contextmanager
def compile_effort(effort: Effort) -> Iterator[None]:
    """Tell `quick_jit` how much optimising the work inside is worth.

    The outermost caller decides, since it knows how much there is. It should go by sizes, and never
    by a clock: each kind of code rounds differently, and a call must give the same every time.
    """
    token = _effort.set(_effort.get() or effort)
    try:
        yield
    finally:
        _effort.reset(token)


def quick_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Any]:
    """`jax.jit`, with the options above on the CPU. Inside a transformation JAX allows none."""
    programs = {
        effort: jax.jit(function, static_argnums=static_argnums, compiler_options=options or None)
        for effort, options in OPTIONS.items()
    }

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        takes_options = not _is_tracing() and jax.default_backend() == "cpu"
        effort = (_effort.get() or "medium") if takes_options else "full"
        return programs[effort](*arguments, **named)

    return call


def _is_tracing() -> bool:
    from jax._src import core

    # It is private, so a later JAX may lack it. The plain jit is always right.
    is_clean = getattr(core, "trace_state_clean", None)
    return is_clean is None or not is_clean()
