"""Compiled programs: kept on disk for the next run, and dropped from memory before it is full."""

import atexit
import contextlib
import functools
import gc
import os
import re
import stat
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from wavets.core import storage
from wavets.errors import warn

JAX_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w+)'")
# XLA takes LLVM's tuning hints for instructions that the CPU lacks, and logs 2 kB for each hint
# in each program that it loads. The program runs as it should (XLA bug 44565).
FALSE_ALARM = re.compile(rb"^.*Target machine feature \+prefer-.*\n", re.MULTILINE)

MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
FULL_SHARE, CHECK_SECONDS = 0.7, 3.0

_folder: Path | None = None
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
        The folder; or None if it cannot be made, if its group or others may write to it (its files
        are machine code), or on the CPUs of several hosts.

    Examples:
        >>> wavets.cache_compilations().name
        'compiled'
    """
    global _folder
    if would_hang():
        return None
    _load_quietly()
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
    if folder is not None or not _setting("jax_compilation_cache_dir"):
        # JAX's own bound on the size needs a lock, which a read-only folder cannot give.
        jax.config.update("jax_compilation_cache_dir", str(home))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if _folder != home:
        atexit.register(trim, home, megabytes * 1e6)
    _folder = home
    _mend_in_silence(home)
    return home


def active_folder() -> Path | None:
    """Where `cache_compilations` keeps its files, if it is on."""
    return _folder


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
        jax.clear_caches()
        gc.collect()


def _setting(name: str) -> Any:
    return getattr(jax.config, name)


@functools.cache
def _load_quietly() -> None:
    """Keep XLA's false alarm out of standard error. A log level would hide its true errors too."""
    from jax._src import compilation_cache

    load, lock = getattr(compilation_cache, "get_executable_and_time", None), threading.Lock()
    if load is None:  # it is private, so a later JAX may lack it
        return

    def quietly(*arguments: Any, **named: Any) -> Any:
        with lock, _without_in_stderr(FALSE_ALARM):
            return load(*arguments, **named)

    compilation_cache.get_executable_and_time = quietly


@contextlib.contextmanager
def _without_in_stderr(pattern: re.Pattern[bytes]) -> Iterator[None]:
    """Hold back what C++ or Python writes to standard error, and pass on all but `pattern`."""
    with contextlib.ExitStack() as stack:
        try:
            stderr = stack.enter_context(os.fdopen(os.dup(2), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())
        except OSError:  # there is no standard error, or no room for a file
            yield
            return
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            held.seek(0)
            stderr.write(pattern.sub(b"", held.read()))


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
