"""The report that a run leaves in `n.timedec`."""

from __future__ import annotations

import math
from dataclasses import MISSING, dataclass, field, fields
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, ref

import pandas as pd
import pypsa

from pypsa_timedec.network.auditing.audit import audit_contingencies
from pypsa_timedec.report import display, plots
from pypsa_timedec.report.advice import STALE
from pypsa_timedec.report.map import grid_map
from pypsa_timedec.report.redispatch import redispatch_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The version of the summary's layout in `n.meta`.
SUMMARY_FORMAT = 1
CASE_COLUMNS = ["snapshot", "outage_component", "outage", "branch_component", "branch"]
OVERLOAD_COLUMNS = [*CASE_COLUMNS, "amount"]
ISLAND_COLUMNS = [*CASE_COLUMNS[:3], "load", "generation"]
#: The network that each report was last read from. A report that is kept does not keep it alive.
NETWORKS: WeakKeyDictionary[Report, ref[pypsa.Network]] = WeakKeyDictionary()


@dataclass(repr=False, eq=False, kw_only=True)
class Report:
    """What the last solve by `optimize_timedec` or `solver_name="timedec"` did.

    Attributes
    ----------
    status, condition : str
        As returned by the call.
    cost, lower_bound, gap, violation : float
        The written dispatch's cost, a bound on the optimum by weak duality, their
        relative distance, and the worst constraint violation in MW. NaN if nothing
        was written.
    dispatch_cost, overload_payments : float
        The two parts of the `cost`.
    overload_energy : float
        The `overloads` in MWh, by the snapshot weightings.
    gap_tolerance : float
        The largest gap that counts as optimal.
    approach : str
        How the model was solved, in one sentence.
    history : pandas.DataFrame
        One row for each pass of every stage.
    timings : pandas.Series
        Seconds by stage.
    subhorizons : pandas.DataFrame
        The split, as `subhorizons` shows it.
    contingencies : pandas.DataFrame
        The security rows in `n.model`, in their order there, with shadow prices `mu`, the
        post-outage `flow` and `limit` in MW, and the congestion `rent`.
    corrective_moves : pandas.DataFrame
        The `change` of each unit that moves after an outage, by `component` and `name`.
    overloads : pandas.DataFrame
        With `overload_cost`, each `branch` that exceeds its limit in a `snapshot`, its worst
        `outage`, and the `amount` in MW; the largest first.
    redispatch : pandas.DataFrame
        With `market_dispatch`, the moves from it in MW, by snapshot and (component, name).
        With scenarios, those are the first level of the columns.
    redispatch_totals : dict
        With `market_dispatch`: `redispatch_up`, `redispatch_down` and the `curtailment` of
        renewables in MWh, the `redispatch_payments`, and the `added_cost`, which includes them.
    skipped_outages : pandas.MultiIndex
        The outages that would split the grid, unless `slack_weights` secures them.
    islands : pandas.DataFrame
        The `load` and `generation` in MW that each such `outage` cuts off in each `snapshot`.
    security : dict
        The security arguments of the call.
    infeasibilities : pandas.DataFrame
        In an infeasible network, the constraints that fail and the `amount` of violation.
    dispatch : pandas.DataFrame
        Generation by snapshot and carrier.
    storage : pandas.DataFrame
        By snapshot, the net output `p` and the `level` of all storage on AC and DC buses,
        or behind links from them. Without such buses, the carrier with the largest load counts.
    supply, load : pandas.DataFrame, pandas.Series
        What else feeds those buses, by carrier, and their load.
    colors : dict
        The carriers' colours.
    commitment : pandas.DataFrame
        The status by snapshot and committable unit. Links and processes have their
        component before their name. A unit that is not built is off.
    solvers : dict
        The number of answers that each solver gave.
    workers, stretches : int
        The number of workers, and of PyPSA models that were built.
    polish_share : float
        The largest share of the problem's free variables, flows aside, in one solve
        of the polish, or 1 if the problem was solved undecomposed.
    is_stale : bool
        Whether the network's results had changed when this was last read from `n.timedec`.

    """

    status: str
    condition: str
    cost: float = math.nan
    lower_bound: float = math.nan
    gap: float = math.nan
    violation: float = math.nan
    dispatch_cost: float = math.nan
    overload_payments: float = math.nan
    overload_energy: float = math.nan
    gap_tolerance: float = math.nan
    approach: str = ""
    history: pd.DataFrame
    timings: pd.Series
    subhorizons: pd.DataFrame
    contingencies: pd.DataFrame
    corrective_moves: pd.DataFrame
    overloads: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=OVERLOAD_COLUMNS))
    redispatch: pd.DataFrame = field(default_factory=pd.DataFrame)
    redispatch_totals: dict[str, float] = field(default_factory=dict)
    skipped_outages: pd.MultiIndex
    islands: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=ISLAND_COLUMNS))
    security: dict[str, Any] | None = None
    infeasibilities: pd.DataFrame
    dispatch: pd.DataFrame = field(default_factory=pd.DataFrame)
    storage: pd.DataFrame = field(default_factory=pd.DataFrame)
    supply: pd.DataFrame = field(default_factory=pd.DataFrame)
    load: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    colors: dict[str, str] = field(default_factory=dict)
    commitment: pd.DataFrame = field(default_factory=pd.DataFrame)
    solvers: dict[str, int]
    workers: int
    stretches: int
    polish_share: float
    #: A few sums of the results that it describes.
    fingerprint: dict[str, list[float]] = field(default_factory=dict)
    is_stale: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a report that an earlier version pickled the defaults of the fields added since."""
        for spec in fields(self):
            if spec.default_factory is not MISSING:
                setattr(self, spec.name, spec.default_factory())
            elif spec.default is not MISSING:
                setattr(self, spec.name, spec.default)
        vars(self).update(state)
        if "rent" not in self.contingencies:
            self.contingencies = self.contingencies.assign(
                flow=math.nan, limit=math.nan, rent=math.nan
            )
        if "component" not in (moves := self.corrective_moves):
            self.corrective_moves = moves.assign(component="Generator", name=moves["generator"])

    @property
    def iterations(self) -> int:
        """The number of APP or A-APP iterations."""
        return int(self.history["iteration"].max()) if len(self.history) else 0

    @property
    def binding_contingencies(self) -> pd.DataFrame:
        """The rows of `contingencies` that have a shadow price, largest first."""
        return self.contingencies[self.contingencies["mu"] != 0].sort_values("mu")

    @property
    def fallback(self) -> bool:
        """Whether one solve held over half of all free variables."""
        return len(self.subhorizons) > 1 and self.polish_share > 0.5

    def summary(self) -> dict[str, Any]:
        """Return the main figures as plain JSON data, as kept in `n.meta["timedec"]`."""
        keys = "cost", "dispatch_cost", "overload_payments", "lower_bound", "gap", "violation"
        figures = {key: getattr(self, key) for key in keys}
        return {
            "format": SUMMARY_FORMAT,
            "status": self.status,
            "condition": self.condition,
            **{key: float(v) if math.isfinite(v) else None for key, v in figures.items()},
            "subhorizons": len(self.subhorizons),
            "iterations": self.iterations,
            "binding_contingencies": len(self.binding_contingencies),
            "skipped_outages": len(self.skipped_outages),
            "overload": float(self.overloads["amount"].sum()),
            **self.redispatch_totals,
            "seconds": round(float(self.timings.sum()), 3),
            **({"stale": True} if self.is_stale else {}),
        }

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def audit(
        self,
        *,
        min_loading: float = 0.0,
        top: int | None = 100,
        intact: bool = False,
        by_branch: bool = False,
    ) -> pd.DataFrame:
        """Call `audit_contingencies` with this run's own snapshots, outages, ratings and moves."""
        n, unused = self._network("An audit", "audit"), ("redispatch_limit", "overload_cost")
        security = {
            name: value for name, value in (self.security or {}).items() if name not in unused
        }
        return audit_contingencies(
            n, self.dispatch.index, moves=self.corrective_moves, min_loading=min_loading, top=top,
            intact=intact, by_branch=by_branch, **security,
        )  # fmt: skip

    def _network(self, what: str, method: str) -> pypsa.Network:
        n = NETWORKS[self]() if self in NETWORKS else None
        if n is None or self.status != "ok" or self.security is None:
            raise ValueError(f"{what} needs a solved network. Call `n.timedec.{method}()` on one.")
        if self.is_stale:
            raise ValueError(f"{STALE} Solve it again.")
        return n

    def plot_convergence(self, ax: Axes | None = None) -> Axes:
        """Plot the mismatch and the gap of each pass."""
        return plots.convergence(self.history, ax)

    def plot_dispatch(self, ax: Axes | None = None) -> Axes:
        """Plot the supply by carrier, the storage and the load, with the seams marked."""
        supply = self.dispatch if self.supply.empty else self.supply
        return plots.dispatch(supply, self.storage, self.load, self.colors, self.subhorizons, ax)

    def plot_map(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw each branch's worst post-outage loading, and mark the outages that bind.

        Further arguments go to `n.plot.map`.
        """
        n = self._network("A map", "plot_map")
        assert self.security is not None
        asked = self.dispatch.index, self.security, self.corrective_moves
        return grid_map(n, *asked, self.binding_contingencies, ax, **kwargs)

    def plot_redispatch(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the energy that each bus moves up and down from the market result.

        Further arguments go to `n.plot.map`.
        """
        if self.redispatch.empty:
            raise ValueError("There is no redispatch to plot. Solve with `market_dispatch`.")
        return redispatch_map(
            self._network("A map", "plot_redispatch"), self.redispatch, ax, **kwargs
        )

    def plot_commitment(self, ax: Axes | None = None) -> Axes:
        """Plot which committable units are on, with the seams marked."""
        return plots.commitment(self.commitment, self.subhorizons, ax)

    def plot_contingencies(self, ax: Axes | None = None, top: int = 10) -> Axes:
        """Plot the `top` outages by their summed shadow prices."""
        return plots.contingencies(self.binding_contingencies, ax, top)

    def plot_overloads(self, ax: Axes | None = None, top: int = 10) -> Axes:
        """Plot the `top` branches by their summed overloads."""
        return plots.overloads(self.overloads, ax, top)
