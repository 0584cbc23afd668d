"""Outages that split the grid, units that respond, and results that make a report."""

import subprocess
import sys
from functools import partial

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pypsa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex

from pypsa_timedec import add_contingency_constraints, audit_contingencies, examples
from pypsa_timedec.core.security import overloads
from pypsa_timedec.core.security.topology import Topology
from tests import reference
from tests.networks import committed, expandable, meshed, one_bus, seeds, slow, two_lines

OPTIMAL = ("ok", "optimal")


def with_a_spur(n):
    """A loop of three buses that hangs on one line, and a leaf that hangs on that loop."""
    n.add("Bus", list("pqrs"), v_nom=n.buses.v_nom.iloc[0])
    n.add(
        "Line",
        ["spur", "pq", "qr", "rp", "rs"],
        bus0=["b1", *"pqrr"],
        bus1=list("pqrps"),
        x=n.lines.x.mean(),
        s_nom=200,
    )
    n.add("Generator", "remote", bus="q", p_nom=90, marginal_cost=1.0)
    n.add("Load", ["mill", "farm"], bus=["r", "s"], p_set=[12.0, 7.0])
    return n


def lpf_after(n, lines, lost_buses, failed, weights):
    """Take the parts out for real, and share out what the rest then lacks."""
    m = pypsa.Network(snapshots=n.snapshots)
    m.add("Bus", n.buses.index.drop(lost_buses), v_nom=n.buses.v_nom.drop(lost_buses))
    left = n.lines.drop(lines).query("bus0 in @m.buses.index and bus1 in @m.buses.index")
    m.add("Line", left.index, **left[["bus0", "bus1", "x"]])
    fed = n.buses_t.p[m.buses.index].copy()
    for name in failed:
        fed[n.generators.bus[name]] -= n.generators_t.p[name]
    share = (
        weights.drop(failed).groupby(n.generators.bus).sum().reindex(m.buses.index, fill_value=0)
    )
    fed -= np.outer(fed.sum(axis=1), share / share.sum())
    m.add("Generator", m.buses.index, bus=m.buses.index, p_set=fed)
    m.lpf()
    return m.lines_t.p0


@pytest.mark.parametrize("seed", seeds(4))
def test_flows_are_those_of_a_power_flow_with_the_imbalance_shared_out(seed):
    n = with_a_spur(meshed(seed, hours=3))
    weights = pd.Series(
        np.random.default_rng(seed).uniform(0, 1, len(n.generators)), n.generators.index
    )
    groups = {"tower": ["l0", "qr", "rp"]}
    security = {"slack_weights": weights, "outage_groups": groups, "generator_outages": ["gas"]}
    assert n.optimize_timedec(**security) == OPTIMAL and n.timedec.skipped_outages.empty
    audit = audit_contingencies(n, **security, top=None)
    assert audit["loading"].max() == pytest.approx(1, abs=1e-4)
    for outage, lines, lost, failed in [
        ("spur", ["spur"], list("pqrs"), []), ("rs", ["rs"], ["s"], []),
        ("tower", groups["tower"], list("rs"), []), ("gas", [], [], ["gas"]),
    ]:  # fmt: skip
        expected = lpf_after(n, lines, lost, failed, weights)
        rows = audit[(audit["outage"] == outage) & audit["branch"].notna()]
        ours = rows.pivot(index="snapshot", columns="branch", values="flow")
        assert set(ours) <= set(expected)
        ours = ours.reindex(columns=expected.columns).fillna(0.0)
        np.testing.assert_allclose(ours, expected, atol=1e-6)


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    ("make", "more"),
    [
        (meshed, {"redispatch_limit": 0.05, "overload_cost": 30, "generator_outages": ["gas"]}),
        (expandable, {}),
        (committed, {"gap_tolerance": 1e-6}),
        (meshed, {"outage_groups": {"tower": ["l0", "qr", "rp"]}, "overload_cost": 30}),
    ],
)
def test_the_optimum_is_that_of_all_rows_written_out(make, more):
    n, security = with_a_spur(make(hours=4)), {"slack_weights": "p_nom", **more}
    written = {name: value for name, value in security.items() if name != "gap_tolerance"}
    expected = reference.solve(
        n, extra_functionality=partial(add_contingency_constraints, **written)
    )
    assert n.optimize_timedec(horizon=2, **security) == OPTIMAL
    assert n.objective == pytest.approx(expected.objective, rel=1e-4 if make is committed else 1e-6)


def radial():
    """Losing "bc" ends 30 MW of load and the plant at c, whose output must then come over "ab"."""
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", list("abc"))
    n.add("Line", ["ab", "bc"], bus0=list("ab"), bus1=list("bc"), x=0.1, s_nom=[100, 500])
    n.add("Generator", list("ABC"), bus=list("abc"), p_nom=300, marginal_cost=[20, 50, 10])
    n.add("Load", list("bc"), bus=list("bc"), p_set=[150, 30])
    return n


