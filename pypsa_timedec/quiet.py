"""Hide what libraries log and print, without touching the output of other threads."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

LIBRARIES = ("pypsa", "pypsa_timedec", "linopy", "gurobipy")
_hidden_up_to = ContextVar("hidden_up_to", default=-1)


@contextlib.contextmanager
def quiet_libraries(level: int = logging.WARNING) -> Iterator[None]:
    """Drop this thread's log records up to `level`; `logging.disable` would drop everyone's."""
    for name in [*LIBRARIES, *logging.root.manager.loggerDict]:
        if name.partition(".")[0] in LIBRARIES:
            logging.getLogger(name).addFilter(_is_shown)
    token = _hidden_up_to.set(level)
    try:
        yield
    finally:
        _hidden_up_to.reset(token)


def _is_shown(record: logging.LogRecord) -> bool:
    return record.levelno > _hidden_up_to.get()


@contextlib.contextmanager
def quiet_stdout() -> Iterator[None]:
    """Hide a solver's native output. All threads share stdout, so only the main thread does so."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    sys.stdout.flush()
    stdout = os.dup(1)
    with Path(os.devnull).open("w") as nowhere, contextlib.redirect_stdout(nowhere):
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(stdout, 1)
            os.close(stdout)
