"""Answers that owe nothing to the package: PyPSA's own solves, and textbook models."""

import highspy
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.linalg import splu

from tests.networks import has_pypsa, needs_pypsa


def _to_the_optimum(n, optimize, **arguments):
    is_quadratic = n.generators.marginal_cost_quadratic.any()
    if is_quadratic:
        arguments["solver_options"] = {"solver": "hipo", "kkt_tolerance": 1e-9, "time_limit": 60}
    result = optimize(log_to_console=False, **arguments)
    if is_quadratic and result[1] == "time_limit" and highspy.HIGHS_VERSION_MINOR < 14:
        pytest.skip("without HiPO, PyPSA's own solve of this quadratic program cycles")
    assert result == ("ok", "optimal")


def solve(n, **arguments):
    """Return a copy solved by `n.optimize()`."""
    n = n.copy()
    if not has_pypsa("1.4") and not n.lines.active.all():
        # It takes an inactive line in a loop for a short circuit.
        n.remove("Line", n.lines.index[~n.lines.active].unique("name"))
    _to_the_optimum(n, n.optimize, **arguments)
    n.model.solver_model = None  # PyPSA will not copy a network that holds one.
    return n


def branches(n):
    columns = ["bus0", "bus1", "active", "x_pu_eff", "s_nom", "s_max_pu"]
    table = pd.concat({c: n.components[c].static[columns] for c in ("Line", "Transformer")})
    return table[table.active.astype(bool)]


def survivable(n):
    """The branches whose loss leaves their two ends connected."""
    table = branches(n)
    graph = nx.MultiGraph()
    graph.add_edges_from(zip(table.bus0, table.bus1, table.index, strict=True))
    kept = []
    for key, branch in table.iterrows():
        rest = nx.restricted_view(graph, [], [(branch.bus0, branch.bus1, key)])
        kept.append(nx.has_path(rest, branch.bus0, branch.bus1))
    return table.index[kept]


def solve_secure(n, **arguments):
    """Return a copy solved by `optimize_security_constrained`."""
    if n.has_scenarios or n.has_periods:
        needs_pypsa("1.4", "a security model for scenarios and periods")
    n = n.copy()
    n.remove("Line", n.lines.index[~n.lines.active])  # PyPSA's outage factors trip over these.
    shaping = {
        k: arguments.pop(k)
        for k in ("linearized_unit_commitment", "transmission_losses")
        if k in arguments
    }
    outages = arguments.pop("branch_outages", None)
    outages = survivable(n) if outages is None else outages
    if isinstance(outages, pd.MultiIndex) and not has_pypsa("1.2.4"):
        outages = tuple(outages)  # It takes the pairs of an index for the names of lines.
    _to_the_optimum(
        n,
        n.optimize.optimize_security_constrained,
        branch_outages=outages,
        model_kwargs=shaping,
        **arguments,
    )
    return n


def worst_violation(model, solved):
    """Return how far the solution in `solved` is outside any row or bound of `model`."""
    values = np.zeros(max(variable.range[1] for variable in model.variables.data.values()))
    for name, variable in model.variables.items():
        values[slice(*variable.range)] = np.nan_to_num(
            solved.variables[name].solution.values.ravel()
        )
    m = model.matrices
    x = values[m.vlabels]
    residual = m.A @ x - m.b
    excess = np.select([m.sense == "<", m.sense == ">"], [residual, -residual], np.abs(residual))
    excess /= abs(m.A).max(axis=1).toarray().ravel().clip(min=1.0)  # Hours make MWh of MW.
    return max(excess.max(), (m.lb - x).max(), (x - m.ub).max())


def assert_same_optimum(n, reference):
    assert n.objective == pytest.approx(reference.objective, rel=1e-6)
    assert n.timedec.lower_bound <= reference.objective + 1e-7 * abs(reference.objective)
    assert worst_violation(reference.model, n.model) < 1e-3


def assert_duals_optimal(n):
    """The duals in `n.model` prove its solution optimal, so each unique price is right."""
    m = n.model.matrices
    # In linopy 0.8, `m.dual` has masked rows in the place of others.
    duals = [c.dual.values.ravel() for c in n.model.constraints.data.values()]
    labels = [c.labels.values.ravel() for c in n.model.constraints.data.values()]
    x, y = m.sol, pd.Series(np.concatenate(duals), np.concatenate(labels)).loc[m.clabels].values
    slope = m.c - m.A.T @ y + (0 if m.Q is None else m.Q @ x)
    assert np.abs(slope * np.minimum(np.where(slope > 0, x - m.lb, m.ub - x), 1)).max() < 1e-2
    assert y[m.sense == "<"].max(initial=0) < 1e-6 and y[m.sense == ">"].min(initial=0) > -1e-6
    priced = y != 0
    assert np.abs(y[priced] * (m.A @ x - m.b)[priced]).sum() < 1e-6 * abs(n.objective)


