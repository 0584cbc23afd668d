"""Checks of single arguments, with messages that name the argument."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any


def check_choice(name: str, value: object, choices: list[Any]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, not {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")


def check_number(name: str, value: Any, wanted: str, accepts: Callable[[float], bool]) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not accepts(float(value)):
        raise ValueError(f"`{name}` must be {wanted}, not {value!r}.")


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    return next(iter(difflib.get_close_matches(name, sorted(known), 1, cutoff)), None)


def unknown_argument(function: str, name: str, known: Iterable[str]) -> TypeError:
    meant = nearest(name, known)
    hint = f"Did you mean `{meant}`?" if meant else "It is not a solver option either."
    return TypeError(f"{function}() has no argument `{name}`. {hint}")
