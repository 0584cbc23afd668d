"""An infeasible network is told so early, with a cause that its user can relax."""

import numpy as np
import pypsa
import pytest

from pypsa_timedec.core.diagnosis import ElasticProblem
from pypsa_timedec.core.failures import TimeLimitError
from tests.networks import committed, one_bus

INFEASIBLE = ("warning", "infeasible")
HOURS = 40


def windy():
    """Wind gives at most 30 MW of the 100 that are needed."""
    n = pypsa.Network(snapshots=range(HOURS))
    n.add("Bus", "b")
    n.add("Load", "load", bus="b", p_set=100)
    n.add(
        "Generator", "wind", bus="b", p_nom_extendable=True, p_nom_max=100, capital_cost=10,
        p_max_pu=np.resize([0.2, 0.4], HOURS),
    )  # fmt: skip
    n.add("Carrier", "gas", co2_emissions=0.2)
    return n


def co2_cap():
    n = windy()
    n.add("Generator", "gas", bus="b", carrier="gas", p_nom=200, marginal_cost=50)
    n.add("GlobalConstraint", "co2", sense="<=", constant=60)
    return n, "GlobalConstraint-co2", 0.2 * 70 * HOURS - 60


def co2_in_a_store():
    """As in PyPSA-Eur's sector-coupled models, the cap is on a single variable."""
    n = windy()
    n.add("Carrier", "co2", co2_emissions=-1.0)
    n.add("Bus", ["fuel", "air"], carrier=["fuel", "co2"])
    n.add("Generator", "fuel", bus="fuel", p_nom=1000, marginal_cost=50)
    n.add("Link", "plant", bus0="fuel", bus1="b", bus2="air", efficiency2=0.2, p_nom=200)
    n.add("Store", "air", bus="air", carrier="co2", e_nom=1e4)
    n.add("GlobalConstraint", "co2", sense="<=", constant=60)
    return n, "GlobalConstraint-co2", 0.2 * 70 * HOURS - 60


def maximum_size():
    return windy(), "Generator-ext-p_nom-upper", 100 / 0.2 - 100


def maximum_size_beside_a_store():
    n = windy()
    n.add("Store", "store", bus="b", e_nom=1e4, e_cyclic=True)
    return n, "Generator-ext-p_nom-upper", 100 / 0.3 - 100


def minimum_size():
    n = windy()
    n.add(
        "Generator", "nuclear", bus="b", p_nom_extendable=True, p_nom_min=250, p_min_pu=0.5,
        capital_cost=10,
    )  # fmt: skip
    return n, "Generator-ext-p_nom-lower", 250 - 100 / 0.5


CAUSES = [co2_cap, co2_in_a_store, maximum_size, maximum_size_beside_a_store, minimum_size]


def blamed(n):
    return n.timedec.infeasibilities[["constraint", "amount"]].values.tolist()


@pytest.mark.parametrize("cause", CAUSES)
def test_the_cause_is_named_with_its_repair(cause):
    n, name, amount = cause()
    assert n.optimize_timedec() == INFEASIBLE
    assert blamed(n) == [[name, pytest.approx(amount)]]


@pytest.mark.parametrize("cause", CAUSES)
def test_a_ray_names_it_too(as_if_tightly_tied, cause):
    n, name, amount = cause()
    assert n.optimize_timedec() == INFEASIBLE
    assert set(n.timedec.history["stage"]) <= {"interior"} and len(n.timedec.history) < 20
    ((found, least),) = blamed(n)
    assert found == name and 0 < least <= amount * (1 + 1e-6)


@pytest.fixture
def no_time_to_diagnose(monkeypatch):
    def run_out_of_time(self, tolerance):
        raise TimeLimitError

    monkeypatch.setattr(ElasticProblem, "violations", run_out_of_time)


def test_a_ray_is_proof_enough(as_if_tightly_tied, no_time_to_diagnose):
    n, name, _ = co2_cap()
    assert n.optimize_timedec(workers=1) == INFEASIBLE and blamed(n)[0][0] == name


def test_a_ray_that_many_tolerances_could_explain_is_not_followed_up_without_end(
    as_if_tightly_tied, monkeypatch
):
    def never_end(self, tolerance):
        assert self.settings.seconds_left() < 600
        raise TimeLimitError

    monkeypatch.setattr(ElasticProblem, "violations", never_end)
    monkeypatch.setattr("pypsa_timedec.core.diagnosis.is_proof", lambda *_: False)
    n, name, _ = co2_cap()
    assert n.optimize_timedec(workers=1) == INFEASIBLE and blamed(n)[0][0] == name


def test_a_cap_just_below_zero_needs_no_step(as_if_tightly_tied):
    n, name, _ = co2_cap()
    n.global_constraints["constant"] = -0.5
    assert n.optimize_timedec() == INFEASIBLE and n.timedec.history.empty
    assert blamed(n) == [[name, pytest.approx(0.5)]]


def test_a_ray_on_a_commitments_tighter_rows_only_points_to_the_cause(as_if_tightly_tied):
    n = committed()
    n.loads_t.p_set.iloc[5, 0] = 1e4
    assert n.optimize_timedec(horizon=3, branch_outages=[]) == INFEASIBLE
    assert set(n.timedec.infeasibilities["snapshot"]) == {n.snapshots[5]}


def test_no_diagnosis_unless_it_is_wanted(as_if_tightly_tied):
    n, _, _ = co2_cap()
    assert n.optimize_timedec(compute_infeasibilities=False) == INFEASIBLE
    assert "diagnose" not in n.timedec.timings and n.timedec.infeasibilities.empty


def test_the_word_of_a_sub_horizon_is_not(no_time_to_diagnose):
    n = one_bus([50, 50, 1e4, 50], ramp=20)
    assert n.optimize_timedec(horizon=2, workers=1) == ("warning", "time_limit")
