"""Preventive and corrective N-1, through both entry points."""

import logging
from functools import partial

import numpy as np
import pandas as pd
import pytest

from pypsa_timedec import add_contingency_constraints, audit_contingencies
from tests import reference
from tests.networks import meshed, seeds, two_lines, with_features

OPTIMAL = ("ok", "optimal")


def written_out(n, solve_arguments=None, **security):
    extra = partial(add_contingency_constraints, **security)
    return reference.solve(n, extra_functionality=extra, **(solve_arguments or {}))


@pytest.mark.parametrize(
    ("security", "cheap"),
    [
        ({}, 100),
        ({"branch_outages": []}, 180),
        ({"emergency_rating": 1.3}, 130),
        ({"emergency_rating": pd.Series({"one": 1.5, "two": 1.2})}, 120),
        ({"emergency_rating": "short_term", "branch_outages": ["two"]}, 145),
        ({"emergency_rating": "short_term", "monitored_branches": pd.Index(["one"])}, 145),
        ({"redispatch_limit": 0.25}, 150),
        ({"redispatch_limit": pd.Series({"cheap": 0.25, "dear": 0.1})}, 120),
        ({"redispatch_limit": pd.Series({"cheap": 0.25})}, 100),
        ({"branch_outages": [], "generator_outages": ["cheap"], "redispatch_limit": 0.35}, 70),
    ],
    ids=str,
)
@pytest.mark.quick(4)
def test_two_lines_by_hand(security, cheap):
    n = two_lines()
    n.lines["short_term"] = [145, np.nan]
    cost = 4 * (10 * cheap + 50 * (180 - cheap))
    assert written_out(n, **security).objective == pytest.approx(cost)
    assert n.optimize_timedec(horizon=2, **security) == OPTIMAL
    assert n.generators_t.p["cheap"].tolist() == pytest.approx([cheap] * 4)
    assert n.objective == pytest.approx(cost)


def test_report_and_model_hold_the_binding_rows():
    n = two_lines(2)
    n.lines.loc["one", "s_nom"] = 500
    n.lines_t.s_max_pu["two"] = [1.0, 0.5]
    n.optimize_timedec(horizon=1, emergency_rating=1.2)
    assert n.generators_t.p["cheap"].tolist() == pytest.approx([120, 60])
    binding = n.timedec.binding_contingencies
    assert binding[["snapshot", "outage", "branch"]].values.tolist() == [
        [0, "one", "two"],
        [1, "one", "two"],
    ]
    assert binding["mu"].tolist() == pytest.approx([-40, -40])
    rows = n.model.constraints["Contingency-flow"]
    assert rows.dual.sel(contingency=binding.index).values == pytest.approx([-40, -40])
    assert rows.rhs.sel(contingency=binding.index).values == pytest.approx([120, 60])


def test_corrective_moves_by_hand():
    n = two_lines(1)
    n.optimize_timedec(branch_outages=["one"], redispatch_limit=0.25)
    assert n.timedec.corrective_moves.set_index("generator")["change"].to_dict() == pytest.approx(
        {"cheap": -50, "dear": 50}
    )


@pytest.mark.parametrize("redispatch_limit", [0.0, 0.05])
@pytest.mark.quick(1)
@pytest.mark.slow
def test_losing_one_circuit_equals_splitting_the_line(redispatch_limit, caplog):
    n = meshed(hours=6)
    n.add("Bus", "leaf")
    n.add("Generator", "leaf", bus="leaf", p_nom=80, marginal_cost=1)
    n.add("Line", "spur", bus0="leaf", bus1="b3", x=1e-3, s_nom=60)
    split = n.copy()
    for name, circuits in [("l5", 3), ("spur", 2)]:
        line = n.lines.loc[name]
        n.lines.loc[name, "num_parallel"] = circuits
        split.remove("Line", name)
        split.add(
            "Line",
            [f"{name}.{k}" for k in range(circuits)],
            bus0=line.bus0,
            bus1=line.bus1,
            x=line.x * circuits,
            s_nom=line.s_nom / circuits,
        )
    extra = reference.post_outage_angles(reference.survivable(split), redispatch_limit)
    expected = reference.solve(split, extra_functionality=extra).objective
    security = {"single_circuit": True, "redispatch_limit": redispatch_limit}
    assert written_out(n, **security).objective == pytest.approx(expected, rel=1e-6)
    assert n.optimize_timedec(horizon=3, **security) == OPTIMAL
    assert n.objective == pytest.approx(expected, rel=1e-6)
    assert n.timedec.skipped_outages.empty

    with caplog.at_level(logging.INFO, "pypsa_timedec"):
        n.optimize_timedec(horizon=3)
    assert n.timedec.skipped_outages.tolist() == [("Line", "spur")]
    assert sum("single_circuit" in message for message in caplog.messages) == 1
    assert sum("split the grid" in message for message in caplog.messages) == 1


