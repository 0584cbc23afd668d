"""Child processes see the caller's classes and options."""

import subprocess
import sys

import pandas as pd
import pytest

from pypsa_timedec import compare
from tests.networks import meshed, with_features

SCRIPT = """
import linopy, pypsa, pypsa_timedec

class Checked(pypsa.Network):
    def determine_network_topology(self, *args, **kwargs):
        assert pypsa.options.params.statistics.round == 2
        assert linopy.options["display_max_rows"] == 3
        assert hasattr(self, "optimize_timedec") and hasattr(pypsa_timedec, "compare")
        return super().determine_network_topology(*args, **kwargs)

pypsa.options.params.statistics.round = 2
linopy.options["display_max_rows"] = 3
method = Checked.determine_network_topology
n = Checked(snapshots=range(2))
n.add("Bus", ["a", "b"])
n.add("Line", ["ab", "ba"], bus0="a", bus1="b", x=0.1, r=0.01, s_nom=100)
n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=200, marginal_cost=[10, 50])
n.add("Load", "town", bus="b", p_set=150)

print(*pypsa_timedec.compare(n, peers=["undecomposed"])["cost"].round())
print(*n.optimize_timedec(horizon=1, stretch=1, workers=2), round(n.objective))
print("same class", Checked.determine_network_topology is method)
"""


@pytest.mark.slow
def test_a_subclass_from_a_script_and_the_options_reach_the_workers():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout == "7000.0 7000.0\nok optimal 7000\nsame class True\n", done.stderr


@pytest.mark.slow
def test_investment_periods_survive_a_failed_run_and_the_way_to_a_worker():
    n = meshed(snapshots=pd.MultiIndex.from_product([[2030, 2040], range(2)]))
    with_features(n, ["battery"])
    arguments = {"horizon": 2, "multi_investment_periods": True, "branch_outages": []}
    cost = compare(n, peers=[], **arguments).loc["timedec", "cost"]
    assert n.optimize_timedec(time_limit=1e-9, **arguments) == ("warning", "time_limit")
    assert n.optimize_timedec(stretch=2, workers=2, **arguments) == ("ok", "optimal")
    assert n.objective == pytest.approx(cost)
    n.optimize(multi_investment_periods=True)
    assert n.objective == pytest.approx(cost)
