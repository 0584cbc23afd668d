"""A saved report keeps the tables among the security arguments."""

import pandas as pd
import pypsa
import pytest

from pypsa_timedec.report.text import from_text, to_text
from tests.test_redispatch import two_buses


@pytest.mark.quick(1)
@pytest.mark.parametrize("has_periods", [False, True])
def test_ratings_by_snapshot_reach_the_audit_of_a_saved_network(has_periods, tmp_path):
    n = two_buses()
    n.set_snapshots(pd.date_range("2030", periods=2, freq="h"))
    n.generators_t.p_max_pu["wind"], n.snapshot_weightings.loc[:, :] = 0.75, 2.0
    if has_periods:
        n.investment_periods = [2030, 2040]
    pairs = pd.MultiIndex.from_product([["Line"], ["a", "b"]])
    security = {
        "emergency_rating": pd.DataFrame(1.25, n.snapshots, pairs),
        "short_term_rating": pd.DataFrame({"a": 3.0, ("Line", "b"): 3}, n.snapshots),
    }
    n.optimize_timedec(multi_investment_periods=has_periods, overload_cost=1.0, **security)
    n.export_to_netcdf(tmp_path / "n.nc")
    opened = pypsa.Network(tmp_path / "n.nc")

    assert opened.timedec.overload_energy == pytest.approx(2 * 45 * 2 * len(n.snapshots))
    assert opened.timedec.audit()["loading"].max() == pytest.approx(120 / 75)
    pd.testing.assert_frame_equal(opened.timedec.audit(), n.timedec.audit(), check_dtype=False)
    security["planned_outages"] = pd.DataFrame(False, n.snapshots, pairs.to_flat_index())
    opened.timedec.security |= security
    for name, table in security.items():
        again = from_text(to_text(opened.timedec)).security[name]
        pd.testing.assert_frame_equal(again, table, check_freq=False, check_index_type=False)