def post_outage_angles(outages, redispatch_limit=0.0, rating=1.0):
    """The paper's (1h)-(1l): a whole power flow, with its own angles, for each outage."""

    def extra_functionality(n, snapshots):
        m, lines, gens = n.model, n.lines[n.lines.active], n.generators
        buses = pd.Index(n.buses.index, name="bus")

        def at(assets, column="bus"):
            return (
                xr.DataArray(
                    assets[column].values[:, None] == buses.values,
                    {"name": assets.index, "bus": buses},
                )
                * 1.0
            )

        def dense(component, attribute):
            return xr.DataArray(
                n.get_switchable_as_dense(component, attribute), dims=["snapshot", "name"]
            )

        p, p_nom = m["Generator-p"], xr.DataArray(gens.p_nom)
        reach = xr.DataArray(pd.Series(redispatch_limit, gens.index).fillna(0)) * p_nom
        low, high = dense("Generator", "p_min_pu") * p_nom, dense("Generator", "p_max_pu") * p_nom
        load = (dense("Load", "p_set") * at(n.loads)).sum("name")
        impedance = lines.x_pu.where(lines.bus0.map(n.buses.carrier) == "AC", lines.r_pu)
        impedance /= impedance.groupby(lines.sub_network).transform("median")
        swing = xr.DataArray(np.where(n.buses.sub_network.duplicated(), np.inf, 0), [buses])
        swing = xr.zeros_like(load) + swing
        for component, name in outages:
            tag = f"{component} {name}"
            running = xr.DataArray(
                pd.Series((gens.index != name) | (component != "Generator"), gens.index)
            )
            after = m.add_variables(low * running, high * running, name=f"p {tag}")
            m.add_constraints(after - p <= reach, name=f"up {tag}", mask=running)
            m.add_constraints(after - p >= -reach, name=f"down {tag}", mask=running)
            left = lines.drop(name) if component == "Line" else lines
            incidence = at(left, "bus0") - at(left, "bus1")
            angle = m.add_variables(-swing, swing, name=f"angle {tag}")
            flow = (angle * incidence).sum("bus") * xr.DataArray(1 / impedance[left.index])
            limit = (
                rating * dense("Line", "s_max_pu").sel(name=left.index) * xr.DataArray(left.s_nom)
            )
            m.add_constraints(flow <= limit, name=f"upper {tag}")
            m.add_constraints(flow >= -limit, name=f"lower {tag}")
            net = (after * at(gens)).sum("name") - (flow * incidence).sum("name")
            links = n.links.drop(name) if component == "Link" else n.links
            if len(links):
                gain = at(links, "bus1") * xr.DataArray(links.efficiency) - at(links, "bus0")
                net = net + (m["Link-p"].sel(name=links.index) * gain).sum("name")
            if len(n.storage_units):
                net = net + (
                    (m["StorageUnit-p_dispatch"] - m["StorageUnit-p_store"]) * at(n.storage_units)
                ).sum("name")
            m.add_constraints(net == load, name=f"balance {tag}")

    return extra_functionality


def flows_without(n, outage, injections=None):
    """Solve the DC power flow of the written injections with a branch really removed."""
    left = branches(n).drop(index=[outage])
    at = sp.eye_array(len(n.buses), format="csr")
    incidence = at[n.buses.index.get_indexer(left.bus0)] - at[n.buses.index.get_indexer(left.bus1)]
    weighted = sp.diags_array(1 / left.x_pu_eff.to_numpy(float)) @ incidence
    injections = n.buses_t.p if injections is None else injections
    laplacian = sp.csc_array(incidence.T @ weighted)
    angles = splu(laplacian[1:, 1:]).solve(injections[n.buses.index].values.T[1:])
    return pd.DataFrame((weighted[:, 1:] @ angles).T, injections.index, left.index)


def assert_feasible_and_secure(n):
    """Check ramps, storage and every outage of a one-area network, from its tables alone."""
    step, gens = n.generators_t.p.diff(), n.generators
    assert not (step > gens.ramp_limit_up * gens.p_nom + 1e-3).any().any()
    assert not (-step > gens.ramp_limit_down * gens.p_nom + 1e-3).any().any()
    units, t = n.storage_units, n.storage_units_t
    for name, unit in units.iterrows():
        level = t.state_of_charge[name]
        before = level.shift(
            fill_value=level.iloc[-1]
            if unit.cyclic_state_of_charge
            else unit.state_of_charge_initial
        )
        change = (
            t.p_store[name] * unit.efficiency_store - t.p_dispatch[name] / unit.efficiency_dispatch
        )
        assert np.abs(level - before * (1 - unit.standing_loss) - change).max() < 1e-3
        assert level.between(-1e-3, unit.p_nom * unit.max_hours + 1e-3).all()
    assert n.buses_t.p.sum(axis=1).abs().max() < 1e-3
    limits = (branches(n).s_nom * branches(n).s_max_pu).astype(float)
    for outage in survivable(n):
        flows = flows_without(n, outage)
        assert (flows.abs().max() - limits[flows.columns]).max() < 1e-3


def tables(n):
    """Copies of every table, by name."""
    found = {"weightings": n.snapshot_weightings.copy()}
    for c in n.components.values():
        found[c.name] = c.static.drop(columns="obj", errors="ignore").copy()
        found |= {f"{c.name}.{attribute}": table.copy() for attribute, table in c.dynamic.items()}
    return found


def assert_same_tables(one, other, **tolerance):
    assert one.keys() == other.keys()
    for name in one:
        pd.testing.assert_frame_equal(
            one[name], other[name], obj=name, check_exact=not tolerance, **tolerance
        )
