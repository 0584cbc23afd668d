"""What `n.optimize()` passes on to linopy and the solver."""

import traceback

import pypsa
import pytest

SECRET = "not-for-logs"


def two_plants():
    """The optimum is 100 * 10 + 50 * 50 in each of two hours."""
    n = pypsa.Network(snapshots=range(2))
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
