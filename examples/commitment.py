"""N-1 secure unit commitment: a week of six buses, with its plot saved here."""

import numpy as np
import pandas as pd
import pypsa

import pypsa_timedec  # noqa: F401

n = pypsa.Network(snapshots=pd.date_range("2030-01-07", periods=168, freq="h"))
hour, buses = np.arange(168), list("abcdef")
n.add("Bus", buses)
n.add("Line", [*buses, "ad"], bus0=[*buses, "a"], bus1=[*buses[1:], "a", "d"], x=0.1, s_nom=260)
load = 170 - 50 * np.cos((hour - 3) / 24 * 2 * np.pi) + 15 * np.sin(hour / 168 * 2 * np.pi)
n.add("Load", buses, bus=buses, p_set=pd.DataFrame(dict.fromkeys(buses, load), n.snapshots))
wind = 0.4 + 0.3 * np.sin(hour / 17)
n.add("Generator", "wind", bus="a", carrier="wind", p_nom=400, p_max_pu=wind)
n.add("Generator", buses, suffix=" peaker", bus=buses, carrier="oil", p_nom=200, marginal_cost=120)
size = np.array([300, 300, 200, 200, 100, 100])
n.add(
    "Generator",
    ["coal 1", "coal 2", "gas 1", "gas 2", "gas 3", "gas 4"],
    bus=["a", "b", "d", "e", "c", "f"],
    carrier=["coal"] * 2 + ["gas"] * 4,
    p_nom=size,
    marginal_cost=[25, 28, 42, 45, 55, 58],
    committable=True,
    p_min_pu=0.4,
    min_up_time=[12, 12, 6, 6, 2, 2],
    min_down_time=[12, 12, 4, 4, 2, 2],
    start_up_cost=15 * size,
    stand_by_cost=3 * size,
)

status, condition = n.optimize_timedec(horizon="1D")

print(n.timedec)
print(f"{n.generators_t.start_up.sum().sum():.0f} starts")
print("Prices over all buses, by day, with the statuses fixed:")
prices = n.buses_t.marginal_price.stack()
print(prices.groupby(prices.index.get_level_values("snapshot").date).agg(["min", "mean", "max"]))
n.timedec.plot_commitment().figure.savefig("commitment.png", dpi=110)
