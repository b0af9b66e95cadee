"""Compiling, which is much of the wait: how hard XLA optimises, and what is kept on disk."""

import bisect
import contextlib
import contextvars
import dataclasses
import enum
import functools
import gc
import hashlib
import math
import os
import stat
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, get_args

import flax
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

import wavets
from wavets.cells import CELLS
from wavets.core import storage
from wavets.errors import warn

OptimizationLevel = Literal["low", "medium", "full"]
# On the CPU, XLA's older code generator compiles the pretrained network sooner. It does not
# vectorise `tanh` or `log`, so its code takes up to 1.7 times as long. JAX 0.11 dropped it.
OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
OPTIONS: dict[OptimizationLevel, dict[str, Any]] = {
    # Without LLVM's optimiser it compiles in half the time, and runs 2 to 5 times as slowly.
    "low": OLDER_GENERATOR | {"xla_backend_optimization_level": 0},
    "medium": OLDER_GENERATOR,
    "full": {},
}
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
PACKAGE = Path(wavets.__file__).parent

_level = contextvars.ContextVar[OptimizationLevel | None]("level", default=None)
_traces: Path | None = None
_checked_at = 0.0
with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def optimization_for(work: float, bounds: tuple[float, float]) -> OptimizationLevel:
    """`bounds` are the most work that suits a low level, and a medium one."""
    return get_args(OptimizationLevel)[bisect.bisect_left(bounds, work)]


@contextlib.contextmanager
def optimization_level(level: OptimizationLevel) -> Iterator[None]:
    """Tell `quick_jit` how much optimising the work inside is worth.

    The outermost caller decides, since it knows how much there is. It should go by sizes, and never
    by a clock: each kind of code rounds differently, and a call must give the same every time.
    """
    token = _level.set(_level.get() or level)
    try:
        yield
    finally:
        _level.reset(token)


def quick_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Any]:
    """`jax.jit`, with the options above on the CPU. Inside a transformation JAX allows none."""
    programs = {
        level: jax.jit(function, static_argnums=static_argnums, compiler_options=options or None)
        for level, options in OPTIONS.items()
    }

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        takes_options = get_opaque_trace_state() == _NOT_TRACING and jax.default_backend() == "cpu"
        level = (_level.get() or "medium") if takes_options else "full"
        return programs[level](*arguments, **named)

    return call


def cache_compilations(folder: str | Path | None = None, megabytes: float = 500) -> Path | None:
    """Turn on JAX's persistent compilation cache, for the whole process. The commands do so.

    Call it before anything is compiled, but after any `jax.distributed.initialize`. A cache that
    cannot be written to, or is damaged, only costs time. If JAX has been given a folder already,
    and `folder` is None, it keeps that one.

    Args:
        folder: by default `compiled`, in `$WAVETS_CACHE` or else in your own cache folder.
        megabytes: the most to keep, unless `$JAX_COMPILATION_CACHE_MAX_SIZE` says so. The programs
            that were used longest ago go first.

    Returns:
        The folder; or None if it cannot be made, if its group or others may write to it (its files
        are machine code), or on the CPUs of several hosts.

    Examples:
        >>> wavets.cache_compilations().name
        'compiled'
    """
    global _traces
    if would_hang():
        return None
    home = storage.cache_folder() / "compiled" if folder is None else Path(folder).expanduser()
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = home.stat()
    except OSError:
        return None
    is_shared = facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or is_shared):
        warn(
            f"Compiled programs are not kept in {home}, because other users may write to it. "
            "Make it yours alone (chmod 700), or set WAVETS_CACHE to another folder."
        )
        return None
    if folder is not None or not jax.config.values["jax_compilation_cache_dir"]:
        most_bytes = int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", megabytes * 1e6))
        is_writable = os.access(home, os.W_OK)
        is_bounded = is_writable and _can_be_bounded(home, most_bytes)  # a bound needs a lock file
        jax.config.update("jax_compilation_cache_dir", str(home))
        jax.config.update("jax_compilation_cache_max_size", most_bytes if is_bounded else -1)
        least_seconds = 0 if is_writable else math.inf
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    _traces = home / "traces"
    return home


def _can_be_bounded(folder: Path, most_bytes: int) -> bool:
    """Under a bound, JAX writes nothing once an entry lacks its time, as a half-written does."""
    entries = list(folder.glob("*-cache"))
    if all(Path(f"{str(path).removesuffix('-cache')}-atime").exists() for path in entries):
        return True
    with contextlib.suppress(OSError):  # another run may be evicting
        if 0 <= most_bytes < sum(path.stat().st_size for path in entries):
            warn(f"{folder} is over its size, and JAX cannot trim it. Delete that folder.")
    return False


def would_hang() -> bool:
    """On CPUs, a host with a program from the cache and one that compiled it can deadlock."""
    return jax.distributed.is_initialized() and jax.default_backend() == "cpu"


