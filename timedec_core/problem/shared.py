"""Objects that many subproblems refer to, and that each process should hold only once."""

from __future__ import annotations

import uuid
import weakref
from functools import cached_property
from typing import Any

_HERE: weakref.WeakValueDictionary[str, Shared] = weakref.WeakValueDictionary()


class Shared:
    """Unpickles to the instance that is already in the process, if there is one.

    Cached properties do not travel: each process computes them once, when needed.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        token = vars(self).setdefault("_token", uuid.uuid4().hex)
        _HERE.setdefault(token, self)
        state = {
            name: value
            for name, value in vars(self).copy().items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        return _restore, (type(self), token, state)


def _restore(cls: type[Shared], token: str, state: dict[str, Any]) -> Shared:
    instance = object.__new__(cls)
    vars(instance).update(state)
    return _HERE.setdefault(token, instance)
