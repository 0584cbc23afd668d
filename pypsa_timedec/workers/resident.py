"""The worker's side: keep objects between calls, and call their methods."""

from __future__ import annotations

import time
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

_RESIDENTS: dict[str, dict[Hashable, Any]] = {}


class Request(NamedTuple):
    """A method call on `target`, or on the object stored under `key` if that is None.

    A target that comes with a key is stored. `run` keeps apart the runs on one worker.
    """

    run: str
    key: Hashable | None
    target: Any
    method: str
    args: tuple[Any, ...]


class MissingResidentError(Exception):
    """The worker has restarted since it was given the object."""


def serve(request: Request) -> Any:
    target = request.target
    if target is None:
        try:
            target = _RESIDENTS[request.run][request.key]
        except KeyError:
            raise MissingResidentError from None
    elif request.key is not None:
        _RESIDENTS.setdefault(request.run, {})[request.key] = target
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
        _RESIDENTS.get(run, {}).pop(key, None)


def forget(run: str) -> None:
    _RESIDENTS.pop(run, None)
