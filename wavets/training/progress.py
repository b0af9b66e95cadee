"""What is shown of long work: a labelled line for each phase, and bars for the rest."""

import contextlib
import functools
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax

T = TypeVar("T")
TICK_SECONDS = 2.0
# JAX reports the start and the end of each part of a compilation under a name that begins so.
COMPILING = "/jax/core/compile/"
UNCOUNTED = "{desc} [{elapsed}{postfix}]"
COUNTED = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]"


class Line:
    """A phase's line on standard error. Its clock keeps going while the work says nothing."""

    def __init__(self, label: str, is_shown: bool, is_brief: bool) -> None:
        from tqdm import tqdm

        self.note, self.compilations = "", 0
        self.bar = tqdm(
            desc=label, bar_format=UNCOUNTED, disable=not is_shown, delay=TICK_SECONDS * is_brief
        )
        self.ended = threading.Event()

    def count(self, done: int, total: int) -> None:
        """Show a bar of steps, which `bar.update` moves on."""
        self.bar.bar_format, self.bar.total = COUNTED, total
        self.bar.n = self.bar.initial = self.bar.last_print_n = done

    def refresh(self) -> None:
        self.bar.set_postfix_str("compiling" if self.compilations > 0 else self.note, refresh=False)

    def tick(self) -> None:
        while not self.ended.wait(TICK_SECONDS):
            self.refresh()
            self.bar.delay = 0
            self.bar.refresh()

    def on_compilation(self, change: int, event: str, *_: Any, **__: Any) -> None:
        if event.startswith(COMPILING):
            self.compilations += change
            self.refresh()


_shown: list[Line] = []


@contextlib.contextmanager
def phase(label: str, is_shown: bool, is_brief: bool = False) -> Iterator[Line]:
    """A line for the work inside, on the first host. Inside another phase, that one's line serves.

    One that `is_brief` as a rule gets its line only if it lasts.
    """
    if _shown and is_shown:
        yield _shown[0]
        return
    line = Line(label, is_shown and jax.process_index() == 0, is_brief)
    with contextlib.ExitStack() as stack:
        stack.callback(line.bar.close)
        if not line.bar.disable:
            ticker = threading.Thread(target=line.tick, daemon=True)
            ticker.start()
            _shown.append(line)
            on_start, on_end = (functools.partial(line.on_compilation, x) for x in (1, -1))
            jax.monitoring.register_scalar_listener(on_start)
            jax.monitoring.register_event_duration_secs_listener(on_end)
            stack.callback(jax.monitoring.unregister_scalar_listener, on_start)
            stack.callback(jax.monitoring.unregister_event_duration_listener, on_end)
            stack.callback(_shown.remove, line)
            stack.callback(line.refresh)
            stack.callback(ticker.join)
            stack.callback(line.ended.set)
        yield line


def with_progress(items: Sequence[T], unit: str, is_long: bool) -> Iterable[T]:
    """`items`, under a bar on standard error if the work `is_long`. The bar goes at the end."""
    if not is_long:
        return items
    from tqdm import tqdm

    return tqdm(items, unit=unit, leave=False)
