"""The security arguments as the user gives them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import pandas as pd

Names: TypeAlias = Iterable[Any] | None
Groups: TypeAlias = Mapping[Any, Iterable[Any]] | None
Ratings: TypeAlias = float | pd.Series | pd.DataFrame | str


@dataclass(frozen=True)
class Security:
    """The security arguments as given; `optimize_timedec` documents them."""

    branch_outages: Names = None
    generator_outages: Names = None
    link_outages: Names = None
    redispatch_limit: float | pd.Series = 0.0
    emergency_rating: Ratings = 1.0
    monitored_branches: Names = None
    single_circuit: bool = False
    outage_groups: Groups = None
    overload_cost: float | pd.Series | None = None
    slack_weights: pd.Series | str | None = None
    short_term_rating: Ratings | None = None
    planned_outages: pd.DataFrame | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Security:
        """Pick the security arguments from those of a call."""
        given = {name: arguments[name] for name in SECURITY if name in arguments}
        return cls(**{name: _plain(value, name in BY_ASSET) for name, value in given.items()})

    def is_same_as(self, other: Security) -> bool:
        """A DataFrame has no truth value, so `==` would not do."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(
            type(a) is type(b) and a.equals(b) if pd.DataFrame in (type(a), type(b)) else a == b
            for a, b in pairs
        )


SECURITY = [field.name for field in fields(Security)]
#: The arguments that name outages, and those that only say how outages are handled.
OUTAGES = ["branch_outages", "generator_outages", "link_outages", "outage_groups"]
RESPONSES = [name for name in SECURITY if name not in (*OUTAGES, "planned_outages")]
BY_ASSET = (
    "redispatch_limit",
    "emergency_rating",
    "short_term_rating",
    "overload_cost",
    "slack_weights",
)


def given_among(arguments: Mapping[str, Any], names: Iterable[str]) -> list[str]:
    """Return those of the security `names` that ask for something.

    A configuration may spell out the defaults, or say that there are no outages.
    """

    def is_unset(name: str, value: Any) -> bool:
        if pd.api.types.is_list_like(value):
            return isinstance(value, Sized) and len(value) == 0
        return name != "branch_outages" and bool(value == getattr(Security, name))

    return [name for name in names if name in arguments and not is_unset(name, arguments[name])]


def _plain(value: Any, by_asset: bool = False) -> Any:
    """Return a copy in lists and dicts, which can be read again, compared and pickled."""
    if isinstance(value, Mapping) or (by_asset and isinstance(value, pd.Series)):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return value.copy()
    return list(value) if pd.api.types.is_list_like(value) else value
