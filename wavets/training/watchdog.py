"""End a process that waits for other hosts for too long. Nothing can interrupt such a wait."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator

import jax

from wavets.errors import WavetsError

# Far longer than any compilation or round of training that we have seen.
DEFAULT_SECONDS = 1800


@contextlib.contextmanager
def time_limit() -> Iterator[None]:
    """For work that several hosts do together, within `$WAVETS_HOST_TIMEOUT` seconds."""
    if jax.process_count() == 1:
        yield
        return
    seconds = _seconds()
    timer = threading.Timer(seconds, _give_up, (seconds,))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _seconds() -> int:
    text = os.environ.get("WAVETS_HOST_TIMEOUT") or str(DEFAULT_SECONDS)
    if not text.isdecimal() or not int(text):
        raise WavetsError(f"WAVETS_HOST_TIMEOUT must be a whole number of seconds, not {text!r}.")
    return int(text)


def _give_up(seconds: int) -> None:
    print(
        f"error: Host {jax.process_index()} has waited {seconds} s for one step with the others. "
        "Run the same command on every host to go on from the checkpoint. If steps are that slow, "
        "raise WAVETS_HOST_TIMEOUT.",
        file=sys.stderr,
        flush=True,
    )
    os._exit(1)
