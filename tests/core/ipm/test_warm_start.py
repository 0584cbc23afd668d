"""A start file saves steps of the interior-point method, and never changes its optimum."""

import logging

import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from pypsa_timedec.core.ipm.warm_start import inside
from tests import reference
from tests.conftest import cut_into_blocks, retune
from tests.networks import expandable, sector_coupled, slow

OPTIMAL = ("ok", "optimal")


@pytest.fixture
def files(tmp_path, as_if_tightly_tied, monkeypatch):
    monkeypatch.setattr("pypsa_timedec.core.checkpoints.TIME_SHARE", np.inf)
    cut_into_blocks(monkeypatch, 2)
    return dict.fromkeys(["basis_fn", "warmstart_fn"], tmp_path / "start")


def steps(n, **arguments):
    assert n.optimize_timedec(**arguments) == OPTIMAL
    assert set(n.timedec.history["stage"]) == {"interior"}
    return len(n.timedec.history)


@pytest.mark.quick(2)
@pytest.mark.parametrize("share", [0.75, 0.5, 0.25])
@pytest.mark.parametrize("make", [sector_coupled, expandable])
def test_a_killed_run_goes_on_where_it_was(files, make, share):
    n, rows = make(hours=24), []
    cold = steps(whole := n.copy())

    def kill(row):
        rows.append(row)
        if len(rows) == int(share * cold):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        n.optimize_timedec(callback=kill, **files)
    assert steps(n, **files) <= cold - len(rows) + 5
    assert n.objective == pytest.approx(whole.objective, rel=1e-6)
    assert steps(n, **files) <= cold // 2


@pytest.mark.slow
def test_on_a_cluster_and_then_for_mga(files):
    n = sector_coupled(hours=24)
    with (
        LocalCluster(n_workers=2, processes=False, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        cold = steps(n, client=client, **files)
        assert steps(n, client=client, **files) <= cold // 2
    unaided = n.copy()
    assert unaided.optimize.optimize_mga(log_to_console=False) == OPTIMAL
    assert n.optimize.optimize_mga(solver_name="timedec", solver_options=files) == OPTIMAL
    assert n.objective == pytest.approx(unaided.objective, rel=1e-5, abs=1e-3)


def higher_loads(n):
    n.loads_t.p_set *= 1.03


def other_components(n):
    n.remove("Store", n.stores.index[-1])
    n.add("Generator", "new", bus=n.buses.index[0], p_nom_extendable=True, capital_cost=900)


@pytest.mark.parametrize(("change", "share"), [(higher_loads, 0.9), slow(other_components, 1.5)])
@pytest.mark.slow
def test_a_changed_model_has_pypsas_optimum(files, change, share):
    n = sector_coupled(hours=24)
    cold = steps(n.copy(), branch_outages=[], **files)
    change(n)
    expected = reference.solve(n)
    assert steps(n, branch_outages=[], **files) <= share * cold
    reference.assert_same_optimum(n, expected)


@pytest.mark.slow
def test_a_warm_start_that_fails_gives_way_to_a_cold_one(files, monkeypatch, caplog):
    n = sector_coupled(hours=24)
    steps(n, branch_outages=[], **files)
    higher_loads(n)
    retune(monkeypatch, warm_mu=0.0, cold_share=0.0)
    with caplog.at_level(logging.INFO):
        steps(n, branch_outages=[], **files)
    assert "a cold one follows" in caplog.text and "stalled" not in caplog.text


@given(
    st.floats(-1e6, 1e6), st.floats(1e-10, 1e3), st.sampled_from([1e-6, 1.0, 1e9, np.inf]),
    st.booleans(),
)  # fmt: skip
def test_a_centred_value_is_strictly_inside_its_bounds(value, mu, width, is_negative):
    bounds = np.array([[-width], [0.0]] if is_negative else [[0.0], [width]])
    with np.errstate(all="ignore"):
        v, slack = inside(np.array([value]), bounds, mu)
    assert (slack > 0).all() and slack.sum() == pytest.approx(width)
    assert np.abs(v - bounds) == pytest.approx(slack, abs=1e-6)
