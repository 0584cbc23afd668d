"""A request to stop, which makes every deadline pass at once, here and in the local workers."""

from __future__ import annotations

import os
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

POLL_SECONDS = 0.1


class _Never(float):
    """A type of its own, so that it is still recognised in a worker."""


#: The deadline of work that must finish. Unlike a plain infinity, it ignores a request to stop.
NEVER: float = _Never("inf")


class _StopRequest:
    def __init__(self) -> None:
        self.is_made = False
        #: Workers learn of the request when this file appears. It is empty if none can come.
        self.file = ""

    @contextmanager
    def allowed(self) -> Iterator[None]:
        self.file = str(Path(tempfile.gettempdir(), f"timedec-stop-{uuid.uuid4().hex}"))
        try:
            yield
        finally:
            with suppress(OSError):
                Path(self.file).unlink()
            self.is_made, self.file = False, ""

    def make(self) -> None:
        self.is_made = True
        with suppress(OSError):  # The workers then finish their calls.
            Path(self.file).touch()

    def follow(self, file: str) -> None:
        """In a worker, wait for the parent's request, or for its death."""
        self.file, parent = file, os.getppid()

        def watch() -> None:
            while not Path(file).exists() and os.getppid() == parent:
                time.sleep(POLL_SECONDS)
            self.is_made = True

        if file:
            threading.Thread(target=watch, daemon=True).start()

    @contextmanager
    def shielding_children(self) -> Iterator[None]:
        """A process started here inherits the mask, and so survives a signal to the whole group."""
        if not (self.file and hasattr(signal, "pthread_sigmask")):
            yield
            return
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


stop_request = _StopRequest()


def is_stopped(deadline: float) -> bool:
    """Tell whether work with this deadline has been asked to stop."""
    return stop_request.is_made and not isinstance(deadline, _Never)


def has_passed(deadline: float) -> bool:
    return time.time() >= deadline or is_stopped(deadline)