@pytest.mark.parametrize(
    "name", ["phase_shifters", "second_area", "odd_branches", "losses", "hydrogen"]
)
@pytest.mark.quick(1)
def test_matches_pypsas_security_constrained_solve(name):
    n = meshed(hours=6)
    arguments = with_features(n, [name])
    expected = reference.solve_secure(n, **arguments)
    assert written_out(n, arguments).objective == pytest.approx(expected.objective, rel=1e-6)
    assert n.optimize_timedec(horizon=2, **arguments) == OPTIMAL
    reference.assert_same_optimum(n, expected)
    reference.assert_duals_optimal(n)
    assert audit_contingencies(n)["loading"].max() == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_written_out_with_extendable_lines_and_some_snapshots():
    n = meshed(hours=4)
    n.lines[["s_nom_extendable", "capital_cost"]] = True, 30.0
    assert written_out(n).objective == pytest.approx(reference.solve_secure(n).objective, rel=1e-6)

    n = two_lines(2)
    n.optimize.create_model()
    add_contingency_constraints(n, n.snapshots[1:])
    n.optimize.solve_model(log_to_console=False)
    assert n.generators_t.p["cheap"].tolist() == pytest.approx([180, 100])


@pytest.mark.parametrize("seed", seeds(3, quick=2))
@pytest.mark.quick(1)
def test_corrective_matches_post_outage_angles(as_if_large, seed):
    rng = np.random.default_rng(seed)
    n = meshed(seed, hours=6)
    # PyPSA's solvers stall on quadratic costs together with the odd seeds' uneven limits.
    names = ["battery", "odd_branches", "weightings" if seed % 2 else "quadratic_costs"]
    with_features(n, ["second_area", *rng.choice(names, 2, replace=False)], seed)
    n.add("Generator", "twin", **n.generators.loc["gas", ["bus", "p_nom", "marginal_cost"]])
    limit = (
        pd.Series(rng.uniform(0, 0.25, len(n.generators)), n.generators.index).iloc[:-1]
        if seed % 2
        else 0.1
    )
    lines = [
        tuple(outage)
        for outage in rng.choice(reference.survivable(n).tolist(), 3, replace=False).tolist()
    ]
    extra = reference.post_outage_angles(
        [*lines, ("Generator", "coal"), ("Link", "hvdc")], limit, 1.1
    )
    security = {
        "branch_outages": lines,
        "generator_outages": ["coal"],
        "link_outages": ["hvdc"],
        "redispatch_limit": limit,
        "emergency_rating": 1.1,
    }
    expected = reference.solve(n, extra_functionality=extra).objective
    assert written_out(n, **security).objective == pytest.approx(expected, rel=1e-6)
    assert n.optimize_timedec(horizon=int(rng.integers(1, 4)), **security) == OPTIMAL
    assert n.objective == pytest.approx(expected, rel=1e-6)
    reference.assert_duals_optimal(n)


