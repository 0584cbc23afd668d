"""The report, its plots, the progress bar, and the comparison."""

import copy
from xml.etree import ElementTree

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_timedec import compare
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.report import plots
from tests import reference
from tests.networks import meshed, one_bus, two_lines, with_features


@pytest.fixture(scope="module")
def solved():
    n = meshed()
    with_features(n, ["battery"])
    n.optimize_timedec(horizon=4)
    yield n
    plt.close("all")


def test_the_report_says_what_each_stage_did(solved):
    report = solved.timedec
    assert report.history["stage"].unique().tolist() == ["start", "a-app", "polish"]
    assert report.cost == solved.objective and report.gap < 1e-6
    optimum = reference.solve_secure(solved.copy()).objective
    assert optimum * (1 - 1e-6) <= report.lower_bound <= optimum * (1 + 1e-9)
    assert {"build", "start", "iterate", "polish", "write"} <= set(report.timings.index)
    text = repr(report)
    assert f"{solved.objective:,.2f}" in text and "polish" in text and len(text.splitlines()) < 12


def test_plots_show_the_run(solved):
    report = solved.timedec
    assert report.plot_convergence().lines[0].get_ydata()[0] == report.history["mismatch"][0]
    seams = report.plot_dispatch().collections[-1].get_segments()
    assert [segment[0, 0] for segment in seams] == list(
        matplotlib.dates.date2num(solved.snapshots[[4, 8]])
    )
    assert report.dispatch["coal"].tolist() == solved.generators_t.p["coal"].tolist()
    dearest = report.binding_contingencies.groupby("outage")["mu"].sum().abs().max()
    assert report.plot_contingencies(top=2).patches[-1].get_width() == pytest.approx(dearest)


def test_a_notebook_shows_the_same_lines_as_a_table(solved):
    report = copy.copy(solved.timedec)
    report.approach = "a <b> & c"
    table = ElementTree.fromstring(report._repr_html_())
    assert " ".join(table.itertext()).split() == repr(report).split()
    assert [cell.text for cell in table[2]] == ["approach", "a <b> & c"]


def test_a_carrier_keeps_its_colour_and_idle_storage_gets_no_axis():
    def colors(**supply):
        storage = pd.DataFrame({"p": [0.0, 1e-9], "level": [1e-9, 0.0]})
        split, load = pd.DataFrame({"snapshots": [2]}), pd.Series([1.0, 1.0])
        ax = plots.dispatch(pd.DataFrame(supply), storage, load, {"wind": "red"}, split, None)
        assert len(ax.figure.axes) == 1
        return {area.get_label(): tuple(area.get_facecolor()[0]) for area in ax.collections[:3]}

    one = colors(coal=[5, 5], gas=[1, 9], oil=[0, 0], wind=[1, 2])
    other = colors(coal=[1, 9], gas=[5, 5], oil=[1, 2], wind=[0, 0])
    assert (one["coal"], one["gas"]) == (other["coal"], other["gas"])
    assert len({*one.values(), *other.values()}) == 4 and one["wind"] == (1, 0, 0, 1)


def test_a_heat_model_shows_heat_alone_and_no_unit_that_is_not_built():
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", ["heat", "gas"], carrier=["heat", "gas"])
    n.add("Load", ["homes", "cooking"], bus=["heat", "gas"], p_set=[40.0, 1.0])
    n.add("Generator", "well", bus="gas", p_nom=100, marginal_cost=20, carrier="gas")
    n.add(
        "Link", ["cheap", "costly"], bus0="gas", bus1="heat", efficiency=0.8, carrier="boiler",
        committable=True, p_nom_extendable=True, p_nom_max=100, capital_cost=[1, 9],
        shut_down_cost=1,
    )  # fmt: skip
    assert n.optimize_timedec() == ("ok", "optimal") and n.links_t.status["costly"].all()
    assert n.timedec.commitment.to_dict("list") == {"Link cheap": [1, 1], "Link costly": [0, 0]}
    assert n.timedec.supply.to_dict("list") == {"boiler": pytest.approx([40, 40])}
    assert n.timedec.plot_dispatch().get_ylabel() == "heat (MW)"


def test_the_progress_bar(capsys):
    one_bus([40, 40, 90, 70], ramp=20).optimize_timedec(horizon=2, progress=True)
    assert (
        "a-app, iteration 1" in (shown := capsys.readouterr().err)
        and "mismatch" in shown
        and "gap" in shown
    )


@pytest.mark.slow
def test_compare_by_hand():
    # A battery of 20 MWh should charge in the cheap first half. A rolling horizon cannot know.
    n = one_bus([50, 50, 50, 50, 150, 150])
    n.add("StorageUnit", "battery", bus="a", p_nom=20, marginal_cost=1)
    before = reference.tables(n)
    table = compare(n, horizon=2, overlap=0, extra_functionality=lambda n, snapshots: None)
    myopic = 10 * 400 + 50 * 100
    assert table["cost"].tolist() == pytest.approx([myopic - 20 * 39, myopic - 20 * 39, myopic])
    assert table["rel"].tolist() == pytest.approx([0, 0, 780 / (myopic - 780)], abs=1e-9)
    assert (table["violation"] < 1e-6).all() and (table["condition"] == "optimal").all()
    reference.assert_same_tables(before, reference.tables(n))


@pytest.mark.slow
def test_compare_shares_the_security_model_and_finds_broken_budgets():
    n = two_lines()
    n.generators.loc["cheap", "e_sum_max"] = 440
    table = compare(n, horizon=2, overlap=0, emergency_rating=1.3)
    assert table["cost"].tolist() == pytest.approx(
        [36000 - 40 * 440, 36000 - 40 * 440, 36000 - 40 * 520]
    )
    assert table.loc["rolling_horizon", "violation"] == pytest.approx(80)


@pytest.mark.slow
def test_a_peer_that_fails_or_overruns_is_a_row():
    def stall(n, snapshots):
        import time

        time.sleep(10_000 if len(snapshots) < 4 else 0)

    table = compare(
        two_lines(),
        horizon=2,
        extra_functionality=stall,
        time_limit=15,
        peer_options={"solver_name": "abacus"},
    )
    assert table["status"].tolist() == ["ok", "error", "warning"]
    assert "abacus" in table.loc["undecomposed", "condition"]
    assert (
        table.loc["rolling_horizon", "condition"] == "time_limit"
        and np.isnan(table["cost"].iloc[1:]).all()
    )


def test_a_limit_keeps_the_count_of_solvers():
    def run_out_of_time(row):
        raise TimeLimitError

    n = one_bus([40, 40, 90, 70], ramp=20)
    assert n.optimize_timedec(horizon=2, callback=run_out_of_time) == ("ok", "time_limit")
    assert list(n.timedec.solvers) == ["highs"]
