"""The benchmark's networks: parts of the reference files, and some that are made up."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from scipy.ndimage import gaussian_filter1d


def reference(
    name: str, hours: int | None = None, start: int = 0
) -> Callable[[Path], pypsa.Network]:
    """A part of a file's horizon bears that share of its capital costs and its CO2 cap."""

    def build(folder: Path) -> pypsa.Network:
        n = pypsa.Network(folder / f"{name}.nc")
        part = n.snapshots[start:][:hours]
        share = len(part) / len(n.snapshots)
        n.set_snapshots(part)
        n.global_constraints["constant"] *= share
        for component in n.components:
            if "capital_cost" in component.static:
                component.static["capital_cost"] *= share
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


def many_ramps(folder: Path, hours: int = 744) -> pypsa.Network:
    """A stand-in for a British model of 2050, with 120 stores and 500 units with ramp limits.

    Most limits are 1, and can never bind; 55 are 0, and 8 are 0.03. Most capacity runs for free.
    """
    n, rng = reference("rts-gmlc-surplus", hours)(folder), np.random.default_rng(0)
    n.remove("StorageUnit", n.storage_units.index[120:])
    units = n.generators.query("carrier != 'shed'")
    copies = units.sample(500 - len(units), replace=True, random_state=rng)
    names = pd.Index([f"{name} {k}" for k, name in enumerate(copies.index)])
    available = n.get_switchable_as_dense("Generator", "p_max_pu")[copies.index]
    n.add(
        "Generator", names, bus=rng.choice(n.buses.index, len(names)),
        p_nom=copies["p_nom"].to_numpy() * rng.uniform(0, 0.2, len(names)),
        marginal_cost=copies["marginal_cost"].to_numpy(),
        p_max_pu=available.set_axis(names, axis=1),
    )  # fmt: skip
    units = units.index.append(names)
    steady = rng.permutation(units.difference(n.generators_t.p_max_pu.columns).union(
        names[(available == 1).all()]
    ))  # fmt: skip
    ramp = pd.Series(1.0, units)
    ramp[steady[:55]], ramp[steady[55:63]] = 0.0, 0.03
    n.generators["ramp_limit_up"] = n.generators["ramp_limit_down"] = ramp
    return n


def overloaded(folder: Path) -> pypsa.Network:
    """Two infeasible weeks of 254 buses: more load, far weaker lines, and no dear units."""
    n = reference("eur-254", 336)(folder)
    n.remove("Generator", n.generators.index[n.generators.marginal_cost > 300])
    n.lines["s_nom"] *= 0.3
    n.loads_t.p_set *= 1.3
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


def tiny() -> pypsa.Network:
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


def few_buses(hours: int = 8760, count: int = 5, extendable: bool = False) -> pypsa.Network:
    """A ring of buses, each with wind, sun, gas, coal, a battery, a reservoir and hydrogen."""
    rng, hour = np.random.default_rng(0), np.arange(hours)
    n = pypsa.Network(snapshots=pd.date_range("2030", periods=hours, freq="h"))
    buses = [f"b{k}" for k in range(count)]
    n.add("Bus", buses)
    n.add("Line", buses, bus0=buses, bus1=np.roll(buses, -1), x=0.1, s_nom=400)
    year, day = 2 * np.pi * hour / 8760, 2 * np.pi * hour / 24
    sun = np.clip(-np.cos(day), 0, 1) * (0.6 - 0.3 * np.cos(year))

    def add(component: str, name: str, yearly_cost: float | None = None, **attributes) -> None:
        if extendable and yearly_cost:
            flag = "e_nom_extendable" if component == "Store" else "p_nom_extendable"
            attributes |= {flag: True, "capital_cost": yearly_cost * hours / 8760}
        n.add(component, name, **attributes)

    for bus in buses:
        weather = gaussian_filter1d(rng.normal(size=hours), 18)
        wind = np.clip(0.35 + 0.12 * np.cos(year) + 0.25 * weather / weather.std(), 0, 1)
        load = 1000 + 200 * np.sin(day - 2.1) + 150 * np.cos(year) + 20 * rng.normal(size=hours)
        add("Load", bus, bus=bus, p_set=load)
        for name, p_nom, p_max_pu, cost, yearly_cost in [
            ("wind", 2000, wind, 0.01, 1e5),
            ("solar", 1500, sun, 0.0, 4e4),
            ("gas", 700, 1.0, 80 + 10 * rng.random(), 5e4),
            ("coal", 200, 1.0, 40 + 10 * rng.random(), None),
            ("shed", 2000, 1.0, 3000.0, None),
        ]:
            add(
                "Generator", f"{bus} {name}", yearly_cost, bus=bus, p_nom=p_nom,
                p_max_pu=p_max_pu, marginal_cost=cost,
            )  # fmt: skip
        add(
            "StorageUnit", f"{bus} battery", 6e4, bus=bus, p_nom=300, max_hours=4,
            efficiency_store=0.95, efficiency_dispatch=0.95, cyclic_state_of_charge=True,
        )  # fmt: skip
        add(
            "StorageUnit", f"{bus} reservoir", bus=bus, p_nom=150, p_min_pu=0, max_hours=800,
            inflow=50 + 40 * np.sin(year), cyclic_state_of_charge=True,
        )  # fmt: skip
        h2 = f"{bus} H2"
        add("Bus", h2, carrier="H2")
        add("Store", h2, 100, bus=h2, e_nom=rng.choice([3e4, 1e5, 4e5]), e_cyclic=True)
        add("Link", f"{bus} electrolysis", 4e4, bus0=bus, bus1=h2, p_nom=400, efficiency=0.7)
        add("Link", f"{bus} fuel cell", 2e4, bus0=h2, bus1=bus, p_nom=600, efficiency=0.5)
    return n


def every(name: str, step: int) -> Callable[[Path], pypsa.Network]:
    """A network from the folder, in which one snapshot stands for `step`."""

    def build(folder: Path) -> pypsa.Network:
        n = reference(name)(folder)
        n.set_snapshots(n.snapshots[::step])
        n.snapshot_weightings *= step
        return n

    return build