@pytest.mark.parametrize(("weights", "plant"), [(None, 180), (pd.Series({"A": 1, "C": 5}), 130)])
def test_an_island_on_paper(weights, plant):
    n = radial()
    assert n.optimize_timedec(branch_outages=["bc"], slack_weights=weights) == OPTIMAL
    assert n.generators_t.p["C"].tolist() == pytest.approx([plant] * 2)
    audit = audit_contingencies(n, branch_outages=["bc"], slack_weights=weights)
    for table in (n.timedec.islands, audit[audit["branch"].isna()]):
        assert table[["snapshot", "outage"]].values.tolist() == [[0, "bc"], [1, "bc"]]
        np.testing.assert_allclose(table[["load", "generation"]], [[30, plant]] * 2)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (pd.Series({"A": -1.0}), "negative"),
        (pd.Series({"A": np.nan}), "NaN"),
        (pd.Series({"A": np.inf}), "infinite"),
        (pd.Series({"Z": 1.0}), "'Z', which is no Generator"),
        ("p_nmo", "nearest names.*p_nom"),
        (pd.Series({"C": 1.0}), "loss of Line 'bc', no generator in the area of the bus 'a'"),
        (2.0, "Series by generator"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        radial().optimize_timedec(branch_outages=["bc"], slack_weights=weights)


def test_a_generator_cannot_replace_itself():
    with pytest.raises(ValueError, match="loss of Generator 'A'"):
        radial().optimize_timedec(
            [0], branch_outages=[], generator_outages=["A"], slack_weights={"A": 1}
        )


def assert_moves_secure(n, limit, cheap):
    expected = reference.solve(
        n, extra_functionality=partial(add_contingency_constraints, redispatch_limit=limit)
    )
    assert n.optimize_timedec(redispatch_limit=limit) == OPTIMAL
    assert n.generators_t.p["cheap"].tolist() == pytest.approx(cheap, abs=1e-3)
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    moves = n.timedec.corrective_moves
    assert set(zip(moves["component"], moves["name"], strict=True)) == set(limit.index)
    assert audit_contingencies(n)["loading"].max() > 1.01
    assert audit_contingencies(n, moves=moves)["loading"].max() == pytest.approx(1, abs=1e-4)


def test_a_link_takes_over_from_a_line():
    """It loses a fifth, so it is best idle before the outage, and the dear plant makes that up."""
    n = two_lines(1)
    n.add("Link", "hvdc", bus0="a", bus1="b", p_nom=50, efficiency=0.8, marginal_cost=100)
    limit = pd.Series({("Link", "hvdc"): 0.6, ("Generator", "dear"): 0.03})
    assert_moves_secure(n, limit, [100 + 0.6 * 50])


@pytest.mark.parametrize(("energy", "move"), [(30, 0.9 * 30 / 2), slow(500, 40)])
def test_a_booster_needs_the_energy_for_one_snapshot(energy, move):
    n = two_lines(1)
    n.snapshot_weightings[:] = 2.0
    n.add(
        "StorageUnit", "booster", bus="b", p_nom=40, max_hours=energy / 40, marginal_cost=1000,
        state_of_charge_initial=energy, efficiency_dispatch=0.9,
    )  # fmt: skip
    limit = pd.Series({("StorageUnit", "booster"): 1.0, ("Generator", "cheap"): 1.0})
    assert_moves_secure(n, limit, [100 + move])


@pytest.fixture(scope="module")
def priced():
    n = two_lines(2)
    n.snapshot_weightings["objective"] = 3.0
    n.lines.loc["two", "s_nom"] = 120
    assert n.optimize_timedec(overload_cost=15, branch_outages=["two"]) == OPTIMAL
    return n


def test_rent_and_payments_on_paper(priced):
    report = priced.timedec
    rows = report.binding_contingencies[["flow", "limit", "rent"]]
    np.testing.assert_allclose(rows, [[180, 100, 3 * 15 * 100]] * 2)
    paid, summary = 2 * 3 * 15 * 80, report.summary()
    assert (summary["dispatch_cost"], summary["overload_payments"]) == pytest.approx(
        (2 * 3 * 1800, paid)
    )


def test_the_map_shows_the_loadings_and_the_outage(priced):
    ax = priced.timedec.plot_map()
    colors = [
        to_hex(c)
        for lines in ax.collections
        if hasattr(lines, "get_segments")
        for c in lines.get_colors()
    ]
    assert colors.count("#ff0000") == 1 and len(ax.collections[-1].get_offsets()) == 1
    plt.close("all")


@pytest.mark.parametrize("way", ["netcdf", "csv_folder"])
def test_the_report_survives_a_file(priced, way, tmp_path):
    n, path = priced.copy(), tmp_path / ("n.nc" if way == "netcdf" else "n")
    n.meta = {"run": "mine"}
    getattr(n, f"export_to_{way}")(path)
    again = pypsa.Network(path)
    assert repr(again.timedec) == repr(n.timedec) and not again.timedec.is_stale
    assert again.timedec.security["branch_outages"] == ["two"]
    for name, table in vars(n.timedec).items():
        if isinstance(table, pd.DataFrame) and len(table):
            pd.testing.assert_frame_equal(
                getattr(again.timedec, name), table, check_index_type=False
            )


@pytest.mark.slow
def test_pypsa_alone_opens_the_file_in_silence_and_passes_the_report_on(priced, tmp_path):
    priced.export_to_netcdf(tmp_path / "n.nc")
    code = """
import logging, pypsa
pypsa.options.api.legacy_string_dtype = True
logging.disable(logging.INFO)
pypsa.Network("n.nc").export_to_netcdf("again.nc")
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert len(pypsa.Network(tmp_path / "again.nc").timedec.overloads) == 2


@pytest.mark.parametrize("text", ["timedec/1:cut sho", "timedec/99:abcd"])
def test_a_report_that_cannot_be_read_is_none_with_a_warning(text, caplog):
    n = two_lines(1)
    n.timedec_results = text
    assert n.timedec is None and "saved report" in caplog.text


def test_a_report_says_that_it_is_stale(priced, caplog):
    n = priced.copy()
    n.optimize(log_to_console=False)
    assert n.timedec.is_stale and "stale" in repr(n.timedec) and "stale" in caplog.text
    with pytest.raises(ValueError, match="stale"):
        n.timedec.plot_map()


def test_the_dispatch_plot_meets_the_load_in_every_snapshot():
    n = one_bus([50, 190, 20, 240])
    n.add("Carrier", ["coal", "gas"], color="brown")
    n.generators["carrier"] = ["coal", "gas"]
    n.add("Bus", ["cells", "heat"], carrier=["battery", "heat"])
    n.add("Store", "cells", bus="cells", e_nom=80)
    n.add(
        "Link",
        ["in", "out", "pump"],
        bus0=["a", "cells", "a"],
        bus1=["cells", "a", "heat"],
        p_nom=60,
        efficiency=0.9,
    )
    n.add("Load", "heat", bus="heat", p_set=9)
    assert n.optimize_timedec() == OPTIMAL
    report = n.timedec
    assert (report.supply.sum(axis=1) + report.storage["p"]).tolist() == pytest.approx(
        [50, 190, 20, 240]
    )
    assert report.storage["level"].tolist() == pytest.approx(n.stores_t.e["cells"].tolist())
    ax = report.plot_dispatch()
    colors = [to_hex(area.get_facecolor()[0]) for area in ax.collections[:4]]
    assert len(set(colors)) == 4 and to_hex("brown") in colors and ax.get_xlim() == (0, 4)
    ax.figure.canvas.draw()
    assert ax.figure.bbox.contains(*ax.get_legend().get_window_extent().max)
    plt.close("all")


@given(st.integers(0, 10**6))
def test_the_smaller_side_of_each_bridge_is_lost(seed):
    rng = np.random.default_rng(seed)
    bus0, bus1 = rng.integers(10, size=(2, 9))
    topology = Topology(10, bus0, bus1, np.ones(9))
    for k in np.flatnonzero(topology.conducting & ~topology.meshed):
        graph = nx.MultiGraph(list(zip(np.delete(bus0, k), np.delete(bus1, k), strict=True)))
        graph.add_nodes_from(range(10))
        sides = [nx.node_connected_component(graph, end[k]) for end in (bus0, bus1)]
        lost = min(sides, key=lambda side: (len(side), -min(side)))
        for branches in ([k], [k, k]):
            assert set(np.flatnonzero(topology.cut_off_without(np.array(branches)))) == lost


@pytest.mark.parametrize("slack_weights", [None, "p_nom"])
def test_a_placeholder_rating_does_not_make_outage_factors_large(slack_weights, monkeypatch):
    n = examples.ieee118()
    ends = n.buses.index[:40]
    n.add("Bus", ends + " end", v_nom=n.buses.v_nom[ends].to_numpy())
    n.add("Line", ends + " spur", bus0=ends, bus1=ends + " end", x=n.lines.x.mean(), s_nom=99999)
    n.add("Load", ends[:20] + " farm", bus=ends[:20] + " end", p_set=0.1)
    found, compute = [], overloads._large_factors
    monkeypatch.setattr(
        overloads, "_large_factors", lambda *given: found.append(compute(*given)) or found[-1]
    )
    spurs = {"branch_outages": ends + " spur", "slack_weights": slack_weights}
    assert n.optimize_timedec(n.snapshots[:2], workers=1, **spurs) == OPTIMAL
    # Only the failed line itself changes its flow by much.
    assert len(found[0].branch) == (20 if slack_weights is None else 40)
