"""`basis_fn` and `warmstart_fn`, from the call to the `Start` that the core is given."""

import errno
import logging
import os
from dataclasses import replace
from types import SimpleNamespace

import linopy
import numpy as np
import pandas as pd
import pytest

from pypsa_timedec import compare, run
from pypsa_timedec.core import Iterate, Start
from pypsa_timedec.network.reading.keys import index_keys
from pypsa_timedec.starts.files import StartFiles
from tests import reference
from tests.networks import committed, meshed, two_lines, with_features

OPTIMAL = ("ok", "optimal")


def watch(monkeypatch):
    """Return a list that gets each solve's problem, keys, start and outcome."""
    seen, solve, read = [], run.solve_and_verify, StartFiles.read

    def reading(self, scaled, keys):
        seen.append(SimpleNamespace(scaled=scaled, keys=keys, start=read(self, scaled, keys)))
        return seen[-1].start

    def solving(*arguments):
        this = seen[-1]
        this.outcome = solve(*arguments)
        return this.outcome

    monkeypatch.setattr(StartFiles, "read", reading)
    monkeypatch.setattr(run, "solve_and_verify", solving)
    return seen


@pytest.fixture
def solves(monkeypatch):
    return watch(monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.start"


@pytest.fixture
def both(path):
    return {"basis_fn": path, "warmstart_fn": str(path)}


@pytest.fixture(scope="module")
def solved():
    """A secure solve, and a start with all parts."""
    with pytest.MonkeyPatch.context() as patch:
        seen = watch(patch)
        assert two_lines().optimize_timedec(warmstart_fn="no such file") == OPTIMAL
    point = seen[0].outcome.point
    x = np.append(np.nan, point.x[1:])
    iterate = Iterate(x, point.y, point.cuts.tags, point.cuts.dual, 0.5, 2**32 - 1)
    seen[0].start = replace(Start.at(point), iterates=(iterate, replace(iterate, mu=0.25)))
    return seen[0]


def write(path, solved, times=1):
    checkpoints = StartFiles(basis_fn=path).checkpoints(solved.keys)
    checkpoints.scaled = solved.scaled
    for _ in range(times):
        checkpoints.offer(lambda: solved.start, is_last=True)


def warnings_in(caplog):
    return [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]


def assert_starts_at_the_end_of(earlier, later):
    def by_key(solve, point):
        return pd.Series(solve.scaled.values(point.x), solve.keys["columns"]).sort_index()

    ended = by_key(earlier, earlier.outcome.point)
    pd.testing.assert_series_equal(by_key(later, later.start.point), ended, atol=1e-5)


def test_a_start_is_carried_to_a_model_with_other_units_and_components(solved, solves, path):
    write(path, solved)
    n = two_lines(hours=6)
    n.remove("Line", "one")
    n.add("Line", ["three", "one"], bus0="a", bus1="b", x=0.1, s_nom=100)
    n.remove("Generator", "dear")
    n.add("Generator", "new", bus="b", p_nom=9000, marginal_cost=7000)
    n.loads["p_set"] = 8000.0
    outages = ["three", "one"]
    assert n.optimize_timedec(n.snapshots[1:], branch_outages=outages, warmstart_fn=path) == OPTIMAL

    def in_network_units(solve, iterate):
        scaled, keys, scaling = solve.scaled, solve.keys, solve.scaled.scaling
        x = pd.Series(scaled.values(iterate.x), keys["columns"])
        y = pd.Series(iterate.y * scaling.money / scaling.rows, keys["rows"])
        names = zip(
            ("snapshots", "outages", "branches"), ("snapshot", "outage", "branch"), strict=True
        )
        tags = [keys[axis][iterate.tags[field]] for axis, field in names]
        duals = pd.Series(iterate.cut_duals * scaling.money / scaling.power, tags)
        return x, y, duals, iterate.mu * scaling.money, iterate.checksum

    (new,) = solves
    assert new.scaled.scaling.money != solved.scaled.scaling.money
    for stored, read in zip(solved.start.iterates, new.start.iterates, strict=True):
        old, now = in_network_units(solved, stored), in_network_units(new, read)
        for before, after in zip(old[:3], now[:3], strict=True):
            assert after.notna().any()
            pd.testing.assert_series_equal(after, before.reindex(after.index))
        assert now[3:] == pytest.approx(old[3:], rel=1e-12)
        assert np.isnan(read.x).any() and np.isnan(read.y).any()
        # Only the three shared snapshots of the one shared outage are left.
        assert len(read.tags) == 3
        one = index_keys(pd.MultiIndex.from_tuples([("Line", "one")]))
        assert (new.keys["outages"][read.tags["outage"]] == one).all()
    point, program = new.start.point, new.scaled.problem.program
    assert ((program.lower <= point.x) & (point.x <= program.upper)).all()
    assert np.isfinite(point.y).all()


def test_a_changed_network_has_its_own_optimum_and_the_binding_outages(solves, both, caplog):
    n = meshed(hours=6)
    with caplog.at_level(logging.INFO, "pypsa_timedec"):
        assert n.optimize_timedec(horizon=3, **both) == OPTIMAL
    assert "no start file" in caplog.text and not warnings_in(caplog)
    n = meshed(hours=6)
    n.loads_t.p_set *= 1.1
    theirs = reference.solve_secure(n)
    options = {"horizon": 3, "branch_outages": None, **both}
    assert n.optimize(solver_name="timedec", solver_options=options) == OPTIMAL
    reference.assert_same_optimum(n, theirs)
    bound = Start.at(solves[0].outcome.point).binding
    assert len(bound) and set(bound.tolist()) <= set(solves[1].start.binding.tolist())


def test_a_schedule_is_reused(solves, both):
    first, second = committed(hours=4), committed(hours=4)
    for n in (first, second):
        assert n.optimize_timedec(branch_outages=[], gap_tolerance=1e-6, **both) == OPTIMAL
    assert second.objective == pytest.approx(first.objective)
    integer = solves[0].scaled.problem.integer
    assert solves[1].start.point.x[integer] == pytest.approx(solves[0].outcome.point.x[integer])


@pytest.mark.quick(1)
@pytest.mark.parametrize("features", [[], ["battery", "co2_cap"]])
@pytest.mark.slow
def test_stretches_and_one_model_share_a_file(solves, both, features, as_if_large):
    for stretch in (2, False):
        n = meshed(hours=4)
        with_features(n, features)
        assert n.optimize_timedec(horizon=2, stretch=stretch, workers=1, **both) == OPTIMAL
        assert n.timedec.stretches == (stretch or 1)
    assert_starts_at_the_end_of(*solves)
    assert set(solves[0].keys["rows"]) >= set(solves[1].keys["rows"])
    assert len(set(solves[0].keys["rows"])) == solves[0].scaled.problem.program.n_rows
    assert len(solves[1].start.binding)


def test_a_model_without_a_network(solves, both):
    for _ in range(2):
        model = linopy.Model()
        x = model.add_variables(0, 9, coords=[pd.RangeIndex(4, name="snapshot")], name="x")
        y = model.add_variables(0, 9, coords=x.coords, name="y")
        model.add_constraints(x + y >= 4)
        model.add_objective((x * x + y * y + x * y).sum())
        assert model.solve(solver_name="timedec", **both) == OPTIMAL
        assert model.objective.value == pytest.approx(48)
    assert_starts_at_the_end_of(*solves)


def test_a_killed_run_leaves_a_file_that_the_next_one_uses(solves, both, path):
    def kill(_):
        if path.exists():
            raise KeyboardInterrupt

    n, arguments = meshed(hours=6), {"horizon": 2, "branch_outages": [], "init": "flat", **both}
    with pytest.raises(KeyboardInterrupt):
        n.optimize_timedec(callback=kill, **arguments)
    assert list(path.parent.iterdir()) == [path]
    assert n.optimize_timedec(**arguments) == OPTIMAL
    assert solves[1].start.point is not None
    assert n.objective == pytest.approx(reference.solve(n).objective)


def test_the_search_for_least_moves_leaves_the_file_alone(solves, both):
    market = two_lines()
    market.generators_t.p = pd.DataFrame({"cheap": 180.0, "dear": 0.0}, market.snapshots)
    assert two_lines().optimize_timedec(market_dispatch=market, **both) == OPTIMAL
    assert len(solves) > 1 and all(inner.keys is None for inner in solves[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("routine", "arguments"),
    [
        ("optimize_with_rolling_horizon", {"horizon": 3, "overlap": 1}),
        ("optimize_transmission_expansion_iteratively", {"max_iterations": 2}),
        ("optimize_mga", {"weights": {"Generator": {"p_nom": {"dear": 1}}}, "slack": 0.2}),
        ("solve_model", {}),
    ],
)
def test_pypsas_routines(solves, both, routine, arguments):
    n = two_lines()
    n.generators.loc["dear", ["p_nom_extendable", "capital_cost"]] = True, 1.0
    n.lines[["s_nom_extendable", "capital_cost", "carrier"]] = True, 1.0, "AC"
    n.optimize(solver_name="timedec", **both)
    getattr(n.optimize, routine)(solver_name="timedec", solver_options=both, **arguments)
    assert len(solves) > 1 and all(later.start is not None for later in solves[1:])
    assert all(solve.outcome.status == "optimal" for solve in solves)


def edited(**changes):
    def edit(path):
        with np.load(path) as stored:
            arrays = {name: changes.get(name, np.copy)(stored[name]) for name in stored}
        with path.open("wb") as file:
            np.savez(file, **{name: part for name, part in arrays.items() if part is not None})

    return edit


def flip_a_value(path):
    with np.load(path) as stored:
        values = stored["point_x"].tobytes()
    path.write_bytes(path.read_bytes().replace(values, values[::-1]))


FAULTS = {
    "empty": (lambda path: path.write_bytes(b""), "truncated"),
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
    "basis": (lambda path: path.write_text("HiGHS v1\nValid\n"), "not written by"),
    "folder": (lambda path: (path.unlink(), path.mkdir()), "regular file"),
    "damaged": (flip_a_value, "CRC"),
    "other arrays": (edited(timedec_start=lambda _: None), "not written by"),
    "newer": (edited(timedec_start=lambda version: version + 1), "format 2"),
    "unrelated": (edited(columns=lambda keys: keys + 1), "only 0%"),
    "incomplete": (edited(point_y=lambda _: None), "point_y"),
    "short": (edited(point_x=lambda x: x[1:]), "wrong size"),
    "pickle": (edited(point_x=lambda x: x.astype(object)), "pickle"),
    "infinite": (edited(point_y=lambda y: y + np.inf), "infinite"),
    "absurd": (edited(iterate1_x=lambda x: x + 1e300), "absurd"),
    "negative mu": (edited(iterate0_mu=np.negative), "barrier"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_file_is_a_cold_start_with_a_warning(solved, path, caplog, fault):
    spoil, cause = FAULTS[fault]
    write(path, solved)
    spoil(path)
    assert StartFiles(path).read(solved.scaled, solved.keys) is None
    (warning,) = warnings_in(caplog)
    assert path.name in warning and cause in warning.partition("cannot be used")[2]


def test_misleading_content_does_not_change_the_optimum(solved, path):
    write(path, solved)
    every_tag = np.indices((6, 2, 4, 4, 5)).reshape(5, -1).T - [1, 0, 1, 1, 2]
    edited(point_x=np.negative, point_y=lambda y: -1e9 * y, binding=lambda _: every_tag)(path)
    n = two_lines()
    assert n.optimize_timedec(horizon=2, warmstart_fn=path) == OPTIMAL
    assert n.objective == pytest.approx(4 * (100 * 10 + 80 * 50))


@pytest.mark.parametrize("target", ["missing/run.start", ".", 3])
def test_a_path_that_cannot_be_written_is_refused_before_the_build(tmp_path, monkeypatch, target):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="`basis_fn`"):
        two_lines().optimize_timedec(basis_fn=target, extra_functionality=pytest.fail)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_warns_once_and_keeps_the_last_file(solved, path, monkeypatch, caplog):
    def fail(file, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_text("earlier")
    monkeypatch.setattr(np, "savez", fail)
    write(path, solved, times=2)
    assert len(warnings_in(caplog)) == 1 and "No space" in caplog.text
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "earlier"


@pytest.mark.skipif(os.name == "nt", reason="symbolic links need privileges")
def test_a_file_is_written_through_a_link_with_the_usual_permissions(solved, path):
    link, plain = path.with_name("link"), path.with_name("plain")
    link.symlink_to(path)
    plain.touch()
    write(link, solved)
    assert link.is_symlink() and path.stat().st_mode == plain.stat().st_mode


def test_a_comparison_takes_no_start_file(path):
    with pytest.raises(TypeError, match="cold solves"):
        compare(two_lines(), warmstart_fn=path)
