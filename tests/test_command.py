"""What workflows expect of a solver: bare models, a command, a log file, and a diagnosis."""

import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr

from pypsa_timedec import command
from pypsa_timedec.core import stop_request
from tests import reference
from tests.networks import expandable, meshed, one_bus, sector_coupled, slow, two_lines

OPTIMAL, OURS = ("ok", "optimal"), {"solver_name": "timedec"}


@pytest.mark.parametrize("make", [sector_coupled, slow(meshed), slow(expandable)])
def test_a_model_from_a_file_with_the_users_own_row(make, tmp_path):
    model = make(hours=12).optimize.create_model()
    model.add_constraints(model["Generator-p"].isel(name=0).sum() <= 300, name="own")
    model.to_netcdf(tmp_path / "model.nc")
    ours = linopy.read_netcdf(tmp_path / "model.nc")
    assert model.solve("highs", log_to_console=False) == ours.solve("timedec", horizon=4) == OPTIMAL
    assert ours.objective.value == pytest.approx(model.objective.value, rel=1e-6)
    assert reference.worst_violation(model, ours) < 1e-3
    assert ours.constraints["own"].dual.item() == pytest.approx(
        model.constraints["own"].dual.item(), abs=1e-3
    )


@pytest.mark.filterwarnings("ignore:.*MultiIndex")
@pytest.mark.parametrize("n_units", [3, 4])
def test_the_duals_of_an_older_file_with_periods_keep_their_places(n_units, tmp_path):
    """Each unit sells all that it may, so its limit is worth the price. Four make a square."""
    snapshots = pd.MultiIndex.from_product([[2030, 2040], [0, 1]], names=["period", "timestep"])
    coords = xr.Coordinates.from_pandas_multiindex(snapshots, "snapshot")
    price = xr.DataArray(1.0 + np.arange(4 * n_units).reshape(4, -1), coords, ["snapshot", "unit"])
    price, model = price.assign_coords(unit=range(n_units)), linopy.Model()
    sold = model.add_variables(0 * price, name="sold")
    model.add_constraints(sold <= 2, name="limit")
    model.add_objective((-price * sold).sum())
    model.to_netcdf(tmp_path / "model.nc")
    saved = xr.load_dataset(tmp_path / "model.nc")
    saved.drop_vars("constraints-limit-scaling", errors="ignore").to_netcdf(tmp_path / "older.nc")
    ours = linopy.read_netcdf(tmp_path / "older.nc")
    assert ours.solve(**OURS) == OPTIMAL
    np.testing.assert_allclose(ours.constraints["limit"].dual.transpose(*price.dims), -price)


def test_a_model_that_pypsa_never_saw():
    """Sell up to 2 in each hour, and 5 in all: the third best hour is the margin."""
    model, price = linopy.Model(), pd.Series([3.0, 1, 4, 2], pd.RangeIndex(4, name="snapshot"))
    sold = model.add_variables(0, 2, coords=[price.index], name="sold")
    model.add_constraints(sold.sum() <= 5, name="stock")
    model.add_objective((sold * price).sum(), sense="max")
    assert model.solve(**OURS) == OPTIMAL and model.objective.value == pytest.approx(16)
    assert sold.solution.values == pytest.approx([2, 0, 2, 1])
    assert model.constraints["stock"].dual.item() == pytest.approx(2)
    with pytest.raises(TypeError, match="without its network"):
        model.solve(**OURS, branch_outages=None)


def test_a_model_without_snapshots_goes_to_highs(caplog):
    model = linopy.Model()
    x = model.add_variables(0, 5)
    model.add_constraints(x >= 2)
    model.add_objective(3 * x)
    assert model.solve(**OURS, workers=2, log_to_console=False) == OPTIMAL
    assert model.objective.value == 6 and "HiGHS solves it" in caplog.text
    with pytest.raises(TypeError, match="generator_outages"):
        model.solve(**OURS, generator_outages=["g"], emergency_rating=float("1"))


@pytest.mark.parametrize("is_bare", [False, True])
def test_the_model_says_which_rows_fail(is_bare):
    n = one_bus([50, 900, 50])
    assert (n.optimize.create_model().solve if is_bare else n.optimize)(**OURS)[1] == "infeasible"
    (label,) = n.model.compute_infeasibilities()
    name, place = n.model.constraints.get_label_position(label)
    assert (name, place["snapshot"]) == ("Bus-nodal_balance", 1)


def test_the_log_file_has_each_step_and_threads_set_the_workers(as_if_tightly_tied, tmp_path):
    n, log = sector_coupled(hours=12), tmp_path / "solver.log"
    lengths = []
    options = {"threads": 3, "callback": lambda _: lengths.append(log.read_text().count("gap"))}
    assert n.optimize(**OURS, solver_options=options, log_fn=log) == OPTIMAL
    assert lengths == list(range(1, len(n.timedec.history) + 1)) and n.timedec.workers == 3
    assert "Ended optimal" in log.read_text()


