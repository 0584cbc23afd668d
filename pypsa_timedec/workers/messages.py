"""Requests and replies as bytes, for workers in other processes."""

from __future__ import annotations

import io
import pickle
import pkgutil
import traceback
from typing import Any

import cloudpickle

from pypsa_timedec.workers.resident import Request, serve

#: A local worker's first line. Whatever comes before it was printed as Python started.
GREETING = b"pypsa_timedec is listening\n"


def encode(request: Request, same_process: bool = False) -> bytes:
    """Classes from a script or a notebook travel by value, as no worker can import them."""
    return _for_callers_process(request) if same_process else bytes(cloudpickle.dumps(request))


def answer(request: bytes) -> bytes:
    """Serve an encoded request, and return its result or its exception."""
    try:
        return _for_callers_process((False, serve(pickle.loads(request))))
    except Exception as error:
        error.add_note(f"In a worker:\n{traceback.format_exc()}")
        return _for_callers_process((True, error))


def decode(reply: bytes) -> Any:
    failed, result = pickle.loads(reply)
    if failed:
        raise result
    return result


def _for_callers_process(message: object) -> bytes:
    stream = io.BytesIO()
    _ScriptClassesByName(stream).dump(message)
    return stream.getvalue()


class _ScriptClassesByName(cloudpickle.Pickler):
    """A class that came back by value would overwrite the methods of the user's original."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type) and obj.__module__ == "__main__" and "<" not in obj.__qualname__:
            return pkgutil.resolve_name, (f"__main__:{obj.__qualname__}",)
        return super().reducer_override(obj)
