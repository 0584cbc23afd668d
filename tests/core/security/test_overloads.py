"""The sparse search finds what power flows without the failed branches do."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_timedec.core.security import overloads
from pypsa_timedec.core.security.outages import BranchOutages
from pypsa_timedec.core.security.overloads import OverloadSearch
from pypsa_timedec.core.security.topology import Topology

BUSES = 40


def random_grid(rng, loops=15):
    """A tree with some more branches, among them parallel ones."""
    bus1 = np.append(np.arange(1, BUSES), rng.integers(1, BUSES, loops))
    bus0 = np.maximum(bus1 - rng.integers(1, 6, len(bus1)), 0)
    return Topology(BUSES, bus0, bus1, rng.uniform(0.2, 5, len(bus0)))


def power_flow(grid, injections, without=()):
    susceptance = grid.susceptance.copy()
    susceptance[list(without)] = 0.0
    incidence = np.eye(BUSES)[grid.bus0] - np.eye(BUSES)[grid.bus1]
    weighted = susceptance[:, None] * incidence
    return injections @ np.linalg.pinv(incidence.T @ weighted) @ weighted.T


def lost_buses(grid, branches):
    graph = nx.MultiGraph(list(np.delete(np.c_[grid.bus0, grid.bus1], list(branches), axis=0)))
    graph.add_nodes_from(range(BUSES))
    largest = max(nx.connected_components(graph), key=lambda part: (len(part), -min(part)))
    return ~np.isin(np.arange(BUSES), list(largest))


def study(seed):
    """Single outages and groups, some of which cut buses off; and the flows after each."""
    rng = np.random.default_rng(seed)
    grid, weights = random_grid(rng), rng.uniform(0.1, 1, BUSES)
    count = len(grid.bus0)
    groups = [[k] for k in range(count)] + [rng.choice(count, 3, replace=False) for _ in range(10)]
    lost = np.array([lost_buses(grid, group) for group in groups])
    failed = [
        np.union1d(group, np.flatnonzero(dead[grid.bus0] | dead[grid.bus1]))
        for group, dead in zip(groups, lost, strict=True)
    ]
    branch, sizes = np.concatenate(failed), np.array([len(group) for group in failed])
    share, islands, names = np.ones(len(branch)), sp.csr_array(lost), list(map(str, groups))
    outages = BranchOutages(
        grid, sizes, branch, share, islands, weights, sp.csr_array(lost * weights), names
    )

    injections = rng.normal(size=(14, BUSES))
    injections -= injections.mean(axis=1, keepdims=True)
    after = []
    for group, dead in zip(failed, lost, strict=True):
        left, share = injections * ~dead, weights * ~dead / weights[~dead].sum()
        after.append(power_flow(grid, left - left.sum(axis=1, keepdims=True) * share, group))
    return rng, outages, power_flow(grid, injections), np.stack(after, axis=1)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    large=st.sampled_from([0.03, 0.5]),
    rated=st.sampled_from([0.02, 1.0, np.nan]),
)
def test_no_overload_is_missed_whatever_the_ratings(seed, large, rated):
    rng, outages, flows, after = study(seed)
    peak = np.abs(flows).max(axis=0) + 0.01
    limits = np.abs(flows) * rng.uniform(0.98, 1.1, flows.shape) + 1e-6
    # A few branches are far above their rating.
    rating = peak * np.where(rng.random(len(peak)) < 0.1, rated, 1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(overloads, "LARGE", large)
        search = OverloadSearch(outages, rating, rng.choice([0.0, 1.0, np.inf], BUSES))
        every, worst = (list(search.overloads(flows, limits, worst=w)) for w in (False, True))

    found = np.zeros_like(after)
    for part in every:
        np.add.at(found, (part.state, part.outage, part.branch), part.flow)
    expected = after * (np.abs(after) > limits[:, None])
    assert expected.any()
    np.testing.assert_allclose(found, expected, atol=1e-8)

    highest = np.zeros_like(flows)
    for part in worst:
        np.maximum.at(highest, (part.state, part.branch), np.abs(part.flow))
    np.testing.assert_allclose(highest, np.abs(expected).max(axis=1), atol=1e-8)


def test_a_branch_carries_no_more_than_its_ends_can_supply():
    # A triangle, a feeder 2-3-4 with a load of 7 and one of 5, and a dead end 0-5-6.
    bus0, bus1 = np.array([[0, 1, 2, 2, 3, 0, 5], [1, 2, 0, 3, 4, 5, 6]])
    rating, injection = np.array([30, 20] + [99999.0] * 5), np.array([np.inf, 0, 0, 7, 5, 0, 0])
    largest = Topology(7, bus0, bus1, np.ones(7)).largest_flows(rating, injection)
    assert largest.tolist() == [20, 20, 32, 12, 5, 0, 0]


def test_a_cut_has_the_same_factors_whether_they_were_kept_or_not():
    _, outages, flows, after = study(0)
    search = OverloadSearch(outages, np.abs(flows).max(axis=0), np.full(BUSES, np.inf))
    outage, branch = np.indices(after.shape[1:]).reshape(2, -1)
    pair, failure = outages.failures(outage)
    gains = search.factors(outage, branch) * flows[0, outages.branch[failure]]
    assert 0 < len(search.large_factors().branch) < len(outage) / 2
    np.testing.assert_allclose(
        flows[0, branch] + np.bincount(pair, gains), after[0].ravel(), atol=1e-8
    )


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), loops=st.integers(0, 25))
def test_bridges_and_what_they_cut_off(seed, loops):
    grid = random_grid(np.random.default_rng(seed), loops)
    expected = np.array([lost_buses(grid, [k]) for k in range(len(grid.bus0))])
    assert grid.meshed.tolist() == (~expected.any(axis=1)).tolist()
    bridges = np.flatnonzero(~grid.meshed)
    assert (grid.cut_off_by_bridges(bridges).toarray() == expected[bridges]).all()
