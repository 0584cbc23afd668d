"""Objects that many subproblems refer to, and that each process should hold only once."""

from __future__ import annotations

import uuid
import weakref
from collections.abc import MutableMapping
from functools import cached_property
from typing import Any

_HERE: MutableMapping[str, Shared] = weakref.WeakValueDictionary()


class Shared:
    """Unpickles to the instance that is already in the process, if there is one.

    Cached properties are not pickled: each process computes them once, when needed.
    """

    @property
    def token(self) -> str:
        """A name for this instance in all processes."""
        token: str = vars(self).setdefault("_token", uuid.uuid4().hex)
        _HERE.setdefault(token, self)
        return token

    def __reduce__(self) -> tuple[Any, ...]:
        token = self.token
        state = {
            name: value
            for name, value in vars(self).copy().items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        return _restore, (type(self), token, state)


def held(token: str) -> Shared:
    """Return the instance that this process has been sent before."""
    return _HERE[token]


def keep_all() -> None:
    """Keep every instance, and what it has computed, for as long as this process lives."""
    global _HERE
    _HERE = dict(_HERE)


def _restore(cls: type[Shared], token: str, state: dict[str, Any]) -> Shared:
    instance = object.__new__(cls)
    vars(instance).update(state)
    return _HERE.setdefault(token, instance)
