"""Every dispatch is verified, and a shortcut's failure is never reported as the model's status."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pypsa_timedec.core import driver
from pypsa_timedec.core.app.polish import Polish
from pypsa_timedec.core.contract import Result
from pypsa_timedec.core.failures import SolverError
from pypsa_timedec.core.mip.commitment import Commitment
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.network.verification import Verifier
from tests import reference
from tests.networks import needs_pypsa, one_bus, slow, two_lines, windy_town

OPTIMAL, ERROR = ("ok", "optimal"), ("warning", "internal_solver_error")


def switched(load=(50, 20, 60, 90)):
    """The cheap unit cannot make 20 MW, and pays for its second start: 3100 in all."""
    n = one_bus(load)
    n.generators.loc["cheap", ["committable", "p_min_pu", "start_up_cost"]] = True, 0.4, 100
    return n


def capped():
    """The cheap unit may make 150 of the 200 MWh: 4000 in all."""
    n = one_bus([50, 50, 50, 50])
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.generators.loc["cheap", "carrier"] = "coal"
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=150)
    return n


@pytest.mark.parametrize(
    ("changes", "amount", "name"),
    [
        ({}, 0, None),
        ({"Generator-p": [[50, 0], [0, 18], [60, 0], [90, 0]]}, 2, "Bus-nodal_balance"),
        ({"Generator-start_up": [0, 0, 0, 0]}, 1, "Generator-com-transition-start-up"),
        ({"Generator-start_up": [0, 0, 1, -2]}, 2, "Generator-"),
        ({"Generator-status": [1, 0.25, 1, 1]}, 0.25, "the integrality of Generator-status"),
        ({"Generator-status": [1e-7, 0, 1, 1]}, 50, "Generator-com-p-upper"),
        ({"Generator-status": [1, np.nan, 1, 1]}, np.inf, "finite values"),
    ],
)
def test_the_verification_measures_in_the_users_units(changes, amount, name):
    model = switched().optimize.create_model()
    right = {
        "Generator-p": [[50, 0], [0, 20], [60, 0], [90, 0]],
        "Generator-status": [1, 0, 1, 1],
        "Generator-start_up": [0, 0, 1, 0],
        "Generator-shut_down": [0, 1, 0, 0],
    }
    values = np.zeros(model.shape[1])
    for variable, table in (right | changes).items():
        values[model[variable].labels.transpose("snapshot", ...).values.ravel()] = np.ravel(table)
    verification = Verifier(model).verify(values)
    assert verification.worst.amount == pytest.approx(amount)
    if changes:
        assert name in verification.worst.name
    else:
        assert verification.cost == 3100
        with pytest.raises(SolverError, match="costs 3100"):
            verification.confirm(3000, 1e-3)


def test_a_trace_of_a_relaxed_status_counts_as_the_power_that_it_switches(as_if_tightly_tied):
    needs_pypsa("1.3", "relaxed statuses of extendable units")
    # The unit must stay off in the first hour, where a status of 1e-9 would give 1 MW.
    n = one_bus([50, 50, 50])
    n.add(
        "Generator", "new", bus="a", committable=True, p_nom_extendable=True, p_nom_max=1e9,
        capital_cost=1, min_down_time=2, up_time_before=0, down_time_before=1,
    )  # fmt: skip
    assert n.optimize_timedec(linearized_unit_commitment=True) == OPTIMAL
    assert n.objective == pytest.approx(10 * 50 + 50)
    values = np.zeros(n.model.shape[1])
    for variable in n.model.variables.data.values():
        values[variable.labels.values] = variable.solution.values
    for name in ("status", "start_up"):
        values[n.model[f"Generator-{name}"].labels.values[0]] = 1e-9
    amount, constraint = Verifier(n.model).verify(values).worst
    assert amount == pytest.approx(1e-2) and "down-time" in constraint.replace("_", "-")


def without_inequalities(problem):
    program = problem.program
    loose = program.row_lower < program.row_upper
    program.row_lower[loose], program.row_upper[loose] = -np.inf, np.inf
    return problem


def ramping():
    return one_bus([40, 40, 90, 70], ramp=20)


@pytest.mark.parametrize("stretch", [False, 2])
@pytest.mark.parametrize(
    ("make", "fault", "named"),
    [
        (ramping, without_inequalities, "Generator-p-ramp_limit_up by 30"),
        (capped, without_inequalities, "GlobalConstraint-co2 by 50"),
        (two_lines, lambda problem: replace(problem, security=()), "an outage's limit by 80"),
        (switched, lambda problem: replace(problem, integer=problem.integer & False), "Generator-"),
        (ramping, lambda problem: replace(problem, constant=-1.0), "costs 3600"),
    ],
    ids=["ramp", "cap", "outage", "integers", "cost"],
)
@pytest.mark.quick(3)
def test_what_the_solve_overlooks_is_never_written(
    make, fault, named, stretch, monkeypatch, caplog
):
    def faulty(unscaled, of=Scaled.of):
        scaled = of(unscaled)
        return replace(scaled, problem=fault(scaled.problem))

    monkeypatch.setattr(Scaled, "of", faulty)
    n = make()
    before = reference.tables(n)
    assert n.optimize_timedec(horizon=2, stretch=stretch) == ERROR
    assert named in caplog.text
    reference.assert_same_tables(before, reference.tables(n))


def cheats(result):
    result.point.x[0] += 1
    return result


def overstates_the_bound(result):
    found = result.certificate
    return replace(result, certificate=replace(found, lower_bound=1.001 * found.cost, error=0.0))


@pytest.mark.parametrize(
    "fault",
    [
        *(lambda _, s=s: Result(s) for s in ("infeasible", "unbounded", "error", "suboptimal")),
        cheats,
        overstates_the_bound,
    ],
    ids=["infeasible", "unbounded", "error", "gives up", "cheats", "bound"],
)
@pytest.mark.parametrize(
    ("kind", "make", "cost"), [(Polish, ramping, 3600), (Commitment, switched, 3100)]
)
def test_a_method_that_fails_is_followed_by_a_safer_one(kind, make, cost, fault, monkeypatch):
    def once(*arguments, solve=kind.__call__):
        monkeypatch.setattr(kind, "__call__", solve)
        return fault(solve(*arguments))

    monkeypatch.setattr(kind, "__call__", once)
    n = make()
    assert n.optimize_timedec(horizon=2) == OPTIMAL
    assert n.objective == pytest.approx(cost) and n.timedec.lower_bound <= cost * (1 + 1e-9)
    assert "undecomposed" in n.timedec.approach


def test_a_diagnosis_that_fails_at_first_still_ends_infeasible(monkeypatch):
    def fail_once(*_, diagnose=driver.diagnose, **__):
        monkeypatch.setattr(driver, "diagnose", diagnose)
        raise SolverError("numerical trouble")

    monkeypatch.setattr(driver, "diagnose", fail_once)
    n = one_bus([50, 900, 50, 50])
    assert n.optimize_timedec(horizon=2) == ("warning", "infeasible")
    assert n.timedec.infeasibilities["snapshot"].tolist() == [n.snapshots[1]]


@pytest.mark.parametrize("is_interior", [True, slow(False)])
def test_a_feasible_iterate_does_not_hide_that_a_model_is_unbounded(is_interior, request):
    if is_interior:
        request.getfixturevalue("as_if_tightly_tied")
    n = windy_town(60)
    bus, price = n.buses.index[0], np.random.default_rng(0).uniform(-5, 70, 60).round()
    n.add("Generator", "market", bus=bus, p_nom=np.inf, marginal_cost=np.append(price[1:], -3))
    n.add("Generator", "vent", bus=bus, p_nom_extendable=True, p_min_pu=-1, p_max_pu=0)
    assert n.optimize(solver_name="timedec") == ("warning", "unbounded")
    assert n.generators_t.p.empty


def test_the_last_resort_takes_pypsas_own_rows(monkeypatch):
    def forbid_all_units(problem, units):
        return problem.fixed(problem.integer, -np.ones(len(problem.integer))), slice(None)

    monkeypatch.setattr("pypsa_timedec.core.mip.schedules.tightened", forbid_all_units)
    n = switched()
    assert n.optimize_timedec() == OPTIMAL and n.objective == pytest.approx(3100)


@pytest.mark.parametrize("trace", [1e-15, 1e-9, 1e-7])
def test_the_prices_of_limits_that_meet_are_netted(trace, as_if_tightly_tied):
    n = one_bus([50, 150, 50, 150])
    sun = pd.Series([1, trace, 0.5, trace], n.snapshots)
    n.add("Generator", "solar", bus="a", p_nom_extendable=True, capital_cost=8, p_max_pu=sun)
    assert n.optimize_timedec(horizon=2, assign_all_duals=True) == OPTIMAL
    at_dusk = [1, 3]
    assert n.generators_t.mu_upper["solar"][at_dusk].tolist() == pytest.approx([-50, -50], abs=1e-3)
    assert n.generators_t.mu_lower["solar"][at_dusk].tolist() == pytest.approx([0, 0], abs=1e-3)


def test_limits_that_meet_keep_the_prices_that_pay_for_a_capacity():
    def must_run(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="new") >= 20, name="must run")

    n = one_bus([50])
    n.add("Generator", "new", bus="a", p_nom_extendable=True, capital_cost=7, marginal_cost=30)
    assert n.optimize_timedec(extra_functionality=must_run, assign_all_duals=True) == OPTIMAL
    assert n.generators_t.mu_upper["new"].item() == pytest.approx(-7)
    assert n.model.constraints["must run"].dual.item() == pytest.approx(27)