@pytest.mark.parametrize(("options", "warns"), [({}, True), slow({"branch_outages": None}, False)])
def test_mga_warns_that_it_drops_the_outages(options, warns, caplog):
    n = two_lines(1)
    n.generators[["p_nom_extendable", "capital_cost"]] = True, 1.0
    assert n.optimize_timedec() == OPTIMAL
    n.optimize.optimize_mga(**OURS, solver_options=options)
    assert ("without outages" in caplog.text) == warns


@pytest.mark.parametrize("options", [{"mip_gap": 0.03}, slow({"env": {"MIPGap": 0.03}})])
def test_gurobis_gap_counts_however_it_is_given(options):
    pytest.importorskip("gurobipy")
    n = one_bus([50, 150])
    n.generators[["committable", "p_min_pu"]] = True, 0.2
    assert n.optimize_timedec(solver_name="gurobi", solver_options=options) == OPTIMAL
    assert n.timedec.gap_tolerance == 0.03


@pytest.fixture
def timedec(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    two_lines(2).export_to_netcdf("n.nc")
    return lambda line: (command.main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize(
    ("line", "cheap"),
    [
        ("out.nc", 180),
        ("out --outages --workers 1", 100),
        slow("out.nc --outages one --overload-cost 1", 180),
    ],
)
def test_the_command_solves_and_reports(timedec, line, cheap):
    code, out, err = timedec(f"n.nc {line}")
    assert code == 0 and "ok, optimal" in out and "gap" in err
    assert pypsa.Network(line.split()[0]).generators_t.p["cheap"].tolist() == pytest.approx(
        [cheap] * 2
    )


def test_without_a_whole_new_output_the_old_one_stays(timedec, monkeypatch):
    Path("out.nc").write_text("earlier")
    one_bus([900]).export_to_netcdf("short.nc")
    code, out, _ = timedec("short.nc out.nc")
    assert code == 1 and "infeasible" in out

    def fill_the_disk(n, path):
        path.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(pypsa.Network, "export_to_netcdf", fill_the_disk)
    assert timedec("n.nc out.nc --quiet")[0] == 2 and Path("out.nc").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["n.nc", "out.nc", "short.nc"]


@pytest.mark.parametrize(
    ("owner", "name", "signals", "expected"),
    [
        (command, "_load", ["SIGTERM"], 130),
        (command, "_solve_network", ["SIGINT"], 1),
        (command, "_solve_network", ["SIGTERM", "SIGINT"], 130),
        (pypsa.Network, "export_to_netcdf", ["SIGTERM", "SIGTERM"], 0),
        slow(pypsa.Network, "export_to_netcdf", ["SIGINT", "SIGINT"], 130),
    ],
)
def test_signals_to_the_command(timedec, monkeypatch, request, owner, name, signals, expected):
    original, before = getattr(owner, name), signal.signal(signal.SIGINT, print)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def signalled(*args):
        for sent in signals:
            signal.raise_signal(getattr(signal, sent))
        return original(*args)

    monkeypatch.setattr(owner, name, signalled)
    code, _, err = timedec("n.nc out.nc --quiet")
    assert code == expected and ("Nothing was written" in err) == bool(code)
    assert {path.name for path in Path().iterdir()} == {"n.nc"} | (set() if code else {"out.nc"})
    assert signal.getsignal(signal.SIGINT) is print and not stop_request.is_made


def test_the_start_file_is_both_read_and_written_even_outside_the_main_thread(timedec, monkeypatch):
    passed = {}
    monkeypatch.setattr(command, "_solve_network", lambda _, options, __: passed.update(options))
    with ThreadPoolExecutor(1) as thread:
        thread.submit(timedec, "n.nc out.nc --start-file n.start").result()
    assert passed["basis_fn"] == passed["warmstart_fn"] == "n.start"


def test_an_output_folder_keeps_the_users_other_files(timedec):
    two_lines(2).export_to_csv_folder("study")
    own = [
        Path("study", name) for name in ("notes.txt", "prices.csv", ".git/HEAD", "raw/lines.csv")
    ]
    for path in own:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    assert timedec("study study")[0] == 0
    Path("study/stores.csv").write_text("name,bus\nof an earlier network,a\n")
    assert timedec("n.nc study")[0] == 0
    assert [path.read_text() for path in own] == ["mine"] * len(own)
    solved = pypsa.Network("study")
    assert solved.stores.empty and solved.generators_t.p["cheap"].tolist() == [180, 180]
    assert not list(Path("study").glob(".timedec*"))


@pytest.mark.parametrize(
    "line",
    ["missing.nc o.nc", "cut.nc o.nc", "weather.nc o.nc", "notes.txt o.nc", "empty o.nc",
     "n.nc no/o.nc", "n.nc o.txt", "n.nc .", "n.nc o.nc --outages nine",
     "n.nc o.nc --overload-cost 9", "n.nc o.nc --slack-weights p_nom"],
)  # fmt: skip
def test_bad_input_gets_one_line(timedec, line):
    Path("cut.nc").write_bytes(Path("n.nc").read_bytes()[:3000])
    Path("notes.txt").write_text("no network")
    Path("empty").mkdir()
    xr.Dataset({"wind": ("time", np.ones(3))}).to_netcdf("weather.nc")
    code, out, err = timedec(line)
    assert (code, out, err.count("\n")) == (2, "", 1) and err.startswith("timedec: ")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (";load\n0;50\n1;80\n", "semicolons"),
        ("\tload\n0\t50\n1\t80\n", "tabs"),
        (',load\n0,"50,5"\n1,80\n', "'50,5'"),
        ("Loads in MW,\n,load\n0,50\n1,80\n", "loads-p_set.csv"),
        ("load,\n50,0\n80,1\n", "must come first"),
        ("0,50\n1,80\n", "2 snapshots"),
        (",load\n0,50\n1,80\n,\n", "empty rows"),
        (",lo\xe4d\n0,50\n1,80\n", "UTF-8"),
        (",load\n0,inf\n1,80\n", "infinite"),
    ],
)
@pytest.mark.quick(3)
def test_a_series_that_pypsa_would_misread_is_refused(timedec, text, cause):
    one_bus([50, 80]).export_to_csv_folder("study")
    Path("study/loads-p_set.csv").write_bytes(text.encode("cp1252"))
    code, _, err = timedec("study o.nc")
    assert code == 2 and cause in err and (cause == "infinite" or "loads-p_set.csv" in err)


