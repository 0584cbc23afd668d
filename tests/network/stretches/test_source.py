"""Several smaller PyPSA models give the answer of the whole one."""

import numpy as np
import pandas as pd
import pytest

from tests import reference
from tests.networks import meshed, one_bus, slow, with_features

OPTIMAL = ("ok", "optimal")


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (
            ["weightings", "cyclic_reservoir", "battery", "co2_cap", "energy_sums", "set_points"],
            {"workers": 2},
        ),
        slow(["commitment", "delays", "hydrogen", "level_set_points"], {}),
        (
            ["quadratic_costs", "second_area", "operational_limit", "piecewise_costs"],
            {"redispatch_limit": 0.05},
        ),
    ],
    ids=["storage and budgets", "look-back", "corrective"],
)
@pytest.mark.quick(1)
def test_same_answer(names, options, as_if_large):
    n = meshed(hours=36)
    options = options | with_features(n, names) | {"horizon": 4}
    whole = n.copy()
    assert whole.optimize_timedec(stretch=False, **options) == OPTIMAL
    assert n.optimize_timedec(stretch="12h", **options) == OPTIMAL
    assert (n.timedec.stretches, whole.timedec.stretches) == (3, 1)
    assert n.objective == pytest.approx(whole.objective, rel=1e-7)
    np.testing.assert_allclose(n.global_constraints.mu, whole.global_constraints.mu, rtol=1e-5)
    ours, theirs = reference.tables(n), reference.tables(whole)
    assert {name: table.shape for name, table in ours.items()} == {
        name: table.shape for name, table in theirs.items()
    }
    for name in ["Generator.p", "Link.p1", "Bus.v_ang"]:
        pd.testing.assert_frame_equal(
            ours[name], theirs[name], atol=0.02, check_freq=False, obj=name
        )
    pd.testing.assert_series_equal(
        n.statistics.revenue(), whole.statistics.revenue(), rtol=1e-3, atol=1
    )


def test_chosen_when_one_model_would_not_fit(monkeypatch):
    monkeypatch.setattr("pypsa_timedec.network.stretches.choosing.available_bytes", lambda: 1000)
    monkeypatch.setattr("pypsa_timedec.network.stretches.choosing.STRETCH_VARIABLES", 4)
    n = one_bus([40, 40, 90, 70], ramp=20)
    assert n.optimize_timedec(horizon=1) == OPTIMAL
    assert n.timedec.stretches == 2
    assert n.buses_t.marginal_price["a"].tolist() == pytest.approx([10, -30, 50, 10])
    with pytest.raises(MemoryError, match=r"GB.*extra_functionality.*stretch=False"):
        n.optimize_timedec(horizon=1, extra_functionality=print)


def test_infeasibility_is_named():
    n = one_bus([40, 40, 90, 90], ramp=20)
    n.remove("Generator", "dear")
    assert n.optimize_timedec(horizon=1, stretch=2) == ("warning", "infeasible")
    assert n.timedec.infeasibilities.iloc[0, :3].tolist() == [
        "Generator-p-ramp_limit_up",
        2,
        "cheap",
    ]
