"""Small networks, and features that can be added to them."""

import os
from pathlib import Path

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest
from packaging.version import Version

SHARED = Path(__file__).parents[2] / "shared" / "networks"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference networks are not beside the checkout"
)


def has_pypsa(version):
    return Version(pypsa.__version__) >= Version(version)


def needs_pypsa(version, what):
    if not has_pypsa(version):
        pytest.skip(f"before {version}, PyPSA lacks {what}")


def needs_linopy(version, what):
    if Version(linopy.__version__) < Version(version):
        pytest.skip(f"before {version}, linopy lacks {what}")


def slow(*values):
    """A case that only `pytest -m slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def seeds(count, quick=1):
    """The seeds of a random test, of which the first always runs. `TIMEDEC_EXAMPLES` gives more."""
    if more := os.environ.get("TIMEDEC_EXAMPLES"):
        return range(int(more))
    return [seed if seed < quick else slow(seed) for seed in range(count)]


def shared(name, hours):
    n = pypsa.Network(SHARED / f"{name}.nc")
    n.set_snapshots(n.snapshots[:hours])
    return n


def known_optimum(name, hours, outages, other=""):
    optima = pd.read_csv(SHARED / "optima.csv").fillna("")
    return optima.set_index(["network", "snapshots", "outages", "other"]).objective[
        name, hours, outages, other
    ]


def one_bus(load, ramp=None):
    """A cheap unit of 100 MW at 10, and a dear one at 50."""
    n = pypsa.Network()
    n.set_snapshots(range(len(load)))
    n.add("Bus", "a")
    n.add("Load", "load", bus="a", p_set=pd.Series(load, n.snapshots, dtype=float))
    limit = np.nan if ramp is None else ramp / 100
    n.add(
        "Generator",
        "cheap",
        bus="a",
        p_nom=100,
        marginal_cost=10,
        ramp_limit_up=limit,
        ramp_limit_down=limit,
    )
    n.add("Generator", "dear", bus="a", p_nom=100, marginal_cost=50)
    return n


def two_lines(hours=4):
    """Two 100 MW lines from a cheap unit at `a` to 180 MW of load and a dear unit at `b`."""
    n = pypsa.Network()
    n.set_snapshots(range(hours))
    n.add("Bus", ["a", "b"])
    n.add("Line", ["one", "two"], bus0="a", bus1="b", x=0.1, s_nom=100)
    n.add("Load", "load", bus="b", p_set=180)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=200, marginal_cost=[10, 50])
    return n


def meshed(seed=0, hours=12, snapshots=None, power=1.0, money=1.0):
    """A ring of five buses with chords, wind, three ramping units, and load shedding."""
    rng = np.random.default_rng(seed)
    n = pypsa.Network()
    n.set_snapshots(
        pd.date_range("2030-01-01", periods=hours, freq="h") if snapshots is None else snapshots
    )
    if isinstance(n.snapshots, pd.MultiIndex):
        n.investment_periods = n.snapshots.unique(0)
    hours, buses = len(n.snapshots), [f"b{k}" for k in range(5)]
    n.add("Carrier", ["AC", "coal", "gas", "wind", "shed"], co2_emissions=[0, 1.0, 0.4, 0, 0])
    n.add("Bus", buses, carrier="AC")
    n.add(
        "Line",
        [f"l{k}" for k in range(7)],
        bus0=[*buses, "b0", "b1"],
        bus1=[*buses[1:], "b0", "b2", "b3"],
        x=rng.uniform(0.5, 2, 7) * 1e-3,
        r=rng.uniform(1, 2, 7) * 1e-4,
        s_nom=rng.uniform(50, 90, 7) * power,
    )
    wave = np.sin(np.arange(hours) * 2 * np.pi / 8)[:, None]
    load = (55 + 25 * wave + rng.uniform(-8, 8, (hours, 3))) * power
    n.add("Load", buses[2:], bus=buses[2:], p_set=pd.DataFrame(load, n.snapshots, buses[2:]))
    price = money / power
    n.add(
        "Generator",
        ["coal", "gas", "peak"],
        bus=["b0", "b1", "b3"],
        carrier=["coal", "gas", "gas"],
        p_nom=np.array([150, 100, 120]) * power,
        marginal_cost=(np.array([20, 45, 90]) + rng.uniform(0, 5, 3)) * price,
        ramp_limit_up=[0.1, 0.25, np.nan],
        ramp_limit_down=[0.12, 0.3, np.nan],
    )
    wind = pd.Series(rng.uniform(0, 1, hours), n.snapshots)
    n.add(
        "Generator",
        "wind",
        bus="b4",
        carrier="wind",
        p_nom=70 * power,
        p_max_pu=wind,
        marginal_cost=0.3 * price,
    )
    n.add(
        "Generator",
        buses,
        suffix=" shed",
        bus=buses,
        carrier="shed",
        p_nom=200 * power,
        marginal_cost=rng.uniform(900, 1100, 5) * price,
    )
    return n


def series(n, rng, low, high):
    return pd.Series(rng.uniform(low, high, len(n.snapshots)), n.snapshots)


FEATURES = {}
#: The first PyPSA that has a feature. An older one leaves it out of a combination.
SINCE = {"process": "1.2", "delays": "1.2", "piecewise_costs": "1.3", "phase_shifters": "1.3"}


def feature(add):
    """Register a change to a `meshed` network, which may return arguments of the solve."""
    FEATURES[add.__name__] = add
    return add


def with_features(n, names, seed=0):
    arguments = {}
    for name in names:
        if len(names) == 1:
            needs_pypsa(SINCE.get(name, "1"), name)
        if has_pypsa(SINCE.get(name, "1")):
            arguments |= FEATURES[name](n, np.random.default_rng(seed)) or {}
    return arguments


@feature
def quadratic_costs(n, rng):
    n.generators.loc[["coal", "gas"], "marginal_cost_quadratic"] = rng.uniform(0.02, 0.2, 2)


@feature
def battery(n, rng):
    n.add(
        "StorageUnit",
        "battery",
        bus="b2",
        p_nom=25,
        max_hours=3,
        efficiency_store=0.9,
        efficiency_dispatch=0.95,
        state_of_charge_initial=20,
        standing_loss=0.01,
    )


@feature
def cyclic_reservoir(n, rng):
    n.add(
        "StorageUnit",
        "reservoir",
        bus="b3",
        p_nom=20,
        p_min_pu=0,
        max_hours=rng.choice([1, 50]),
        inflow=series(n, rng, 0, 40) * (series(n, rng, 0, 1) > 0.5),
        cyclic_state_of_charge=True,
        spill_cost=0.1,
    )


@feature
def level_set_points(n, rng):
    target = pd.Series(np.nan, n.snapshots)
    target.iloc[len(target) // 2] = 9.0
    n.add(
        "StorageUnit",
        "held",
        bus="b4",
        p_nom=15,
        max_hours=2,
        state_of_charge_initial=9,
        state_of_charge_set=target,
        marginal_cost=0.2,
    )
    n.add(
        "Store",
        "held store",
        bus="b2",
        e_nom=20,
        e_initial=9,
        e_set=target,
        marginal_cost_storage=0.05,
    )


@feature
def hydrogen(n, rng):
    n.add("Bus", "h2", carrier="H2")
    n.add("Store", "cavern", bus="h2", e_nom=500, e_cyclic=True, standing_loss=0.002)
    n.add(
        "Link",
        ["electrolyser", "turbine"],
        bus0=["b0", "h2"],
        bus1=["h2", "b3"],
        p_nom=30,
        efficiency=[0.85, 0.8],
        ramp_limit_up=[0.4, np.nan],
    )


@feature
def co2_cap(n, rng):
    hours = n.snapshot_weightings.generators.sum()
    n.add(
        "GlobalConstraint",
        "co2",
        type="primary_energy",
        carrier_attribute="co2_emissions",
        sense="<=",
        constant=rng.uniform(62, 75) * hours,
    )


@feature
def operational_limit(n, rng):
    hours = n.snapshot_weightings.generators.sum()
    n.add(
        "GlobalConstraint",
        "wind limit",
        type="operational_limit",
        carrier_attribute="wind",
        sense="<=",
        constant=15 * hours,
    )


@feature
def energy_sums(n, rng):
    hours = n.snapshot_weightings.generators.sum()
    n.generators.loc["coal", "e_sum_max"] = 70 * hours
    n.generators.loc["peak", "e_sum_min"] = 12 * hours


@feature
def multiport_link(n, rng):
    n.add("Bus", ["fuel", "heat"], carrier=["fuel", "heat"])
    n.add("Generator", ["well", "boiler"], bus=["fuel", "heat"], p_nom=100, marginal_cost=[15, 60])
    n.add("Load", "heat", bus="heat", p_set=series(n, rng, 10, 30))
    n.add(
        "Link",
        "chp",
        bus0="fuel",
        bus1="b2",
        bus2="heat",
        p_nom=60,
        efficiency=series(n, rng, 0.3, 0.4),
        efficiency2=0.45,
        ramp_limit_up=0.2,
    )


@feature
def process(n, rng):
    n.add("Bus", "steel", carrier="steel")
    n.add("Load", "steel", bus="steel", p_set=4)
    n.add("Store", "yard", bus="steel", e_nom=30, e_initial=5)
    n.add("Process", "furnace", bus0="b1", bus1="steel", rate0=-2.0, rate1=1.0, p_nom=10)


@feature
def delays(n, rng):
    n.add("Bus", "far")
    n.add("Generator", "far", bus="far", p_nom=30, p_max_pu=series(n, rng, 0, 1), marginal_cost=5)
    n.add(
        "Link",
        ["pipe", "ship"],
        bus0="far",
        bus1=["b2", "b3"],
        p_nom=12,
        delay=[1, int(rng.integers(2, 8))],
        cyclic_delay=[False, True],
        efficiency=[0.9, 0.95],
    )


@feature
def set_points(n, rng):
    fixed = pd.Series(np.nan, n.snapshots)
    fixed.iloc[len(fixed) // 3] = 17.0
    n.generators_t.p_set["peak"] = fixed
    n.generators.loc["coal", "p_init"] = 30.0


@feature
def varying_ramps(n, rng):
    n.generators_t.ramp_limit_up["coal"] = series(n, rng, 0.01, 0.1)


@feature
def piecewise_costs(n, rng):
    n.add(
        "Generator",
        "stepped",
        bus="b2",
        p_nom=60,
        marginal_cost={0.0: 0.0, 0.3: 15.0, 0.6: 40.0, 1.0: 120.0},
    )


@feature
def commitment(n, rng):
    n.add(
        "Generator", "unit", bus="b2", p_nom=60, marginal_cost=30, committable=True, p_min_pu=0.5,
        min_up_time=int(rng.integers(2, 6)), min_down_time=3, up_time_before=0, start_up_cost=300,
        shut_down_cost=rng.choice([0, 300]), stand_by_cost=200, ramp_limit_up=0.6,
    )  # fmt: skip
    return {"linearized_unit_commitment": True}


@feature
def losses(n, rng):
    return {"transmission_losses": {"mode": "tangents", "segments": 2}}


@feature
def weightings(n, rng):
    for column in n.snapshot_weightings:
        n.snapshot_weightings[column] = series(n, rng, 0.5, 2).round(1)


@feature
def second_area(n, rng):
    n.add("Bus", ["c0", "c1", "c2"], carrier="DC")
    n.add(
        "Line",
        ["d0", "d1", "d2"],
        bus0=["c0", "c1", "c2"],
        bus1=["c1", "c2", "c0"],
        r=rng.uniform(1, 3, 3) * 1e-4,
        x=1.0,
        s_nom=25,
    )
    n.add("Generator", ["tide", "diesel"], bus=["c0", "c1"], p_nom=60, marginal_cost=[2, 150])
    n.add("Load", "c1", bus="c1", p_set=series(n, rng, 5, 20))
    n.add("Link", "hvdc", bus0="c2", bus1="b3", p_nom=30, p_min_pu=-1)


@feature
def phase_shifters(n, rng):
    n.add(
        "Transformer", "fixed", bus0="b0", bus1="b3", x=0.1, s_nom=60, phase_shift=rng.uniform(1, 2)
    )
    n.add(
        "Transformer",
        "steered",
        bus0="b2",
        bus1="b4",
        x=0.1,
        s_nom=60,
        phase_shift_min=-2.0,
        phase_shift_max=2.0,
    )


@feature
def odd_branches(n, rng):
    n.add("Bus", "leaf")
    n.add("Load", "leaf", bus="leaf", p_set=5)
    n.add(
        "Line",
        ["spur", "twin", "idle"],
        bus0=["b1", "b1", "b0"],
        bus1=["leaf", "b0", "b3"],
        x=2e-3,
        r=1e-4,
        s_nom=35,
        active=[True, True, False],
    )
    n.lines_t.s_max_pu["l4"] = series(n, rng, 0.5, 1)


@feature
def user_constraints(n, rng):
    def extra_functionality(n, snapshots):
        m, p = n.model, n.model["Generator-p"]
        peak = m.add_variables(lower=0, name="grid fee")
        m.add_constraints(p.sel(name="gas", drop=True) <= peak, name="peak")
        ends = p.sel(name="coal", drop=True).isel(snapshot=[0, -1]).sum()
        m.add_constraints(ends <= 130, name="ends")
        m.add_constraints(m["Line-s"].sel(name=["l0", "l5"]).sum("name") <= 85, name="corridor")
        m.objective = m.objective.expression + 60 * peak

    return {"extra_functionality": extra_functionality}


def committed(seed=0, hours=12, **arguments):
    """`meshed` with three committable units, whose up and down times are drawn at random."""
    rng, n = np.random.default_rng(seed), meshed(seed, hours, **arguments)
    units, running = ["coal", "gas", "peak"], rng.random(3) < 0.5
    values = {
        "committable": True,
        "p_min_pu": rng.uniform(0.3, 0.55, 3),
        "min_up_time": rng.integers(2, 7, 3),
        "min_down_time": rng.integers(2, 6, 3),
        "up_time_before": running * rng.integers(1, 3, 3) * [0, 1, 1],
        "down_time_before": ~running * rng.integers(1, 3, 3),
        "start_up_cost": rng.uniform(100, 900, 3),
        "shut_down_cost": rng.uniform(10, 200, 3),
        "stand_by_cost": rng.uniform(50, 300, 3),
        "ramp_limit_up": [0.3, 0.4, np.nan],
        "ramp_limit_down": [0.3, 0.4, np.nan],
        "ramp_limit_start_up": [0.6, 0.7, np.nan],
        "ramp_limit_shut_down": [0.6, 0.7, np.nan],
    }
    for attribute, value in values.items():
        n.generators.loc[units, attribute] = value
    # A unit that has to stay on must be able to sell its minimum output.
    n.add("Generator", "dump", bus="b1", p_nom=300, p_min_pu=-1, p_max_pu=0, marginal_cost=-200)
    return n


def expandable(seed=0, hours=12, **arguments):
    """`meshed`, free to build wind, gas, a battery and lines at costs drawn at random."""
    rng, n = np.random.default_rng(seed), meshed(seed, hours, **arguments)
    hours = len(n.snapshots)
    n.generators.loc[["wind", "gas"], "p_nom_extendable"] = True
    n.generators.loc[["wind", "gas"], "capital_cost"] = rng.uniform(8, 14, 2) * hours
    n.generators.loc["gas", "p_nom_min"] = 10
    n.generators.loc["wind", "p_nom_max"] = 400
    n.lines["s_nom"] *= 0.6
    lines = n.lines.index[:5]
    n.lines.loc[lines, "s_nom_extendable"] = True
    n.lines.loc[lines, "capital_cost"] = rng.uniform(1, 4, 5) * hours
    n.lines.loc[lines[:3], "s_nom_min"] = n.lines["s_nom"]
    n.add(
        "StorageUnit", "new battery", bus="b3", p_nom_extendable=True, max_hours=3,
        capital_cost=rng.uniform(2, 5) * hours, efficiency_store=0.9, cyclic_state_of_charge=True,
    )  # fmt: skip
    return n


def sector_coupled(seed=0, hours=48):
    """A town in PyPSA-Eur's style: CO2 is a store, much is free to build, and costs break ties."""
    rng, n = np.random.default_rng(seed), pypsa.Network(snapshots=range(hours))
    n.snapshot_weightings = n.snapshot_weightings * (8760 / hours)
    n.add("Carrier", "co2", co2_emissions=-1.0)
    buses = ["town", "gas", "air", "h2", "heat", "tank"]
    n.add("Bus", buses, carrier=["AC", "gas", "co2", "H2", "heat", "heat"])
    for bus in ("town", "heat"):
        n.add("Load", bus, bus=bus, p_set=series(n, rng, 4000, 9000))
    grows = {"p_nom_extendable": True}
    n.add("Generator", "gas", bus="gas", marginal_cost=25, **grows)
    n.add(
        "Generator", "wind", bus="town", p_max_pu=series(n, rng, 0, 0.8), capital_cost=1e5,
        marginal_cost=0.01, **grows,
    )  # fmt: skip
    n.add(
        "Store", buses[1:4] + buses[5:], bus=buses[1:4] + buses[5:], e_nom_extendable=True,
        e_cyclic=[True, False, True, True], e_min_pu=[0, -1, 0, 0], capital_cost=[0, 0, 150, 100],
        standing_loss=[0, 0, 0, 2e-4],
    )  # fmt: skip
    for name, bus0, bus1, efficiency, capital_cost in [
        ("electrolyser", "town", "h2", 0.65, 1e5),
        ("fuel cell", "h2", "town", 0.5, 9e4),
        ("heat pump", "town", "heat", 3.0, 2e5),
        ("charger", "heat", "tank", 0.9, 0.0),
        ("discharger", "tank", "heat", 0.9, 0.0),
        ("turbine", "gas", "town", 0.4, 2e4),
        ("boiler", "gas", "heat", 0.95, 8e3),
    ]:
        n.add(
            "Link", name, bus0=bus0, bus1=bus1, bus2="air", efficiency=efficiency,
            efficiency2=0.2 * (bus0 == "gas"), capital_cost=capital_cost,
            marginal_cost=rng.uniform(0.01, 0.012), **grows,
        )  # fmt: skip
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=2e6)
    return n


def windy_town(hours, seed=0):
    """One bus, on which wind may be built."""
    rng, n = np.random.default_rng(seed), pypsa.Network(snapshots=range(hours))
    n.add("Bus", "b")
    n.add("Load", "load", bus="b", p_set=rng.uniform(600, 1400, hours))
    n.add(
        "Generator", "wind", bus="b", p_nom_extendable=True, capital_cost=25.0 * hours,
        p_max_pu=rng.uniform(0.01, 0.7, hours),
    )  # fmt: skip
    return n