def test_a_failed_write_keeps_the_result_and_says_where(timedec, monkeypatch):
    def held_open(*_):
        raise PermissionError("It is open in another program")

    monkeypatch.setattr(pypsa.Network, "export_to_csv_folder", held_open)
    code, _, err = timedec("n.nc out --quiet")
    (kept,) = Path().glob("out-*.nc")
    assert code == 2 and kept.name in err and pypsa.Network(kept).objective > 0


def test_a_missing_library_is_known_before_the_solve(timedec, monkeypatch):
    monkeypatch.setitem(sys.modules, "tables", None)
    code, out, err = timedec("n.nc out.h5")
    assert (code, out) == (2, "") and "pip install tables" in err


@pytest.mark.skipif(os.name == "nt", reason="Links need special rights on Windows.")
@pytest.mark.slow
def test_the_output_may_be_a_link_or_the_current_folder(timedec, monkeypatch):
    Path("latest.nc").symlink_to("n.nc")
    assert timedec("n.nc latest.nc")[0] == 0 and Path("latest.nc").is_symlink()
    assert pypsa.Network("n.nc").objective > 0
    two_lines(2).export_to_csv_folder("v1.2")
    monkeypatch.chdir("v1.2")
    assert timedec(". .")[0] == 0 and pypsa.Network(".").objective > 0


OLD_STUDY = """
import numpy as np, pandas as pd, pypsa
def solved(periods, **arguments):
    rng, n = np.random.default_rng(0), pypsa.Network()
    n.set_snapshots(pd.date_range("2030", periods=24, freq="h"))
    if periods:
        n.investment_periods = [2030, 2040]
    n.madd("Bus", list("abc"))
    n.madd("Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), x=0.1, s_nom=50)
    series = lambda low, high: pd.Series(rng.uniform(low, high, len(n.snapshots)), n.snapshots)
    n.add("Load", "town", bus="c", p_set=series(60, 140))
    n.madd("Generator", ["wind", "gas"], bus=list("ac"), p_nom_extendable=True,
           capital_cost=[150, 90])
    n.generators_t.p_max_pu["wind"] = series(0, 1)
    n.generators_t.marginal_cost["gas"] = series(30, 50)
    own = lambda n, _: n.model.add_constraints(n.model["Generator-p_nom"].sum() <= 250, name="own")
    outcome = n.optimize(extra_functionality=own, multi_investment_periods=periods, **arguments)
    assert outcome == ("ok", "optimal")
    return [n.objective, *n.generators.p_nom_opt, *n.buses_t.marginal_price.to_numpy().ravel()]
for periods in (False, True):
    ours, theirs = solved(periods, remote=Timedec()), solved(periods)
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-4)
"""


@pytest.mark.slow
def test_the_manuals_recipe_in_the_environment_of_an_older_workflow(tmp_path):
    """`TIMEDEC_OLD_PYTHON` names such an environment's interpreter, and else one is installed."""
    if not (python := os.environ.get("TIMEDEC_OLD_PYTHON")):
        subprocess.run([sys.executable, "-m", "venv", tmp_path / "old"], check=True)
        python = tmp_path / "old" / "bin" / "python"
        pins = "pypsa==0.30.2 linopy==0.3.14 pandas==2.2.* xarray==2024.9.0 numpy<2 highspy<1.9"
        subprocess.run([python, "-m", "pip", "install", "-q", *pins.split()], check=True)
    manual = (Path(__file__).parents[1] / "docs" / "workflows.md").read_text("utf-8")
    (recipe,) = re.findall(r"```py\n(.*?)```", manual, re.DOTALL)
    recipe = recipe.replace(
        "/opt/timedec/bin/timedec", str(Path(sys.executable).with_name("timedec"))
    )
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    script = recipe.rpartition("n.optimize(")[0] + OLD_STUDY
    done = subprocess.run(
        [python, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
