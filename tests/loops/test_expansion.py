"""Ratings in MVA through PyPSA's iterative expansion, against capacities worked out on paper."""

import numpy as np
import pandas as pd
import pytest

from pypsa_timedec.loops.expansion import _scaled
from tests.networks import slow, two_lines


@pytest.mark.parametrize("argument", ["emergency_rating", slow("short_term_rating")])
def test_a_rating_grows_with_its_line(argument):
    """Each line must carry 180 MW alone. One has a column, and the other a time series."""
    n = two_lines(1)
    n.lines = n.lines.assign(
        s_nom_extendable=True, s_nom_min=100.0, s_nom_opt=100.0, capital_cost=1.0, rate=120
    )
    n.lines_t["rate"] = pd.DataFrame({"two": 125.0}, n.snapshots)
    options = {"branch_outages": None, "emergency_rating": "rate"}
    if argument == "short_term_rating":
        options |= {argument: "rate", "redispatch_limit": 1.0}
    outcome = n.optimize.optimize_transmission_expansion_iteratively(
        max_iterations=1, solver_name="timedec", solver_options=options
    )
    assert outcome == ("ok", "optimal") and not n.timedec.is_stale
    assert n.lines["s_nom_opt"].tolist() == pytest.approx([150, 144], abs=1e-2)
    assert n.generators_t.p.at[0, "cheap"] == pytest.approx(180, abs=1e-2)
    assert n.timedec.audit()["loading"].max() == pytest.approx(1, abs=1e-4)
    assert n.lines["rate"].tolist() == [120, 120] and n.lines_t["rate"].at[0, "two"] == 125
    n.generators_t.p.loc[0, "cheap"] = 0.0
    assert n.timedec.is_stale


def test_special_ratings_keep_their_meaning_and_an_error_restores_them():
    n = two_lines(1)
    n.add("Line", ["three", "fixed"], bus0="a", bus1="b", x=0.1)
    n.lines["rate"] = ratings = [0, np.nan, np.inf, 120]
    growth = pd.Series({"one": 2.0, "two": 2.0, "three": 0.0})
    with pytest.raises(KeyboardInterrupt), _scaled(n, "rate", growth):
        np.testing.assert_array_equal(n.lines["rate"], ratings)
        n.lines["rate"] = 1.0
        raise KeyboardInterrupt
    np.testing.assert_array_equal(n.lines["rate"], ratings)
