"""Short cuts of models that others made, changed at random as studies change them."""

from functools import cache

import numpy as np
import pypsa
import pytest

from tests import reference
from tests.networks import SHARED, needs_shared, seeds

#: The most snapshots that a draw takes of each.
NETWORKS = {
    "eur-37": 40, "eur-5": 400, "usa-texas": 200, "earth-morocco": 200, "eur-france-80": 12,
}  # fmt: skip


@cache
def whole(name):
    return pypsa.Network(SHARED / f"{name}.nc")


def short_cut(name, rng):
    """The cut stands for the whole horizon, so that capital costs and caps keep their meaning."""
    everything = whole(name).snapshots
    count = int(NETWORKS[name] * rng.uniform(0.5, 1))
    start = rng.integers(len(everything) - count)
    n = whole(name).copy()
    n.set_snapshots(everything[start : start + count])
    n.snapshot_weightings[["objective", "generators"]] *= len(everything) / count
    return n


def co2_cap(n, rng):
    """From loose to nearly nothing, on all that burns a dear fuel."""
    burning = n.generators.query("15 < marginal_cost < 500").index
    n.add("Carrier", "burnt", co2_emissions=0.4)
    n.generators.loc[burning, "carrier"] = "burnt"
    load = n.get_switchable_as_dense("Load", "p_set").sum(axis=1)
    demand = load @ n.snapshot_weightings["generators"]
    n.add("GlobalConstraint", "cap", sense="<=", constant=demand * 10 ** rng.uniform(-3, -0.5))


def dear_shedding(n, rng):
    buses = n.loads["bus"].unique()
    cost, size = 10 ** rng.uniform(3, 6), 10 ** rng.uniform(5, 9)
    n.add("Generator", buses + " dear", bus=buses, p_nom=size, marginal_cost=cost)


def uneven_steps(n, rng):
    factors = rng.choice([0.25, 1.0, 2.0, 6.0], len(n.snapshots))
    n.snapshot_weightings = n.snapshot_weightings.mul(factors / factors.mean(), axis=0)


def subsidies(n, rng):
    limited = ~n.generators["p_nom_extendable"] | (n.generators["p_nom_max"] < 1e6)
    paid = limited & n.generators.index.isin(n.generators_t.p_max_pu.columns)
    n.generators.loc[paid, "marginal_cost"] -= rng.uniform(1, 40)


def other_capital_costs(n, rng):
    for table in (n.generators, n.links, n.stores, n.storage_units):
        table["capital_cost"] *= rng.lognormal(0, 0.5, len(table))


def study(seed):
    rng = np.random.default_rng(seed)
    n = short_cut(list(NETWORKS)[seed % len(NETWORKS)], rng)
    for change in (co2_cap, dear_shedding, uneven_steps, subsidies, other_capital_costs):
        if rng.random() < 0.5:
            change(n, rng)
    return n


@needs_shared
@pytest.mark.parametrize("seed", seeds(100, quick=0))
def test_no_study_stalls(as_if_tightly_tied, seed):
    n = study(seed)
    _, condition = n.optimize_timedec(branch_outages=[], workers=1)
    assert set(n.timedec.history["stage"]) == {"interior"} and not n.timedec.fallback
    if condition != "optimal":
        assert condition == study(seed).optimize(log_to_console=False)[1]
    elif seed % 11 == 0:
        assert n.objective == pytest.approx(reference.solve(study(seed)).objective, rel=2e-6)


@needs_shared
@pytest.mark.slow
def test_outages_of_a_grid_that_is_far_from_secure_join_in_time(caplog):
    """Rows that are found late are broken by far, and jam the steps."""
    n = whole("eur-254").copy()
    n.set_snapshots(n.snapshots[:96])
    assert n.optimize_timedec(overload_cost=1000) == ("ok", "optimal")
    assert set(n.timedec.history["stage"]) == {"interior"} and "stalled" not in caplog.text
    assert len(n.timedec.history) < 80


#: Whole years with several sectors, and the most snapshots that a cut takes of each.
YEARS = {
    "poland-sector": 1200, "spice-sector": 500, "central-asia-scenarios": 600,
    "china-sector": 48, "china-periods": 24,
}  # fmt: skip


def season(name, rng, folder):
    """Some snapshots of each period, at some resolution, with the weight of all."""
    n, step = whole(name).copy(), int(rng.choice([1, 1, 2, 3, 7]))
    periods = max(len(n.periods), 1)
    length, count = len(n.snapshots) // periods, int(YEARS[name] * rng.uniform(0.3, 1)) // periods
    chosen = rng.integers(length - step * count) + step * np.arange(count)
    n.set_snapshots(n.snapshots[(length * np.arange(periods)[:, None] + chosen).ravel()])
    n.snapshot_weightings *= length / count
    if n.has_periods:  # PyPSA cannot build such a cut until it has read it again.
        n.export_to_netcdf(folder / "cut.nc")
        return pypsa.Network(folder / "cut.nc")
    return n


@needs_shared
@pytest.mark.parametrize("seed", seeds(40, quick=0))
def test_no_season_of_a_sector_coupled_year_stalls(seed, tmp_path, caplog):
    name = list(YEARS)[seed % len(YEARS)]
    n = season(name, np.random.default_rng(seed), tmp_path)
    arguments = {"multi_investment_periods": n.has_periods}
    _, condition = n.optimize_timedec(branch_outages=[], **arguments)
    assert set(n.timedec.history["stage"]) <= {"interior"} and "stalled" not in caplog.text
    if condition != "optimal":
        assert condition == n.optimize(log_to_console=False, solver="ipm", **arguments)[1]
