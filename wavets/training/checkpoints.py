"""Training's progress on disk, saved every few seconds and when the process is told to stop."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from wavets.core import storage
from wavets.training import devices
from wavets.training.loop import Progress

SAVE_SECONDS = 2.0
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(KeyboardInterrupt):
    """Training was told to stop, and has saved its progress."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(
            f"Stopped at step {step}, which is saved. The same command goes on from there."
        )
        self.exit_code = 128 + number


class FileCheckpoint:
    """A `loop.Checkpoint` in the file at `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._saved_at = time.monotonic()
        self._signal = 0  # the number of the signal that asked to stop, if one has

    def beside(self, name: str) -> "FileCheckpoint":
        return FileCheckpoint(self.path.with_stem(f"{self.path.stem}.{name}"))

    def restore(self, start: Progress) -> Progress:
        if not self.path.exists():
            return start
        manifest, arrays = storage.read_archive(self.path, "checkpoint")
        with storage.understanding(self.path, "checkpoint"):
            history = {name: arrays["history"][name] for name in manifest["history"]}
            progress = storage.like(start._replace(history={}), arrays["progress"])
            return progress._replace(step=int(progress.step), history=history)

    def offer(self, fetch: Callable[[], Progress], is_last: bool) -> None:
        stop = devices.most_on_any_host(self._signal)
        is_due = time.monotonic() - self._saved_at > SAVE_SECONDS
        if not (stop or is_last or devices.most_on_any_host(is_due)):
            return
        progress = fetch()  # every host takes part in this, though only the first writes
        if jax.process_index() == 0:
            arrays = {
                "progress": storage.named_leaves(progress._replace(history={})),
                "history": progress.history,
            }
            manifest = {"history": list(progress.history)}
            storage.write_archive(self.path, "checkpoint", manifest, arrays)
        self._saved_at = time.monotonic()
        if stop:
            raise Interrupted(stop, progress.step)

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM waits for a save. A second one stops at once."""

        def note(number: int, frame: object) -> None:
            if self._signal:
                raise KeyboardInterrupt
            self._signal = number

        can_catch = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, note) for number in STOP_SIGNALS if can_catch}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        if self._signal:  # it came after the last piece of training
            signal.raise_signal(self._signal)
