"""The worker's side: keep objects between calls, and call their methods."""

from __future__ import annotations

from collections.abc import Hashable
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


def forget(run: str) -> None:
    _RESIDENTS.pop(run, None)