@pytest.mark.parametrize("name", ["commitment", "multiport_link", "phase_shifters", "losses"])
@pytest.mark.slow
def test_corrective_entry_points_agree(name):
    n = meshed(hours=6)
    arguments = with_features(n, [name])
    n.optimize.add_load_shedding(buses=n.buses.index[:2], marginal_cost=0.5, p_nom=1e5)
    security = {"redispatch_limit": 0.04, "link_outages": n.links.index}
    expected = written_out(n, arguments, **security).objective
    assert n.optimize_timedec(horizon=2, **security, **arguments) == OPTIMAL
    assert n.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_cost_falls_from_the_preventive_optimum_and_the_moves_work():
    n = meshed(hours=6)
    preventive, costs = reference.solve_secure(n).objective, []
    for limit in [0.0, 0.02, 0.1, 0.05]:
        n.optimize_timedec(horizon=3, redispatch_limit=limit)
        costs.append(n.objective)
    assert costs[0] == pytest.approx(preventive, rel=1e-6)
    assert costs[0] > costs[1] > costs[3] > costs[2]

    moves, gens = n.timedec.corrective_moves, n.generators
    assert (moves["change"].abs() <= 0.05 * moves["generator"].map(gens.p_nom) + 1e-6).all()
    for outage in reference.survivable(n):
        change = moves[moves["outage"] == outage[1]].pivot(
            index="snapshot", columns="generator", values="change"
        )
        change = change.reindex(index=n.snapshots, columns=gens.index).fillna(0.0)
        after = n.generators_t.p + change
        assert (after >= -1e-6).all().all()
        assert (
            (after <= n.get_switchable_as_dense("Generator", "p_max_pu") * gens.p_nom + 1e-6)
            .all()
            .all()
        )
        assert change.sum(axis=1).abs().max() < 1e-3
        flows = reference.flows_without(n, outage, n.buses_t.p + change.T.groupby(gens.bus).sum().T)
        assert (flows["Line"].abs() <= n.lines.s_nom.drop(outage[1]) + 1e-3).all().all()
    assert audit_contingencies(n)["loading"].max() > 1.01
    assert audit_contingencies(n, moves=moves)["loading"].max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "outages",
    [
        ["fixed", "l0"],
        pd.Index(["fixed", "l0", "l0"]),
        [("Transformer", "fixed"), ("Line", "l0")],
        pd.MultiIndex.from_tuples([("Transformer", "fixed"), ("Line", "l0")]),
    ],
    ids=["list", "index", "pairs", "multiindex"],
)
def test_forms_of_an_outage_list(outages, solved_with_transformers):
    table = audit_contingencies(solved_with_transformers, branch_outages=outages, top=None)
    assert table.groupby(["outage_component", "outage"]).size().to_dict() == {
        ("Line", "l0"): 3 * 8,
        ("Transformer", "fixed"): 3 * 8,
    }


@pytest.fixture(scope="module")
def solved_with_transformers():
    n = meshed(hours=3)
    with_features(n, ["phase_shifters"])
    return reference.solve(n)


def test_audit_against_power_flows_with_the_branch_removed(solved_with_transformers):
    n = solved_with_transformers
    table = audit_contingencies(n, top=None)
    assert table["loading"].is_monotonic_decreasing and table["loading"].iloc[0] > 1
    for component, name in reference.survivable(n):
        broken = n.copy()
        broken.generators_t.p_set = n.generators_t.p
        broken.remove(component, name)
        for snapshot in n.snapshots:
            broken.transformers["phase_shift"] = n.transformers_t.phase_shift_opt.loc[snapshot]
            broken.lpf(snapshot)
            for row in table[
                (table["outage"] == name) & (table["snapshot"] == snapshot)
            ].itertuples():
                branches = broken.components[row.branch_component]
                flow = branches.dynamic["p0"].loc[snapshot, row.branch]
                assert row.flow == pytest.approx(flow, abs=1e-6)
                assert row.loading == pytest.approx(
                    abs(flow) / branches.static.s_nom[row.branch], abs=1e-6
                )
    assert audit_contingencies(n, top=5)["loading"].tolist() == table["loading"].head(5).tolist()
    assert len(audit_contingencies(n, min_loading=1, top=None)) == (table["loading"] > 1).sum()


def test_audit_of_an_unsolved_network():
    with pytest.raises(ValueError, match="Solve it first"):
        audit_contingencies(two_lines())


def test_too_many_rows_are_refused_with_an_estimate(monkeypatch):
    monkeypatch.setattr("pypsa_timedec.network.outages.explicit.available_bytes", lambda: 10_000)
    with pytest.raises(MemoryError, match=r"about 32 contingency constraints.*optimize_timedec"):
        two_lines().optimize(extra_functionality=add_contingency_constraints)
