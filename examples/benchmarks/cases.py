"""The benchmark's networks, and who runs on each."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec import examples

#: Ten heavily loaded lines of the IEEE 118 example whose loss does not split it.
IEEE_OUTAGES = ["L8", "L33", "L36", "L38", "L51", "L93", "L94", "L96", "L97", "L141"]
ABLATION = ["one sub-horizon", "one worker", "timedec", "floor"]


@dataclass(frozen=True)
class Case:
    """`outages` is None for all, a count for the first so many, or a list of lines."""

    build: Callable[[Path], pypsa.Network]
    contenders: list[str]
    outages: int | list[str] | None = None
    needs_files: bool = True
    time_cap: float = 300
    memory_cap: float = 20


def reference(name: str, hours: int | None = None) -> Callable[[Path], pypsa.Network]:
    def build(folder: Path) -> pypsa.Network:
        n = pypsa.Network(folder / f"{name}.nc")
        n.set_snapshots(n.snapshots[:hours])
        return n

    return build


def rts_quarter(folder: Path) -> pypsa.Network:
    """Thirteen weeks of RTS-GMLC, with a 200 GWh reservoir and a binding CO2 cap."""
    n = reference("rts-gmlc-year", 13 * 168)(folder)
    n.add("Carrier", ["Coal", "NG", "Oil"], co2_emissions=[0.95, 0.4, 0.8], overwrite=True)
    season = np.sin(np.linspace(0, 2 * np.pi, len(n.snapshots), endpoint=False))
    n.add(
        "StorageUnit", "reservoir", bus=n.buses.index[20], p_nom=400, p_min_pu=0, max_hours=500,
        inflow=pd.Series(150 + 100 * season, n.snapshots), cyclic_state_of_charge=True,
    )  # fmt: skip
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=2.4e6)
    return n


def goc500_quarter(folder: Path) -> pypsa.Network:
    """The 500-bus week thirteen times, with load that drifts by ±3 % over the quarter."""
    n = reference("goc500-week")(folder)
    week = {
        (c.name, name): table.copy()
        for c in n.components
        for name, table in c.dynamic.items()
        if not table.empty
    }
    n.set_snapshots(pd.date_range(n.snapshots[0], periods=13 * 168, freq="h"))
    for (component, name), table in week.items():
        n.components[component].dynamic[name] = pd.concat([table] * 13).set_axis(n.snapshots)
    n.loads_t.p_set = n.loads_t.p_set.mul(np.linspace(0.97, 1.03, len(n.snapshots)), axis=0)
    return n


def tiny(folder: Path) -> pypsa.Network:
    n = pypsa.Network()
    n.set_snapshots(range(24))
    n.add("Bus", ["a", "b", "c"])
    n.add("Line", ["ab", "bc", "ca"], bus0=["a", "b", "c"], bus1=["b", "c", "a"], x=0.1, s_nom=80)
    n.add("Load", "c", bus="c", p_set=100 + 50 * np.sin(np.arange(24) / 4))
    n.add(
        "Generator",
        ["a", "c"],
        bus=["a", "c"],
        p_nom=200,
        marginal_cost=[10, 50],
        ramp_limit_up=0.1,
    )
    return n


CASES = {
    "example-week": Case(
        lambda _: examples.ieee118(),
        ["security constrained", *ABLATION],
        IEEE_OUTAGES,
        needs_files=False,
    ),
    "example-year": Case(lambda _: examples.ieee118(8760), ["timedec", "floor"], needs_files=False),
    "tiny": Case(tiny, ["optimize", "timedec"], 0, needs_files=False),
    "rts-week": Case(
        reference("rts-gmlc-year", 168), ["security constrained", *ABLATION, "corrective"]
    ),
    "ieee118-week": Case(reference("ieee118-week"), ["security constrained", "timedec"], 10),
    "scigrid-week-n0": Case(reference("scigrid-de-week"), ["optimize", "timedec"], 0),
    "scigrid-week": Case(reference("scigrid-de-week"), ["timedec"]),
    "rts-quarter-co2": Case(rts_quarter, ["optimize", "timedec"], 0),
    "goc500-week": Case(reference("goc500-week"), ABLATION),
    "rts-tenth": Case(reference("rts-gmlc-year", 878), ["timedec"]),
    "rts-year": Case(reference("rts-gmlc-year"), ["timedec", "one sub-horizon", "one worker"]),
    "goc4601-day": Case(reference("goc4601-day"), ["create_model", "timedec"]),
    "goc500-quarter": Case(goc500_quarter, ["one model", "stretches"], 0, memory_cap=2.0),
    "rts-year-n0": Case(
        reference("rts-gmlc-year"),
        ["timedec", "floor", "rolling, a tenth", "optimize"],
        0,
        time_cap=400,
    ),
}