def make_room(full_share: float = 0.7, check_seconds: float = 3.0) -> None:
    """Drop JAX's compiled programs if the process is running out of memory mappings.

    On the CPU a program takes hundreds, JAX never lets one go, and at Linux's limit the process
    crashes. A loop over a hundred files of different shapes would get there.
    """
    global _checked_at
    if time.monotonic() - _checked_at < check_seconds:
        return
    _checked_at = time.monotonic()
    try:
        used, limit = MAPPINGS.read_bytes().count(b"\n"), int(MOST_MAPPINGS.read_text())
    except (OSError, ValueError):  # other systems have no such limit
        return
    if used > full_share * limit:
        jax.clear_caches()
        gc.collect()


def exported_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Any]:
    """`quick_jit`, but with `cache_compilations` on, `jax.export` keeps the trace on disk.

    JAX's cache spares a later process the compiling, but not the tracing, which takes seconds for
    a gradient. Nothing is kept under a transformation, off the first device, or wherever code from
    outside the package might be traced.

    Args:
        function: one of wavets' own, defined at the top of its module.
        static_argnums: as for `jax.jit`.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @functools.wraps(function)
    def from_file(*arguments: Any) -> Any:
        fixed = {place: arguments[place] for place in static}
        leaves, tree = jax.tree.flatten([x for i, x in enumerate(arguments) if i not in fixed])

        def flat(*leaves: Any) -> Any:
            traced = iter(jax.tree.unflatten(tree, leaves))
            return function(*(x if i in fixed else next(traced) for i, x in enumerate(arguments)))

        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in leaves]
        path = _trace_file(function, fixed, tree, shapes)
        exported = path and (_read_trace(path) or _write_trace(path, flat, shapes))
        return exported.call(*leaves) if exported else flat(*leaves)

    plain, stored = (quick_jit(each, static) for each in (function, from_file))

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        config: Any = jax.config
        is_off = _traces is None or named or config.jax_disable_jit or config.jax_default_device
        is_off = is_off or get_opaque_trace_state() != _NOT_TRACING
        arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
        if is_off or any(x.devices() != {jax.local_devices()[0]} for x in arrays):
            return plain(*arguments, **named)
        return stored(*arguments)

    return call


def _trace_file(function: Callable[..., Any], fixed: dict, tree: Any, shapes: list) -> Path | None:
    """The file named after all that decides the trace; None if that cannot be told."""
    try:
        call = (function.__module__, function.__qualname__, _described(fixed), tree, shapes)
        edits = [(path, path.stat().st_ctime) for path in sorted(PACKAGE.rglob("*.py"))]
    except (TypeError, OSError):
        return None
    # After an edit, a running process may hold old code or new, so no file can be its own.
    is_as_imported = max((when for _, when in edits), default=math.inf) < wavets._IMPORTED_AT
    if not (_traces and is_as_imported and all(map(_is_ours, CELLS.values()))):
        return None
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    versions = [sys.version, *(module.__version__ for module in (jax, jax.lib, flax, np))]
    key = repr((call, edits, settings, versions, jax.default_backend(), jax.process_count()))
    return _traces / f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()}"


def _described(value: Any) -> Any:
    """All that there is to a static argument, which its own `repr` may cut short.

    Raises:
        TypeError: if it holds anything but plain values and wavets' own records of them.
    """
    kind = type(value)
    if value is None or kind in (bool, int, float, str, range) or isinstance(value, np.number):
        return value
    if kind is dict:
        return [_described(item) for item in value.items()]
    if kind is tuple or (_is_ours(kind) and isinstance(value, tuple)):
        return kind, [_described(part) for part in value]
    if _is_ours(kind) and isinstance(value, enum.Enum):
        return kind, value.name
    if _is_ours(kind) and dataclasses.is_dataclass(value):
        return kind, [_described(getattr(value, each.name)) for each in dataclasses.fields(value)]
    raise TypeError(f"{kind} is not wavets' own.")


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("wavets.")


def _read_trace(path: Path) -> jax.export.Exported | None:
    # A file gives its results' classes by names, which can only pick among those given here.
    for name, module in list(sys.modules.items()):
        for kind in list(vars(module).values()) if name.startswith("wavets.") else ():
            if type(kind) is type and hasattr(kind, "_fields") and kind.__module__ == name:
                with contextlib.suppress(ValueError):  # it has its name already
                    label = f"{name}.{kind.__qualname__}"
                    jax.export.register_namedtuple_serialization(kind, serialized_name=label)
    try:
        # zlib's checksum stops a damaged file before any of it is read.
        return jax.export.deserialize(bytearray(zlib.decompress(path.read_bytes())))
    except (OSError, zlib.error, ValueError):
        return None


def _write_trace(
    path: Path, flat: Callable[..., Any], shapes: list, most_files: int = 100
) -> jax.export.Exported | None:
    """It gives what a later process will read, so that both have one key in JAX's cache."""
    try:
        content = jax.export.export(jax.jit(flat))(*shapes).serialize()
    except (ValueError, NotImplementedError):  # not all can be exported; a true fault comes again
        return None
    with contextlib.suppress(OSError):
        with storage.replacing(path) as file:
            file.write(zlib.compress(content, 1))
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-most_files]:
            old.unlink()
    return jax.export.deserialize(content)
