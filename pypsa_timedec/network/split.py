"""Choose the sub-horizons of a network, and show them to the user."""

from __future__ import annotations

import datetime
from numbers import Integral
from typing import Any, Literal, TypeAlias, overload

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arguments import check_count
from pypsa_timedec.core import Coupling, Partition
from pypsa_timedec.core.arrays import Ints
from pypsa_timedec.network.checks import as_horizon
from pypsa_timedec.network.subnetwork import subnetwork
from pypsa_timedec.network.tables import CAPACITIES, COMMITTABLE, PASSIVE

Length: TypeAlias = int | str | datetime.timedelta | np.timedelta64

VARIABLES = {
    **dict.fromkeys(COMMITTABLE + PASSIVE, 1),
    "Store": 2,
    "StorageUnit": 3,
}
#: A sub-horizon of this many variables outweighs its overhead, and still solves quickly.
SUBHORIZON_VARIABLES = 16_000
#: With more sub-horizons than this, longer ones are better: they have fewer seams.
ENOUGH_SUBHORIZONS = 48
#: In a shorter sub-horizon, the overlap would be too much of the work.
SHORTEST = 3
LENGTHS = np.array([1, 2, 3, 4, 6, 8, 12, 24, 48, 72, 168, 336, 720])


def variables_per_snapshot(n: pypsa.Network) -> int:
    """Estimate the size of the model without building it."""
    return max(sum(count * len(n.components[c].static) for c, count in VARIABLES.items()), 1)


def has_commitment(n: pypsa.Network) -> bool:
    return any(n.components[c].static["committable"].any() for c in ("Generator", "Link"))


def coupling_of(n: pypsa.Network, n_snapshots: int) -> Coupling:
    """Estimate it from the tables, before the model is built. Stores count as seasonal."""
    tables = {c: n.components[c].static for c in (*CAPACITIES, "GlobalConstraint")}
    hours = np.append(tables["StorageUnit"]["max_hours"], np.full(len(tables["Store"]), np.inf))
    has_sums = np.isfinite(tables["Generator"][["e_sum_min", "e_sum_max"]]).any(axis=None)
    return Coupling(
        any(tables[c][f"{size}_extendable"].any() for c, size in CAPACITIES.items()),
        bool(has_sums or len(tables["GlobalConstraint"])),
        len(hours),
        2 * hours.max(initial=0.0),  # Charging may be slower than `p_nom`.
        sum(len(tables[c]) for c in PASSIVE),
        n_snapshots,
    )


def will_use_processes(n: pypsa.Network, n_snapshots: int) -> bool:
    """Tell whether the model is likely to be cut into sub-horizons or windows."""
    coupling = coupling_of(n, n_snapshots)
    return not coupling.strong or (has_commitment(n) and not coupling.has_capacities)


def partition(
    per_snapshot: float, horizon: pd.Index, length: Length | None, overlap: int
) -> Partition:
    check_count("overlap", overlap, 0)
    if length is None:
        fitting = SUBHORIZON_VARIABLES / per_snapshot
        fitting = np.clip(len(horizon) / ENOUGH_SUBHORIZONS, fitting, 4 * fitting)
        fitting = max(fitting, SHORTEST)
        length = int(LENGTHS[max(np.searchsorted(LENGTHS, fitting, "right") - 1, 0)])
    return Partition(starts(horizon, length, "horizon"), len(horizon), int(overlap))


def starts(horizon: pd.Index, length: Length, argument: str) -> Ints:
    """Return the first position of each part, for parts of a count or a duration."""
    if isinstance(length, Integral) and not isinstance(length, bool | np.timedelta64):
        if length < 1:
            raise ValueError(f"`{argument}` must be at least 1, not {length}.")
        return np.arange(0, len(horizon), int(length))
    duration = _duration(length, argument)
    times = horizon.get_level_values(-1)
    if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        raise ValueError(
            f"`{argument}={length!r}` is a duration, but the snapshots are not times. "
            "Pass a count of snapshots."
        )
    period = horizon.codes[0] if isinstance(horizon, pd.MultiIndex) else np.zeros(len(horizon))
    times = pd.Series(times)
    part = ((times - times.groupby(period).transform("first")) // duration).to_numpy()
    return np.flatnonzero(np.append(True, (np.diff(part) != 0) | (np.diff(period) != 0)))


def _duration(length: Any, argument: str) -> pd.Timedelta:
    problem = (
        f"`{argument}` must be a count of snapshots or a positive duration such as '1D', "
        f"not {length!r}."
    )
    # pandas would read a bare number as nanoseconds.
    if not isinstance(length, str | datetime.timedelta | np.timedelta64) or str(length).isdigit():
        raise ValueError(problem)
    try:
        duration = pd.Timedelta(length)
    except ValueError as error:
        raise ValueError(problem) from error
    if not duration > pd.Timedelta(0):
        raise ValueError(problem)
    return duration


def as_table(split: Partition, horizon: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "first": list(horizon[split.starts]),
            "last": list(horizon[split.stops - 1]),
            "snapshots": split.stops - split.starts,
            "overlap": split.ends - split.stops,
        }
    ).rename_axis("subhorizon")


@overload
def subhorizons(
    n: pypsa.Network,
    horizon: Length | None = ...,
    overlap: int = ...,
    *,
    snapshots: Any = ...,
    networks: Literal[False] = ...,
) -> pd.DataFrame: ...
@overload
def subhorizons(
    n: pypsa.Network,
    horizon: Length | None = ...,
    overlap: int = ...,
    *,
    snapshots: Any = ...,
    networks: Literal[True],
) -> list[pypsa.Network]: ...
def subhorizons(
    n: pypsa.Network,
    horizon: Length | None = None,
    overlap: int = 1,
    *,
    snapshots: Any = None,
    networks: bool = False,
) -> pd.DataFrame | list[pypsa.Network]:
    """Show how `optimize_timedec` splits the snapshots.

    Parameters
    ----------
    n : pypsa.Network
    horizon, overlap, snapshots
        As in `optimize_timedec`.
    networks : bool, default False
        Return each sub-horizon, with its overlap, as a network of its own. Initial
        levels, cyclic conditions and budgets are copied as they stand.

    Returns
    -------
    pandas.DataFrame or list of pypsa.Network
        The table has each sub-horizon's `first` and `last` own snapshot, their number
        (`snapshots`), and the number that it also holds from the next (`overlap`).

    """
    index = as_horizon(n, snapshots)
    split = partition(variables_per_snapshot(n), index, horizon, overlap)
    if networks:
        return [
            subnetwork(n, index[start:end])
            for start, end in zip(split.starts, split.ends, strict=True)
        ]
    return as_table(split, index)
