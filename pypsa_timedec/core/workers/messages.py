"""Requests to a worker: how they travel as bytes, and the objects that it keeps for them."""

from __future__ import annotations

import io
import pickle
import pkgutil
import time
import traceback
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import cloudpickle

from pypsa_timedec.core.problem.shared import Shared, held

_STORED_OBJECTS: dict[str, dict[Hashable, Any]] = {}
#: A local worker's first line. Whatever comes before it was printed as Python started.
GREETING = b"pypsa_timedec is listening\n"


class Request(NamedTuple):
    """A method call on `target`, or on the object stored under `key` if that is None.

    A target that comes with a key is stored. `run` keeps apart the runs on one worker.
    """

    run: str
    key: Hashable | None
    target: Any
    method: str
    args: tuple[Any, ...]


class WorkerLostError(Exception):
    """A worker has gone, and others can take its work."""


class MissingObjectError(Exception):
    """The worker has restarted since it was given the object."""


def serve(request: Request) -> Any:
    target = request.target
    if target is None:
        try:
            target = _STORED_OBJECTS[request.run][request.key]
        except KeyError:
            raise MissingObjectError from None
    elif request.key is not None:
        _STORED_OBJECTS.setdefault(request.run, {})[request.key] = target
    return getattr(target, request.method)(*request.args)


def serve_some(requests: Sequence[Request], seconds: float) -> list[Any]:
    """Serve the requests in order, but begin none after `seconds`."""
    results, stop = [], time.monotonic() + seconds
    for request in requests:
        results.append(serve(request))
        if time.monotonic() > stop:
            break
    return results


def release(run: str, keys: Iterable[Hashable]) -> None:
    for key in keys:
        _STORED_OBJECTS.get(run, {}).pop(key, None)


def forget(run: str) -> None:
    _STORED_OBJECTS.pop(run, None)


def encode(request: Request, same_process: bool = False) -> bytes:
    """Classes from a script or a notebook travel by value, as no worker can import them."""
    return _for_callers_process(request) if same_process else bytes(cloudpickle.dumps(request))


def encode_once(request: Request, sent: set[str]) -> bytes:
    """Encode for a worker that keeps the shared objects that it was `sent`, and add to those."""
    stream = io.BytesIO()
    _SharedOnce(stream, sent).dump(request)
    return stream.getvalue()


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


class _SharedOnce(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, sent: set[str]) -> None:
        super().__init__(stream)
        self._sent = sent

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Shared):
            if obj.token in self._sent:
                return held, (obj.token,)
            self._sent.add(obj.token)
        return super().reducer_override(obj)


class _ScriptClassesByName(cloudpickle.Pickler):
    """A class that came back by value would overwrite the methods of the user's original."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type) and obj.__module__ == "__main__" and "<" not in obj.__qualname__:
            return pkgutil.resolve_name, (f"__main__:{obj.__qualname__}",)
        return super().reducer_override(obj)
