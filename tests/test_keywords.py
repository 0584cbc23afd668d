"""What `n.optimize()` passes on to linopy and the solver."""

import logging
import threading
import traceback

import linopy
import pypsa
import pytest

from pypsa_timedec import compare
from pypsa_timedec.solvers.linopy import check_solver

SECRET = "not-for-logs"
OPTIMAL = ("ok", "optimal")


def needs(solver):
    if solver not in linopy.available_solvers:
        pytest.skip(f"{solver} is not installed")


def two_plants(hours=2):
    """The optimum is 100 * 10 + 50 * 50 an hour."""
    n = pypsa.Network(snapshots=range(hours))
    n.add("Bus", ["a", "b"])
    n.add("Line", ["ab", "ba"], bus0="a", bus1="b", x=0.1, r=0.01, s_nom=100)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=200, marginal_cost=[10, 50])
    n.add("Load", "town", bus="b", p_set=150)
    return n


@pytest.mark.parametrize(
    "options", [{"licence_key": SECRET}, {"solver": SECRET}, {"solver": [SECRET]}]
)
def test_highs_names_a_rejected_option_but_not_its_value(options):
    with pytest.raises(ValueError, match=next(iter(options))) as caught:
        two_plants().optimize_timedec(solver_options=options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("time_limit", [None, 1000])
def test_the_time_limit_among_the_solver_options_holds(time_limit):
    outcome = two_plants().optimize_timedec(
        solver_options={"time_limit": 0.0}, time_limit=time_limit
    )
    assert outcome == ("warning", "time_limit")


@pytest.mark.parametrize(
    ("options", "time_limit"), [({"timelimit": 0}, 1000), ({"TimeLimit": 1000}, 5)]
)
def test_gurobi_gets_the_earlier_time_limit(monkeypatch, options, time_limit):
    needs("gurobi")
    given, solve = [], linopy.Model.solve
    monkeypatch.setattr(
        linopy.Model, "solve", lambda *args, **kw: given.append(kw) or solve(*args, **kw)
    )
    two_plants().optimize_timedec(
        solver_name="gurobi", solver_options=options, time_limit=time_limit
    )
    assert given[-1]["TimeLimit"] <= min(time_limit, *options.values())


@pytest.mark.parametrize(
    "arguments",
    [
        {"io_api": "direct", "threads": 1, "presolve": "on", "sanitize_zeros": False, "env": None},
        {"solver_options": {"io_api": "lp", "progress": False}, "slice_size": 10},
        {"solver_name": "gurobi", "io_api": "direct", "Method": 1, "TimeLimit": 99, "threads": 1},
        {"solver_name": "gurobi", "env": {"Threads": 1}},
        {"solver_name": "cbc", "io_api": "lp", "threads": 1},
    ],
)
@pytest.mark.quick(2)
def test_arguments_of_n_optimize_are_accepted(arguments):
    needs(arguments.get("solver_name", "highs"))
    ours, theirs = two_plants(), two_plants()
    assert theirs.optimize(**arguments) == OPTIMAL
    assert ours.optimize_timedec(branch_outages=[], **arguments) == OPTIMAL
    assert ours.objective == pytest.approx(theirs.objective)


def test_a_keyword_reaches_the_solver():
    with pytest.raises(ValueError, match="presolve"):
        two_plants().optimize_timedec(presolve="sometimes")


def test_a_file_that_is_not_written_is_named(tmp_path, caplog):
    assert two_plants().optimize_timedec(solution_fn=tmp_path / "solver.sol") == OPTIMAL
    assert "Ignoring solution_fn" in caplog.text


@pytest.mark.parametrize("solver", ["highs", "gurobi", "cbc", "glpk"])
@pytest.mark.parametrize("call", [pypsa.Network.optimize_timedec, compare])
@pytest.mark.parametrize(("slip", "meant"), [("horizn", "horizon"), ("io_apy", "io_api")])
def test_a_misspelt_argument_is_not_taken_for_a_solver_option(call, solver, slip, meant):
    needs(solver)
    with pytest.raises(TypeError, match=f"Did you mean `{meant}`"):
        call(two_plants(), solver_name=solver, **{slip: 3})


@pytest.mark.slow
def test_compare_takes_the_same_keywords_and_keeps_secrets():
    table = compare(
        two_plants(),
        peers=["undecomposed"],
        io_api="direct",
        threads=1,
        peer_options={"presolve": [SECRET]},
    )
    assert table.loc["timedec", "cost"] == pytest.approx(7000)
    assert table.loc["undecomposed", "status"] == "error"
    assert SECRET not in table.loc["undecomposed", "condition"]


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("gurobi", {"Threads": SECRET}),
        ("gurobi", {"licence_key": SECRET}),
        ("gurobi", {"env": {"Threads": SECRET}}),
        ("glpk", {"licence_key": SECRET}),
    ],
)
def test_other_solvers_print_no_values(solver, options, caplog, capfd):
    needs(solver)
    with caplog.at_level(logging.INFO, "linopy"), pytest.raises(ValueError) as caught:
        two_plants().optimize_timedec(solver_name=solver, solver_options=options)
    error, said = caught.value, [caplog.text, *capfd.readouterr()]
    while error is not None:
        said.append(repr(error))
        error = error.__context__
    assert SECRET not in "".join(said)


@pytest.mark.parametrize("io_api", ["lp", "direct"])
def test_gurobi_environments_are_closed(monkeypatch, io_api):
    gurobipy, opened = pytest.importorskip("gurobipy"), []

    class Recorded(gurobipy.Env):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            opened.append(self)

    monkeypatch.setattr(gurobipy, "Env", Recorded)
    assert two_plants().optimize_timedec(solver_name="gurobi", io_api=io_api) == OPTIMAL
    with pytest.raises(ValueError, match="Speed"):
        two_plants().optimize_timedec(solver_name="gurobi", io_api=io_api, Speed=11)
    assert len(opened) > 2
    for env in opened:
        with pytest.raises(gurobipy.GurobiError):
            gurobipy.Model(env=env)


def test_the_users_gurobi_environment_stays_open_and_in_this_process():
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env() as env:
        n = two_plants()
        assert n.optimize_timedec(solver_name="gurobi", env=env) == OPTIMAL
        assert "gurobi" in n.timedec.solvers
        with pytest.raises(ValueError, match="`env` cannot be sent"):
            n.optimize_timedec(solver_name="gurobi", env=env, workers=2)
        gurobipy.Model(env=env).close()


def test_a_solve_in_another_thread_hides_nothing_of_this_one(monkeypatch, caplog, capfd):
    needs("glpk")
    meeting, solve = threading.Barrier(2, timeout=60), linopy.Model.solve

    def paused(*args, **kwargs):
        meeting.wait()
        meeting.wait()
        return solve(*args, **kwargs)

    monkeypatch.setattr(linopy.Model, "solve", paused)
    thread = threading.Thread(target=check_solver, args=("glpk", {}))
    with caplog.at_level(logging.INFO, "linopy"):
        thread.start()
        meeting.wait()
        print("printed")
        logging.getLogger("linopy").info("logged")
        meeting.wait()
        thread.join()
    assert caplog.messages == ["logged"]
    assert capfd.readouterr().out == "printed\n"


@pytest.mark.parametrize("crossover", ["on", "off"])
def test_highs_may_use_its_interior_point(crossover):
    n, options = two_plants(), {"solver": "ipm", "run_crossover": crossover}
    assert n.optimize_timedec(solver_options=options) == OPTIMAL
    assert n.objective == pytest.approx(7000)
