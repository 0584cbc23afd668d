"""A run changes results only, and a failed run changes nothing."""

import json
import pickle
import subprocess
import sys

import pypsa
import pytest

from pypsa_timedec.network.private import post_process_without_angles
from tests import reference
from tests.networks import has_pypsa, meshed, with_features


@pytest.fixture
def solved():
    n = meshed()
    with_features(n, ["battery", "co2_cap"])
    n.meta = {"study": "mine"}
    assert n.optimize_timedec(horizon=4) == ("ok", "optimal")
    return n


def fail(*args):
    raise ZeroDivisionError


def meddle_and_fail(n, snapshots):
    n.generators.loc["gas", "p_nom"] = 1.0
    n.loads["note"] = "changed"
    n.loads_t.p_set.iloc[0] = 0.0
    n.snapshot_weightings.iloc[0] = 7.0
    n.meta["study"] = "another"
    n.add("Bus", "new")
    n.remove("Line", "l0")
    fail()


def held_objects(n):
    tables = [t for c in n.components.values() for t in (c.static, c.dynamic, *c.dynamic.values())]
    return [n.meta, n.snapshot_weightings, *tables]


@pytest.mark.parametrize(
    "how", ["callback", "extra_functionality", "write", "infeasible", "time_limit"]
)
@pytest.mark.quick(2)
def test_a_failed_run_keeps_earlier_results(solved, how, monkeypatch):
    n = solved
    n.loads_t.p_set *= 100 if how == "infeasible" else 1.1
    before, objective, model, meta = reference.tables(n), n.objective, n.model, json.dumps(n.meta)
    held = held_objects(n)
    if how == "infeasible":
        assert n.optimize_timedec(horizon=4) == ("warning", "infeasible")
    elif how == "time_limit":
        assert n.optimize_timedec(horizon=4, time_limit=1e-3) == ("warning", "time_limit")
    else:
        if how == "write":
            monkeypatch.setattr("pypsa_timedec.network.model.post_process", fail)
        hook = meddle_and_fail if how == "extra_functionality" else fail
        with pytest.raises(ZeroDivisionError):
            n.optimize_timedec(horizon=4, **({} if how == "write" else {how: hook}))
    assert list(map(id, held_objects(n))) == list(map(id, held))
    reference.assert_same_tables(before, reference.tables(n))
    assert (n.objective, json.dumps(n.meta)) == (objective, meta) and n.model is model
    n.optimize.assign_solution()  # The earlier model still belongs to the network.


@pytest.mark.slow
def test_inputs_change_no_more_than_in_pypsas_own_solve(solved):
    n = meshed()
    with_features(n, ["battery", "co2_cap"])
    expected = reference.solve(n)
    for c in solved.components:
        inputs, other = (
            c.defaults.index[c.defaults["status"].str.startswith("Input")],
            expected.components[c.name],
        )
        columns = c.static.columns.intersection(inputs)
        assert c.static[columns].equals(other.static[columns])
        assert all(
            c.dynamic[name].equals(other.dynamic[name]) for name in inputs if name in c.dynamic
        )


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.quick(1)
def test_copy_pickle_and_export(large, request, tmp_path):
    if large:
        request.getfixturevalue("as_if_large")
    n = request.getfixturevalue("solved")
    # PyPSA pickles a solved network from 1.3 on, and the pickle equals it from 1.4 on.
    for twin in (n.copy(), pickle.loads(pickle.dumps(n)) if has_pypsa("1.3") else n.copy()):
        assert twin.equals(n) or not has_pypsa("1.4")
        assert twin.timedec.cost == n.timedec.cost
    assert (2 * n.model["Generator-p"]).sum().solution == pytest.approx(
        2 * n.generators_t.p.sum().sum()
    )
    assert meshed().timedec is None
    n.export_to_netcdf(tmp_path / "n.nc")
    loaded = pypsa.Network(tmp_path / "n.nc")
    assert loaded.meta == {"study": "mine", "timedec": n.timedec.summary()}
    assert loaded.meta["timedec"]["format"] == 1
    assert loaded.meta["timedec"]["cost"] == pytest.approx(loaded.objective)
    assert loaded.statistics.opex().sum() == pytest.approx(n.objective)


@pytest.mark.slow
def test_an_exported_file_opens_without_the_package(solved, tmp_path):
    solved.export_to_netcdf(tmp_path / "n.nc")
    script = (
        "import sys; sys.modules['pypsa_timedec'] = None; import pypsa; "
        "print(pypsa.Network('n.nc').meta['timedec']['condition'])"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip()
        == "optimal"
    )


def test_pypsa_can_post_process_without_the_angles(solved):
    n, areas, injections = solved, solved.sub_networks, solved.buses_t.p
    n.buses_t.p = n.buses_t.v_ang = injections.iloc[:, :0]
    post_process_without_angles(n)
    assert n.buses_t.v_ang.empty and n.buses_t.p.equals(injections)
    assert n.sub_networks is areas and "obj" in areas
