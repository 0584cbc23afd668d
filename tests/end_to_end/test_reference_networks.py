"""Real networks against their known optima."""

import pypsa
import pytest

from pypsa_timedec import examples
from tests import reference
from tests.networks import known_optimum, needs_pypsa, needs_shared, shared, slow

OPTIMAL = ("ok", "optimal")
BY_OTHERS = [
    "eur-37", "eur-5", "eur-france-80", "eur-254", "earth-morocco", "earth-morocco-sector",
    "usa-texas", "poland-sector", "spice-sector", "central-asia-scenarios", "china-sector",
    "oeb-battery", "pomato-de-week", "scigrid-de-day", "korea-commit", "heat-commit-extend",
]  # fmt: skip


@needs_shared
@pytest.mark.parametrize(
    ("name", "hours", "horizon"),
    [
        ("ieee118-week", 168, None),
        slow("ieee118-week", 168, 5),
        ("ieee118-week-tight", 168, None),
        slow("ieee118-week-tight", 168, 7),
        slow("rts-gmlc-year", 720, None),
        slow("rts-gmlc-year", 720, "1D"),
        slow("scigrid-de-day", 24, None),
        ("scigrid-de-day", 24, 7),
        ("goc500-week", 24, None),
    ],
)
@pytest.mark.quick(1)
def test_known_optimum_with_all_outages(name, hours, horizon):
    n = shared(name, hours)
    assert n.optimize_timedec(horizon=horizon) == OPTIMAL
    assert n.objective == pytest.approx(known_optimum(name, hours, "all"), rel=1e-6)
    reference.assert_feasible_and_secure(n)


@needs_shared
@pytest.mark.slow
def test_emergency_rating():
    n = shared("rts-gmlc-year", 168)
    assert n.optimize_timedec(emergency_rating=1.2) == OPTIMAL
    assert n.objective == pytest.approx(
        known_optimum("rts-gmlc-year", 168, "all", "emergency_rating=1.2"), rel=1e-6
    )


@needs_shared
@pytest.mark.slow
def test_redispatch_among_twin_generators():
    n = shared("rts-gmlc-year", 168)
    n.set_snapshots(n.snapshots[128:132])
    outages = ["C6", "C7", "CB-1", "CA-1", "C29", "A27"]
    expected = reference.solve(
        n,
        extra_functionality=reference.post_outage_angles(
            [("Line", name) for name in outages], 0.02
        ),
    )
    assert n.optimize_timedec(horizon=2, branch_outages=outages, redispatch_limit=0.02) == OPTIMAL
    assert len(n.timedec.binding_contingencies) and n.objective == pytest.approx(
        expected.objective, rel=1e-6
    )


@needs_shared
@pytest.mark.parametrize(
    ("name", "hours", "horizon"), [("ieee118-week-tight", 48, 7), ("rts-gmlc-year", 72, 24)]
)
@pytest.mark.parametrize(("method", "init"), [("app", "independent"), ("a-app", "flat")])
@pytest.mark.slow
def test_app_alone(name, hours, horizon, method, init):
    n = shared(name, hours)
    n.optimize_timedec(horizon=hours)
    optimum = n.objective
    result = n.optimize_timedec(
        horizon=horizon,
        method=method,
        init=init,
        polish=False,
        gap_tolerance=1e-5,
        feasibility_tolerance=0.01,
    )
    assert result == OPTIMAL and n.timedec.iterations > 3
    assert n.objective == pytest.approx(optimum, rel=1e-5)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", BY_OTHERS)
def test_an_existing_model_of_a_short_cut_has_the_optimum_of_highs(name, tmp_path):
    """`.ci/oldest` runs this too, as each version of PyPSA writes other oddities into its model."""
    if name == "central-asia-scenarios":
        needs_pypsa("1.4", "ramp limits that work with scenarios")
    shared(name, 6).export_to_netcdf(tmp_path / "cut.nc")
    n, expected = (pypsa.Network(tmp_path / "cut.nc") for _ in range(2))
    for network in (n, expected):
        network.optimize.create_model()
    outcome = expected.optimize.solve_model(log_to_console=False)
    assert n.optimize.solve_model(solver_name="timedec") == outcome
    assert outcome != OPTIMAL or n.objective == pytest.approx(
        expected.objective, rel=2 * n.timedec.gap_tolerance
    )


@pytest.mark.slow
def test_the_example_network():
    n = examples.ieee118(hours=6, copies=2)
    assert (len(n.buses), len(n.lines)) == (236, 2 * 186 + 4)
    n = examples.ieee118(hours=12)
    outages = ["L8", "L33", "L51", "L96"]
    expected = reference.solve_secure(n, branch_outages=outages)
    assert n.optimize_timedec(horizon=4, branch_outages=outages) == OPTIMAL
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    assert n.optimize_timedec(horizon=4) == OPTIMAL
    reference.assert_feasible_and_secure(n)


@needs_shared
@pytest.mark.slow
def test_many_stores_with_free_power():
    n = shared("rts-gmlc-surplus", 744)
    assert n.optimize_timedec(branch_outages=[]) == OPTIMAL
    assert n.objective == pytest.approx(known_optimum("rts-gmlc-surplus", 744, "none"), rel=1e-6)
    assert not n.timedec.fallback
