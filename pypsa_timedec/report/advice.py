"""What the log says about a network that has no optimum, or no secure one."""

import math
from typing import Any

import pandas as pd

STALE = "This report is stale: the network's results have changed since, as by another solve."


def counted(number: int, noun: str) -> str:
    plural = "es" if noun.endswith("ch") else "s"
    return f"{number} {noun}{'' if number == 1 else plural}"


def most_expensive(binding: pd.DataFrame, count: int = 3) -> str:
    """Name the pairs of branch and outage with the highest shadow prices over the horizon."""
    keys = ["branch_component", "branch", "outage_component", "outage"]
    prices = (
        binding.groupby(keys, dropna=False)["mu"].sum().abs().nlargest(count)
        if len(binding)
        else {}
    )
    return ("\n" + 15 * " ").join(
        f"{'the balance' if pd.isna(branch) else f'{kind} {branch}'} after the loss of "
        f"{failed_kind} {failed}: {price:,.6g} per MW"
        for (kind, branch, failed_kind, failed), price in prices.items()
    )


def overload_total(overloads: pd.DataFrame, energy: float = math.nan) -> str:
    """Sum up the overloads in a few words, or in none if there are none."""
    if overloads.empty:
        return ""
    branches = counted(overloads.groupby(["branch_component", "branch"]).ngroups, "branch")
    snapshots = counted(overloads["snapshot"].nunique(), "snapshot")
    # A report of an earlier version has no weightings.
    total = f"{overloads['amount'].sum():,.6g} MW" if math.isnan(energy) else f"{energy:,.6g} MWh"
    return f"{total} in total, on {branches} in {snapshots}"


def island_total(islands: pd.DataFrame) -> str:
    if islands.empty:
        return ""
    outages = counted(islands.groupby(["outage_component", "outage"]).ngroups, "outage")
    load, generation = islands[["load", "generation"]].max()
    return (
        f"up to {load:,.0f} MW of load and {generation:,.0f} MW of generation cut off, by {outages}"
    )


def overload_advice(overloads: pd.DataFrame, energy: float) -> str:
    worst = overloads.iloc[0]
    return (
        f"The dispatch is not secure: outages cause overloads of "
        f"{overload_total(overloads, energy)}. "
        f"The worst is {worst['amount']:.4g} MW on {worst['branch_component']} {worst['branch']} "
        f"after the loss of {worst['outage_component']} {worst['outage']} at {worst['snapshot']}. "
        "`n.timedec.overloads` lists all."
    )


def unbounded_advice(variable: tuple[str, dict[str, Any]] | None) -> str:
    """Describe the unbounded variable, given its name and coordinates."""
    if variable is None:
        return "The cost is unbounded. Look for unlimited capacities that earn money."
    name, where = variable
    asset = f" of '{where['name']}'" if "name" in where else ""
    return (
        f"The cost is unbounded: {name}{asset} earns money without limit. "
        "Give it a maximum size, or a higher cost."
    )


def advice(infeasibilities: pd.DataFrame, has_hard_limits: bool = False) -> str:
    """Say where an infeasible network fails, and what to try.

    With `has_hard_limits`, some post-outage limit has no price.
    """
    return _cause(infeasibilities) + (
        " If outages are the cause, `overload_cost` puts a price on post-outage overloads, and "
        "shows the weak branches."
        if has_hard_limits
        else ""
    )


def _cause(infeasibilities: pd.DataFrame) -> str:
    if infeasibilities.empty:
        return (
            "The network is infeasible. Try `n.optimize.add_load_shedding()`, and with committable "
            "units check their minimum outputs, times and initial states."
        )
    lines = ["The network is infeasible; `n.timedec.infeasibilities` lists where."]
    for row in infeasibilities.head(3).itertuples():
        parts = [row.constraint, pd.notna(row.name) and f"'{row.name}'"]
        parts += [
            pd.notna(row.coordinates) and f"({row.coordinates})",
            pd.notna(row.outage) and f"after the loss of {row.outage}",
            pd.notna(row.snapshot) and f"at {row.snapshot}",
        ]
        lines.append(f"  {' '.join(part for part in parts if part)} is missed by {row.amount:.4g}")
    remedies = "`n.optimize.add_load_shedding()`"
    if infeasibilities["outage"].notna().any():
        remedies += ", a higher `emergency_rating` or `redispatch_limit`, or fewer outages"
    else:
        remedies += ", or relaxing these constraints"
    return "\n".join(
        [*lines, f"Amounts are in MW, or in the constraint's own unit. Try {remedies}."]
    )
