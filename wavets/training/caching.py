"""Compiled programs: kept on disk for the next run, and dropped from memory before it is full."""

import atexit
import contextlib
import functools
import gc
import hashlib
import os
import pickle
import platform
import re
import time
import uuid
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from wavets import storage

JAX_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w+)'")
# Beside the arguments, these decide what a function traces to.
TRACING_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_disable_jit")

MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
FULL_SHARE, CHECK_SECONDS = 0.7, 3.0

_folder: Path | None = None
_programs: dict[Any, Any] = {}
_checked_at = 0.0


def cache_compilations(folder: str | Path | None = None, megabytes: float = 500) -> Path | None:
    """Turn on JAX's persistent compilation cache, for the whole process. The commands do so.

    Call it before anything is compiled, but after any `jax.distributed.initialize`. A cache that
    cannot be written to, or is damaged, only costs time. If JAX has been given a folder already,
    and `folder` is None, it keeps that one.

    Args:
        folder: by default `compiled`, in `$WAVETS_CACHE` or else in your own cache folder.
        megabytes: the most to keep. The programs that were used longest ago go first.

    Returns:
        The folder; or None if it cannot be made, if others may write to it (its files are machine
        code), or on the CPUs of several hosts.

    Examples:
        >>> wavets.cache_compilations().name
        'compiled'
    """
    global _folder
    if would_hang():
        return None
    home = storage.cache_folder() / "compiled" if folder is None else Path(folder).expanduser()
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = home.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o002):
        return None
    if folder is not None or not _setting("jax_compilation_cache_dir"):
        # JAX's own bound on the size needs a lock, which a read-only folder cannot give.
        jax.config.update("jax_compilation_cache_dir", str(home))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if _folder != home:
        atexit.register(trim, home, megabytes * 1e6)
    _folder = home
    _mend_in_silence(home)
    return home


def would_hang() -> bool:
    """On CPUs, a host with a program from the cache and one that compiled it can deadlock."""
    return jax.distributed.is_initialized() and jax.default_backend() == "cpu"


def trim(folder: Path, most_bytes: float) -> None:
    """Delete the programs that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):  # another run may be trimming too
        files = [(path.stat(), path) for path in folder.glob("*-cache")]
        files.sort(key=lambda file: max(file[0].st_atime, file[0].st_mtime), reverse=True)
        for facts, path in files:
            most_bytes -= facts.st_size
            if most_bytes < 0:
                path.unlink(missing_ok=True)


def make_room() -> None:
    """Drop JAX's compiled programs if the process is running out of memory mappings.

    On the CPU a program takes hundreds, JAX never lets one go, and at Linux's limit the process
    crashes. A loop over a hundred files of different shapes would get there.
    """
    global _checked_at
    if time.monotonic() - _checked_at < CHECK_SECONDS:
        return
    _checked_at = time.monotonic()
    try:
        used, limit = MAPPINGS.read_bytes().count(b"\n"), int(MOST_MAPPINGS.read_text())
    except (OSError, ValueError):  # other systems have no such limit
        return
    if used > FULL_SHARE * limit:
        _programs.clear()
        jax.clear_caches()
        gc.collect()


def stored_jit(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """`jax.jit`, but with the cache on, a later process skips the tracing too.

    Args:
        function: its code must be wavets' own, and it may not be called under a transformation.
        static: how many of its first arguments are static. Their `repr` must say all about them.
    """
    jitted = jax.jit(function, static_argnums=tuple(range(static)))

    def call(*arguments: Any) -> Any:
        if _folder is None or jax.process_count() > 1 or _setting("jax_disable_jit"):
            return jitted(*arguments)
        leaves, tree = jax.tree.flatten(arguments[static:])
        if any(isinstance(x, jax.Array) and len(x.devices()) > 1 for x in leaves):
            return jitted(*arguments)
        settings = tuple(_setting(name) for name in TRACING_SETTINGS)
        key = (arguments[:static], tree, tuple((x.shape, x.dtype) for x in leaves), settings)
        if (function, key) not in _programs:
            digest = hashlib.sha256(repr((key, _circumstances())).encode()).hexdigest()
            path = _folder / f"wavets{function.__name__}-{digest}-cache"
            program = _read(path) or _write(path, _compile_anew(function, static, arguments))
            _programs[function, key] = program
        return jax.tree.map(_retyped, _programs[function, key](*arguments[static:]))

    return call


def _setting(name: str) -> Any:
    return getattr(jax.config, name)


def _compile_anew(function: Callable[..., Any], static: int, arguments: tuple) -> Any:
    """A program from JAX's cache loses its machine code when stored again, so take a new name."""

    def renamed(*arguments: Any) -> Any:
        return function(*arguments)

    renamed.__name__ = f"once_{uuid.uuid4().hex}"
    return jax.jit(renamed, static_argnums=tuple(range(static))).lower(*arguments).compile()


def _retyped(x: jax.Array) -> jax.Array:
    """The same buffer. In JAX 0.12, a loaded program's results have types that `scan` refuses."""
    return jax.make_array_from_single_device_arrays(x.shape, x.sharding, [x])


def _read(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        # zlib's checksum stops a damaged file before any of it is unpickled or run.
        code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        return deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
    except Exception:  # whatever is wrong with it, compiling anew mends it
        return None


def _write(path: Path, program: Any) -> Any:
    from jax.experimental.serialize_executable import serialize

    # Not every backend can store its programs.
    with contextlib.suppress(OSError, ValueError, RuntimeError), storage.replacing(path) as file:
        file.write(zlib.compress(pickle.dumps(serialize(program)), 1))
    return program


@functools.cache
def _circumstances() -> tuple:
    """All else that a program depends on: the code, the compiler and the machine."""
    import flax

    sources = sorted(Path(__file__).parent.rglob("*.py"))
    edits = [(str(path), (facts := path.stat()).st_mtime_ns, facts.st_size) for path in sources]
    device = jax.local_devices()[0]
    versions = (jax.__version__, jax.lib.__version__, flax.__version__, platform.python_version())
    machine = (platform.node(), device.device_kind, device.client.platform_version)
    return edits, versions, machine, os.environ.get("XLA_FLAGS")


def _mend_in_silence(folder: Path) -> None:
    """JAX warns of a damaged entry on every run, and never replaces it."""
    show = warnings.showwarning

    def mend(message: Warning | str, *rest: Any, **named: Any) -> None:
        trouble = JAX_TROUBLE.match(str(message))
        if trouble is None or _setting("jax_compilation_cache_dir") != str(folder):
            show(message, *rest, **named)
        elif trouble[1] == "reading":
            with contextlib.suppress(OSError):
                for path in folder.glob(f"{trouble[2]}-*-cache"):
                    path.unlink(missing_ok=True)

    warnings.showwarning = mend
