"""Example networks. Run `python -m pypsa_timedec` to solve one."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd
import pypsa
from scipy.interpolate import PchipInterpolator

from pypsa_timedec.core.security import Topology

SHEDDING_COST = 3000.0
#: Share of the peak load by hour of the day, and by day of the week from Monday.
DAY = [0.66, 0.62, 0.60, 0.59, 0.60, 0.65, 0.76, 0.87, 0.93, 0.95, 0.96, 0.96,
       0.95, 0.94, 0.93, 0.93, 0.96, 1.00, 1.00, 0.97, 0.93, 0.87, 0.80, 0.73]  # fmt: skip
WEEK = [0.97, 1.00, 0.99, 0.98, 0.95, 0.84, 0.80]
#: The buses at which neighbouring copies of the grid are tied.
TIES = [8, 38, 65, 81]
#: The buses with a solar park and a storage plant.
PARKS = ["12", "32", "92"]
#: The solar output at noon, per unit, by day of the week from Monday.
SUN = [0.95, 0.90, 0.80, 0.85, 1.00, 0.90, 0.80]


def ieee118(hours: int = 168, ramp_limit: float = 0.3, copies: int = 1) -> pypsa.Network:
    """Build the IEEE 118-bus system with hourly load, from PYPOWER's `case118`.

    The case gives the grid, the peak loads, and the generators with their quadratic
    costs. It has no ramps, time series or usable ratings, so these are set here:

    - Load is the case's, times a made-up daily and weekly shape that peaks at 1.
    - A branch is rated at 1.6 times its flow in the case's own dispatch, and at
      least 120 MW, rounded up to 10 MW.
    - Every load can be shed at 3000 per MWh.

    Parameters
    ----------
    hours : int, default 168
        The number of snapshots, from a Monday's midnight.
    ramp_limit : float, default 0.3
        Each generator's ramp limit, up and down, per unit of `p_nom` and hour.
    copies : int, default 1
        The number of copies in a chain, each tied to the next by four 300 MW lines.
        With more than one, names start with the copy's number, as in "2:L17".

    """
    from pypower import idx_brch, idx_bus, idx_cost, idx_gen
    from pypower.case118 import case118

    case = case118()
    n = pypsa.Network(name="IEEE 118-bus")
    n.set_snapshots(pd.date_range("2030-01-07", periods=hours, freq="h"))
    n.add("Carrier", ["AC", "base", "peak", "shed"])
    prefixes = [""] if copies == 1 else [f"{k}:" for k in range(copies)]

    def named(names: object) -> list[str]:
        return [f"{prefix}{name}" for prefix in prefixes for name in np.asarray(names)]

    def tiled(values: np.ndarray) -> np.ndarray:
        return np.tile(values, copies)

    bus, branch, gen, cost = case["bus"], case["branch"], case["gen"], case["gencost"]
    numbers, at = bus[:, idx_bus.BUS_I].astype(int), gen[:, idx_gen.GEN_BUS].astype(int)
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int).T
    taps = np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP])
    x = branch[:, idx_brch.BR_X] * taps / case["baseMVA"]
    peak = bus[:, idx_bus.PD]
    injection = (
        np.bincount(at - 1, gen[:, idx_gen.PG] * peak.sum() / gen[:, idx_gen.PG].sum(), len(bus))
        - peak
    )
    flows = Topology(len(bus), ends[0] - 1, ends[1] - 1, 1 / x).flows(injection[None])[0]

    n.add("Bus", named(numbers), carrier="AC")
    n.add(
        "Line",
        named([f"L{k + 1}" for k in range(len(branch))]),
        bus0=named(ends[0]),
        bus1=named(ends[1]),
        x=tiled(x),
        r=tiled(np.maximum(branch[:, idx_brch.BR_R], 1e-5) / case["baseMVA"]),
        s_nom=tiled(np.ceil(np.maximum(1.6 * np.abs(flows), 120) / 10) * 10),
        carrier="AC",
    )
    for one, other in pairwise(prefixes):
        n.add(
            "Line",
            [f"{one}tie {number}" for number in TIES],
            bus0=[f"{one}{number}" for number in TIES],
            bus1=[f"{other}{number}" for number in TIES],
            x=5e-4, r=5e-5, s_nom=300.0, carrier="AC",
        )  # fmt: skip
    linear = cost[:, idx_cost.COST + 1]
    n.add(
        "Generator",
        named([f"G{number}" for number in at]),
        bus=named(at),
        p_nom=tiled(gen[:, idx_gen.PMAX]),
        marginal_cost=tiled(linear),
        marginal_cost_quadratic=tiled(cost[:, idx_cost.COST]),
        ramp_limit_up=ramp_limit,
        ramp_limit_down=ramp_limit,
        carrier=tiled(np.where(linear > linear.min(), "peak", "base")),
    )
    hour, loaded = np.arange(hours), numbers[peak > 0]
    shape = np.array(DAY)[hour % 24] * np.array(WEEK)[hour // 24 % 7]
    names = named(loaded)
    load = pd.DataFrame(np.outer(shape, tiled(peak[peak > 0])), n.snapshots, names)
    n.add("Load", names, bus=names, p_set=load)
    shed = named([f"shed {number}" for number in loaded])
    n.add(
        "Generator",
        shed,
        bus=names,
        p_nom=tiled(peak[peak > 0]),
        marginal_cost=SHEDDING_COST,
        carrier="shed",
    )
    return n


def ieee118_solar(hours: int = 168, ramp_limit: float = 0.3) -> pypsa.Network:
    """Build `ieee118` with solar parks and storage, which carries energy from day to day.

    All that is added or changed is made up:

    - Load passes smoothly from one day's level to the next.
    - Three solar parks have 1500 MW each, more than the grid can take at noon.
    - Beside each, a storage plant of 1500 MWh charges at up to 375 MW and discharges at up
      to 150 MW. It loses 5 % each way, and ends as full as it began.

    Parameters
    ----------
    hours : int, default 168
        The number of snapshots, from a Monday's midnight.
    ramp_limit : float, default 0.3
        Each thermal unit's ramp limit, up and down, per unit of `p_nom` and hour.

    """
    n, hour = ieee118(hours, ramp_limit), np.arange(hours)
    days = np.arange(-1, hours // 24 + 2)
    smooth = PchipInterpolator(24 * days + 12, np.take(WEEK, days, mode="wrap"))(hour)
    stepped = np.take(WEEK, hour // 24, mode="wrap")
    n.loads_t.p_set = n.loads_t.p_set.mul(smooth / stepped, axis=0)

    daylight = np.sin((hour % 24 - 5) / 14 * np.pi).clip(0).round(12) ** 2
    sun = daylight * np.take(SUN, hour // 24, mode="wrap")
    n.add("Carrier", ["solar", "storage"])
    n.add(
        "Generator",
        [f"solar {bus}" for bus in PARKS],
        bus=PARKS,
        p_nom=1500.0,
        p_max_pu=np.outer(sun, np.ones(len(PARKS))),
        carrier="solar",
    )
    n.add(
        "StorageUnit",
        [f"storage {bus}" for bus in PARKS],
        bus=PARKS,
        p_nom=150.0,
        p_min_pu=-2.5,
        max_hours=10.0,
        efficiency_store=0.95,
        efficiency_dispatch=0.95,
        cyclic_state_of_charge=True,
        carrier="storage",
    )
    return n
