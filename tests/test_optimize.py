"""Infeasible and unbounded networks, and bad input."""

import numpy as np
import pandas as pd
import pytest

from tests import reference
from tests.networks import meshed, needs_linopy, one_bus, two_lines

INFEASIBLE = ("warning", "infeasible")


def ramp_across_a_seam():
    n = one_bus([40, 40, 90, 90], ramp=20)
    n.remove("Generator", "dear")
    return n, {
        "constraint": "Generator-p-ramp_limit_up",
        "snapshot": 2,
        "name": "cheap",
        "amount": 30,
    }


def empty_reservoir():
    n = one_bus([210, 210, 210, 210])
    n.add("Store", "lake", bus="a", e_nom=100, e_initial=33)
    return n, {"constraint": "Store-energy_balance", "name": "lake", "amount": 7}


def co2_cap():
    n = one_bus([50, 50, 50, 50])
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.generators["carrier"] = "coal"
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=150)
    return n, {"constraint": "GlobalConstraint-co2", "amount": 50}


def too_little_capacity():
    return one_bus([50, 50, 50, 225]), {
        "constraint": "Bus-nodal_balance",
        "snapshot": 3,
        "name": "a",
        "amount": 25,
    }


def outage():
    n = two_lines()
    n.remove("Generator", "dear")
    n.lines.loc["one", "s_nom"] = 200
    n.loads_t.p_set["load"] = [50.0, 180, 50, 50]
    return n, {"snapshot": 1, "outage": "Line one", "name": "two", "amount": 80}


def impossible_set_point():
    n = one_bus([150, 150, 150, 150])
    n.generators_t.p_set["cheap"] = [np.nan, np.nan, 120, np.nan]
    return n, {"snapshot": 2, "name": "cheap", "amount": 20}


@pytest.mark.parametrize(
    "case",
    [
        ramp_across_a_seam,
        empty_reservoir,
        co2_cap,
        too_little_capacity,
        outage,
        impossible_set_point,
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"polish": False, "overlap": 0}], ids=["default", "app alone"]
)
@pytest.mark.quick(6)
def test_infeasible_networks_say_where(case, options, caplog):
    n, expected = case()
    before = reference.tables(n)
    assert n.optimize_timedec(horizon=2, **options) == INFEASIBLE
    found = n.timedec.infeasibilities
    assert found["amount"].sum() == pytest.approx(expected.pop("amount"))
    for column, value in expected.items():
        assert (found[column] == value).all()
    assert n.timedec.iterations < 100
    assert "add_load_shedding" in caplog.text and found["constraint"][0] in caplog.text
    reference.assert_same_tables(before, reference.tables(n))


def test_infeasible_with_quadratic_costs_and_redispatch():
    n, _ = outage()
    n.generators["marginal_cost_quadratic"] = 0.1
    n.add("Generator", "small", bus="b", p_nom=30, marginal_cost=99)
    assert n.optimize_timedec(horizon=2, redispatch_limit=0.5) == INFEASIBLE
    assert n.timedec.infeasibilities["amount"].tolist() == pytest.approx([50], abs=1e-3)


@pytest.mark.parametrize("polish", [True, False])
def test_unbounded_is_told_apart(polish):
    n = one_bus([10, 10, 10, 10], ramp=20)
    n.add(
        "Generator",
        ["source", "sink"],
        bus="a",
        p_nom=np.inf,
        p_min_pu=[0, -1],
        p_max_pu=[1, 0],
        marginal_cost=[1, 2],
    )
    assert n.optimize_timedec(horizon=2, polish=polish) == ("warning", "unbounded")
    assert n.generators_t.p.empty


def test_unlimited_capacity_held_back_only_by_a_line_is_bounded():
    n = two_lines()
    n.generators.loc["cheap", "p_nom"] = np.inf
    n.add("Generator", "sink", bus="b", p_nom=np.inf, p_min_pu=-1, p_max_pu=0, marginal_cost=20)
    assert n.optimize_timedec(horizon=2, branch_outages=[]) == ("ok", "optimal")
    assert n.objective == pytest.approx(4 * (200 * 10 - 20 * 20))


