"""The sparse topology and voltage law of large grids, against PyPSA's own."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_timedec.network.private import without_cycles
from pypsa_timedec.network.reading.cycles import VOLTAGE_LAW, cycle_basis
from tests import reference
from tests.networks import has_pypsa, meshed, needs_pypsa, with_features


@pytest.mark.parametrize("seed", range(5))
def test_the_cycles_are_a_basis(seed):
    """The draws have parallel branches, self-loops and several parts."""
    bus0, bus1 = np.random.default_rng(seed).integers(30, size=(2, 70))
    bus0[40:], bus1[40:] = 30 + bus0[40:] % 8, 30 + bus1[40:] % 8
    cycles = cycle_basis(40, bus0, bus1, np.arange(5, 70)).toarray()
    incidence = np.eye(40)[bus0] - np.eye(40)[bus1]
    assert not cycles[:5].any() and not (incidence.T @ cycles).any()
    count = 65 - np.linalg.matrix_rank(incidence[5:])
    assert cycles.shape[1] == np.linalg.matrix_rank(cycles) == count


def test_the_cycles_of_a_lattice_are_its_squares():
    lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 9))
    bus0, bus1 = np.array(lattice.edges).T
    cycles = cycle_basis(len(lattice), bus0, bus1, np.arange(len(bus0)))
    assert abs(cycles).sum(axis=0).tolist() == [4] * 11 * 8


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("scenarios", [False, True])
@pytest.mark.quick(1)
def test_the_network_is_left_as_pypsa_leaves_it(scenarios, sparse, as_if_large, monkeypatch):
    if scenarios and has_pypsa("1.3"):
        needs_pypsa("1.4", "phase shifts in scenarios")
    n = meshed(hours=3)
    n.generators[["ramp_limit_up", "ramp_limit_down"]] = np.nan
    n.add("Bus", "lone")
    with_features(n, ["second_area", "phase_shifters", "odd_branches"])
    if not has_pypsa("1.4"):
        n.remove("Line", "idle")
    if scenarios:
        n.set_scenarios({"calm": 0.3, "windy": 0.7})
    else:  # PyPSA fails on a PV bus in a stochastic network.
        n.generators.loc[["gas", "peak"], "control"] = "Slack"
    theirs = reference.solve(n)
    with monkeypatch.context() as patch:
        patch.delattr(pypsa.Network, "determine_network_topology")
        if not sparse:
            patch.setattr("pypsa_timedec.network.reading.recipe.SPARSE_FROM", np.inf)
        assert n.optimize_timedec(branch_outages=[]) == ("ok", "optimal")

    assert n.objective == pytest.approx(theirs.objective, rel=1e-6)
    mine, other = (net.model.constraints[VOLTAGE_LAW].labels for net in (n, theirs))
    assert dict(mine.sizes) == dict(other.sizes)
    assert all(mine.indexes[dim].equals(other.indexes[dim]) for dim in other.dims)
    tables = reference.tables(n), reference.tables(theirs)
    for name in ("SubNetwork", "Bus", "Line", "Transformer", "Generator"):
        pd.testing.assert_frame_equal(tables[0][name], tables[1][name], check_column_type=False)
    for one, two in zip(n.sub_networks.obj, theirs.sub_networks.obj, strict=True):
        assert one.buses_o.equals(two.buses_o) and one.C.shape == two.C.shape
        both = np.hstack([one.C.toarray(), two.C.toarray()])
        assert np.linalg.matrix_rank(both) == two.C.shape[1]

    assert n.copy().cycle_matrix().shape == theirs.cycle_matrix().shape
    if has_pypsa("1.3"):  # Earlier versions cannot pickle a sub-network.
        assert pickle.loads(pickle.dumps(n)).cycle_matrix().shape == theirs.cycle_matrix().shape


def test_the_flows_are_those_of_a_power_flow(as_if_large):
    needs_pypsa("1.3", "phase shifts")
    n = meshed(hours=3)
    n.add("Transformer", "shifted", bus0="b0", bus1="b3", x=0.1, s_nom=60, phase_shift=1.5)
    assert n.optimize_timedec(branch_outages=[]) == ("ok", "optimal")
    flows, n.generators_t.p_set = n.lines_t.p0.copy(), n.generators_t.p
    n.lpf()
    np.testing.assert_allclose(n.lines_t.p0, flows, atol=1e-4)


def test_only_one_network_loses_its_cycles_and_only_for_a_while():
    n, other = meshed(), meshed()
    with pytest.raises(KeyError), without_cycles(n):
        assert VOLTAGE_LAW not in n.optimize.create_model().constraints
        assert VOLTAGE_LAW in other.optimize.create_model().constraints
        raise KeyError
    assert VOLTAGE_LAW in n.optimize.create_model().constraints
