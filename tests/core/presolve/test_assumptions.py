"""Badly scaled data: unused options must change neither the optimum nor the certificate."""

import numpy as np
import pandas as pd
import pytest

from tests import reference
from tests.networks import meshed, one_bus, seeds, two_lines, with_features

OPTIMAL = ("ok", "optimal")


def windy(hours=24):
    """Free wind, a battery and one unit at 50, so that few prices set the scale."""
    time = np.arange(hours)
    n = one_bus(100 + 20 * np.sin(time / 4))
    n.remove("Generator", "cheap")
    n.generators.loc["dear", "p_nom"] = 150
    wind = pd.Series(0.5 + 0.45 * np.sin(time / 3), n.snapshots)
    n.add("Generator", "wind", bus="a", p_nom=200, p_max_pu=wind)
    n.add("StorageUnit", "battery", bus="a", p_nom=30, max_hours=4, efficiency_store=0.9)
    return n


def add_unused_options(n, rng):
    bus, count = n.buses.index[0], int(rng.integers(1, 8))
    price, size = 10 ** rng.uniform(4, 15, count), 10 ** rng.uniform(0, 15, count)
    n.add(
        "Generator", [f"never {k}" for k in range(count)], bus=bus, p_nom=size, marginal_cost=price
    )
    n.add(
        "Generator",
        "dump",
        bus=bus,
        p_nom=size[0],
        p_min_pu=-1,
        p_max_pu=0,
        marginal_cost=-price[0],
    )
    n.add("Bus", "island")
    n.add(
        "Generator",
        "stranded",
        bus="island",
        p_nom=size[-1],
        marginal_cost=10 ** rng.uniform(-9, 0),
    )
    n.add("Store", "sealed", bus="island", e_nom=2 * size[0], e_initial=size[0], e_min_pu=0.1)


@pytest.mark.parametrize("seed", seeds(8, quick=2))
def test_unused_options_change_nothing(seed, request):
    rng = np.random.default_rng(seed)
    n = windy() if seed % 2 else meshed(seed)
    if seed % 4 > 1:
        n.generators["marginal_cost_quadratic"] = 0.01 * (n.generators.marginal_cost > 1)
    if seed % 8 > 3:
        request.getfixturevalue("as_if_tightly_tied")
    plain = n.copy()
    assert plain.optimize_timedec(horizon=100) == OPTIMAL
    add_unused_options(n, rng)
    assert n.optimize_timedec(horizon=4) == OPTIMAL
    assert n.objective == pytest.approx(plain.objective, rel=1e-6)
    assert plain.objective * (1 - 2e-6) <= n.timedec.lower_bound <= plain.objective * (1 + 1e-7)
    assert (n.generators_t.p.filter(regex="never|dump") == 0).all().all()


def test_shedding_that_is_used_at_a_huge_price():
    n = one_bus([50, 150, 210, 50], ramp=100)
    n.add("Generator", "shed", bus="a", p_nom=1e12, marginal_cost=1e9)
    assert n.optimize_timedec(horizon=2) == OPTIMAL
    assert n.generators_t.p["dear"].tolist() == [0, 50, 100, 0]
    assert n.buses_t.marginal_price["a"].tolist() == pytest.approx([10, 50, 1e9, 10])


@pytest.mark.parametrize("size", [1e12, np.inf])
def test_a_huge_store_keeps_every_mwh(size):
    n = one_bus([50, 150.125, 50, 150])
    n.add("Store", "cavern", bus="a", e_nom=size, e_initial=5e11, marginal_cost=30, e_min_pu=0)
    # Charging earns 30, and costs 10: so the cheap unit always runs flat out.
    assert n.optimize_timedec(horizon=2) == OPTIMAL
    assert (n.stores_t.e["cavern"] - 5e11).tolist() == [50, -0.125, 49.875, -0.125]
    assert n.objective == pytest.approx(400 * 10 + 0.125 * 30)


def test_a_huge_limit_that_does_bind():
    n = one_bus([10, 10])
    n.generators.loc["cheap", "p_nom"] = 1e10
    n.add("Generator", "export", bus="a", p_nom=1e12, p_min_pu=-1, p_max_pu=0, marginal_cost=11)
    assert n.optimize_timedec(horizon=1) == OPTIMAL
    assert n.objective == pytest.approx(2 * (110 - 1e10), rel=1e-9)


@pytest.mark.parametrize(("short", "condition"), [(5e-4, "optimal"), (5e-3, "infeasible")])
@pytest.mark.parametrize("limit", ["capacity", "ramp", "outage"])
def test_infeasible_means_beyond_the_tolerance(limit, short, condition):
    if limit == "outage":
        n = two_lines()
        n.loads.p_set = 100 + short
    else:
        n = one_bus(
            [90, 90, 100 + short, 90] if limit == "capacity" else [40, 40, 60 + short, 50], 20
        )
    n.remove("Generator", "dear")
    assert n.optimize_timedec(horizon=2)[1] == condition
    if condition == "optimal":
        assert n.timedec.violation == pytest.approx(short, rel=1e-2)


@pytest.mark.parametrize("features", [["battery"], ["quadratic_costs"]])
@pytest.mark.quick(1)
def test_a_value_at_its_bound_is_written_exactly(features):
    n = meshed(power=1.37)
    with_features(n, features)
    expected = reference.solve(n)
    assert n.optimize_timedec(horizon=4, branch_outages=[]) == OPTIMAL
    p, flow = n.generators_t.p, n.lines_t.p0.abs()
    most = n.get_switchable_as_dense("Generator", "p_max_pu") * n.generators.p_nom
    for distance in (p, p - most, flow - n.lines.s_nom):
        assert (distance == 0).any().any()
        assert not ((distance != 0) & (distance.abs() < 1e-6)).any().any()
    reference.assert_same_optimum(n, expected)


def test_a_big_m_beside_negative_prices_and_an_unlimited_dump():
    """40 MW of coal serve the two windless hours, and 40 MW of wind the others."""
    n = one_bus([40, 40, 40, 40])
    n.remove("Generator", "cheap")
    wind = {"p_max_pu": pd.Series([1.0, 0, 0, 1], n.snapshots), "marginal_cost": -1}
    n.add("Generator", "wind", bus="a", p_nom_extendable=True, capital_cost=3, **wind)
    n.add("Generator", "dump", bus="a", p_nom=1e12, p_min_pu=-1, p_max_pu=0, marginal_cost=-1)
    n.add(
        "Generator", "coal", bus="a", p_nom_extendable=True, p_nom_max=1e11, capital_cost=10,
        marginal_cost=20, committable=True, p_min_pu=0.5, start_up_cost=300, up_time_before=0,
    )  # fmt: skip
    assert n.optimize_timedec() == OPTIMAL
    assert n.objective == pytest.approx(40 * (3 - 2) + 40 * (10 + 2 * 20) + 300)


def test_a_network_without_loads_takes_no_scale_from_an_unlimited_market():
    n = one_bus([0, 0])
    n.remove("Generator", n.generators.index)
    price = pd.Series([10.0, 30], n.snapshots)
    n.add("Generator", ["market", "other"], bus="a", p_nom=1e12, p_min_pu=-1, marginal_cost=0)
    n.generators_t.marginal_cost["market"] = n.generators_t.marginal_cost["other"] = price
    n.add("StorageUnit", "battery", bus="a", p_nom_extendable=True, p_nom_max=0.01, capital_cost=5)
    n.generators["p_min_pu"] = [-1, 0]
    assert n.optimize_timedec() == OPTIMAL
    assert n.objective == pytest.approx(0.01 * (5 - 20))
