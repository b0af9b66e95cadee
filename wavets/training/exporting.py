"""A `jax.jit` whose traces outlast the process, through `jax.export`.

JAX's cache spares a later process the compiling, but not the tracing, which is most of the work of
a short forecast. The files here hold StableHLO, which that cache then finds the machine code for.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import platform
import sys
import zlib
from collections.abc import Callable
from importlib import util
from pathlib import Path
from typing import Any

import flax
import jax
import numpy as np

import wavets
from wavets.cells import CELLS
from wavets.core import storage
from wavets.training import caching
from wavets.training.compiling import quick_jit

PACKAGE = Path(wavets.__file__).parent


def exported_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Any]:
    """`jax.jit`, but with `cache_compilations` on, a later process skips the tracing.

    It is plain `jax.jit` under a transformation, on several devices, and wherever code from
    outside the package might be traced.

    Args:
        function: one of wavets' own, defined at the top of its module.
        static_argnums: as for `jax.jit`.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @functools.wraps(function)
    def from_file(*arguments: Any) -> Any:
        fixed = {place: arguments[place] for place in static}
        leaves, tree = jax.tree.flatten(
            [None if i in fixed else x for i, x in enumerate(arguments)]
        )

        def flat(*leaves: Any) -> Any:
            traced = jax.tree.unflatten(tree, leaves)
            return function(*(fixed.get(i, x) for i, x in enumerate(traced)))

        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in leaves]
        path = _path(function, fixed, tree, shapes)
        exported = path and (_read(path) or _write(path, flat, shapes))
        return exported.call(*leaves) if exported else flat(*leaves)

    plain, stored = (quick_jit(each, static) for each in (function, from_file))

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        is_eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]
        is_off = is_eager or caching.active_folder() is None
        if is_off or named or not all(map(_is_on_one_device, jax.tree.leaves(arguments))):
            return plain(*arguments, **named)
        return stored(*arguments)

    return call


def _is_on_one_device(x: Any) -> bool:
    if isinstance(x, jax.core.Tracer):
        return False
    return not isinstance(x, jax.Array) or len(x.devices()) == 1


def _path(function: Callable[..., Any], fixed: dict, tree: Any, shapes: list) -> Path | None:
    """The file named after all that decides the trace; None if that cannot be told."""
    folder, own_cells = caching.active_folder(), all(map(_is_ours, CELLS.values()))
    if not (folder and own_cells and util.find_spec("flatbuffers") and _sources_are_as_imported()):
        return None
    try:
        call = (function.__module__, function.__qualname__, _described(fixed), tree, shapes)
    except TypeError:
        return None
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    versions = [module.__version__ for module in (jax, jax.lib, flax, np)]
    machine = (platform.python_version(), jax.default_backend(), jax.process_count())
    key = repr((call, settings, versions, machine, _sources_digest()))
    return folder / f"export_{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()}-cache"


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
        parts = list(value)
    elif _is_ours(kind) and isinstance(value, enum.Enum):
        parts = [value.name]
    elif _is_ours(kind) and dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        raise TypeError(f"{kind} is not wavets' own.")
    return kind, [_described(part) for part in parts]


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("wavets.")


def _sources() -> list[Path]:
    return sorted(PACKAGE.rglob("*.py"))


def _sources_are_as_imported() -> bool:
    """After an edit, a running process may hold old code or new, so no file can be its own."""
    try:
        changes = [max((facts := path.stat()).st_ctime, facts.st_mtime) for path in _sources()]
    except OSError:
        return False
    return bool(changes) and max(changes) < wavets._IMPORTED_AT


@functools.cache
def _sources_digest() -> str:
    digest = hashlib.sha256()
    for path in _sources():
        digest.update(b"%s\0%s\0" % (bytes(path.relative_to(PACKAGE)), path.read_bytes()))
    return digest.hexdigest()


def _read(path: Path) -> jax.export.Exported | None:
    _name_our_tuples()
    try:
        # zlib's checksum stops a damaged file before any of it is read.
        return jax.export.deserialize(bytearray(zlib.decompress(path.read_bytes())))
    except (OSError, zlib.error, ValueError):
        return None


def _write(path: Path, flat: Callable[..., Any], shapes: list) -> jax.export.Exported | None:
    """It gives what a later process will read, so that both have one key in JAX's cache."""
    try:
        content = jax.export.export(jax.jit(flat))(*shapes).serialize()
    except (ValueError, NotImplementedError):  # not all can be exported; a true fault comes again
        return None
    if _sources_are_as_imported():
        with contextlib.suppress(OSError), storage.replacing(path) as file:
            file.write(zlib.compress(content, 1))
    return jax.export.deserialize(content)


def _name_our_tuples() -> None:
    """A file gives its results' classes by names, which can only pick among those given here."""
    for name, module in list(sys.modules.items()):
        for kind in list(vars(module).values()) if name.startswith("wavets.") else ():
            is_named_tuple = type(kind) is type and hasattr(kind, "_fields")
            if is_named_tuple and kind.__module__ == name:
                with contextlib.suppress(ValueError):  # it has its name already
                    label = f"{name}.{kind.__qualname__}"
                    jax.export.register_namedtuple_serialization(kind, serialized_name=label)