@pytest.fixture
def no_work(monkeypatch):
    def fail(*args, **kwargs):
        pytest.fail("The model was built.")

    monkeypatch.setattr("pypsa_timedec.network.model.build_model", fail)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"branch_outages": ["onw"]}, ValueError, r"'onw'.*nearest names are \['one'"),
        ({"branch_outages": [("Link", "x")]}, ValueError, "link_outages"),
        ({"branch_outages": [("one", "two")]}, ValueError, r"\('one', 'two'\).*fail together"),
        ({"branch_outages": [["one", "two"]]}, ValueError, "fail together.*flat list"),
        ({"branch_outages": [[("Line", "one"), ("Line", "two")]]}, ValueError, "fail together"),
        ({"generator_outages": [{"cheap", "dear"}]}, ValueError, "fail together"),
        ({"monitored_branches": [["one", "two"]]}, ValueError, "monitored_branches.*flat list"),
        ({"branch_outages": 3}, TypeError, "branch_outages"),
        ({"generator_outages": ["cheep"]}, ValueError, "'cheap'"),
        ({"monitored_branches": ["three"]}, ValueError, "monitored_branches"),
        ({"horizn": 3}, TypeError, "Did you mean `horizon`"),
        ({"horizon": 0}, ValueError, "horizon"),
        ({"horizon": 2.5}, ValueError, "horizon"),
        ({"horizon": "1D"}, ValueError, "not times"),
        ({"horizon": "soon"}, ValueError, "duration such as"),
        ({"overlap": -1}, ValueError, "overlap"),
        ({"method": "admm"}, ValueError, "a-app"),
        ({"init": "warm"}, ValueError, "independent"),
        ({"workers": 0}, ValueError, "workers"),
        ({"client": "tcp://somewhere"}, TypeError, "Client"),
        ({"redispatch_limit": -0.1}, ValueError, "redispatch_limit"),
        ({"redispatch_limit": pd.Series({"cheap": np.nan})}, ValueError, "NaN"),
        ({"emergency_rating": np.nan}, ValueError, "emergency_rating"),
        ({"emergency_rating": "s_nim"}, ValueError, "'s_nom'"),
        ({"rho": 0}, ValueError, "rho"),
        ({"time_limit": np.nan}, ValueError, "time_limit"),
        ({"gap_tolerance": -1}, ValueError, "gap_tolerance"),
        ({"snapshots": [9]}, ValueError, "not in `n.snapshots`"),
        ({"snapshots": []}, ValueError, "empty"),
        ({"snapshots": [1, 1]}, ValueError, "more than once"),
        ({"solver_name": "abacus"}, ValueError, "solver_name"),
        ({"solver_options": {"speed": 11}}, ValueError, "speed"),
        ({"callback": "print"}, TypeError, "callback"),
        (
            {"horizon": 2, "stretch": 2, "extra_functionality": print},
            NotImplementedError,
            "span stretches",
        ),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_bad_arguments_fail_before_any_work(arguments, error, message, no_work):
    n = two_lines()
    before = reference.tables(n)
    with pytest.raises(error, match=message):
        n.optimize_timedec(**arguments)
    reference.assert_same_tables(before, reference.tables(n))


@pytest.mark.parametrize(
    ("component", "name", "attribute", "value", "error", "message"),
    [
        ("Generator", "gas", "marginal_cost", np.nan, ValueError, "marginal_cost.*NaN.*'gas'"),
        ("Generator", "gas", "marginal_cost_quadratic", -1.0, ValueError, "'gas'.*concave"),
        ("Line", "l2", "x", np.nan, ValueError, "reactance.*'l2'"),
        ("Load", "b2", "p_set", np.nan, ValueError, "p_set.*NaN.*'b2'"),
    ],
)
def test_unsupported_networks_are_refused_by_name(
    component, name, attribute, value, error, message, no_work
):
    n = meshed()
    c = n.components[component]
    if name in c.dynamic.get(attribute, ()):
        c.dynamic[attribute].loc[n.snapshots[3], name] = value
    else:
        c.static.loc[name, attribute] = value
    with pytest.raises(error, match=message):
        n.optimize_timedec()


def test_what_is_not_a_convex_mixed_integer_program_is_refused():
    def semi_continuous(n, snapshots):
        n.model.add_variables(1, 2, semi_continuous=True, name="switch")

    def indicator(n, snapshots):
        on = n.model.add_variables(binary=True, name="on")
        n.model.add_indicator_constraints(on, 1, n.model["Generator-p"].sum() <= 5, name="switch")

    def concave(n, snapshots):
        p = n.model["Generator-p"]
        n.model.objective = (-p * p).sum() + n.model.objective.expression

    with pytest.raises(ValueError, match="not convex"):
        two_lines().optimize_timedec(extra_functionality=concave)
    needs_linopy("0.8", "the others")
    for addition in (semi_continuous, indicator):
        with pytest.raises(NotImplementedError, match="switch"):
            two_lines().optimize_timedec(extra_functionality=addition)
