"""Ratings that change over time, the short-term rating, and phase shifters that respond."""

import numpy as np
import pandas as pd
import pytest

from tests import reference
from tests.network.outages.test_criteria import OPTIMAL, written_out
from tests.networks import meshed, needs_pypsa, seeds, two_lines, with_features
from tests.power_flow import assert_audit_has, flows_after


def rated():
    n = two_lines(3)
    n.lines["rate"] = [150.0, 120.0]
    n.lines["zero"] = [150.0, 0.0]
    n.lines_t["rate"] = pd.DataFrame({"two": [130.0, 105.0, np.inf]}, n.snapshots)
    return n


FACTORS = pd.DataFrame({"one": [1.3, 1.05, 1.5], ("Line", "two"): 1.4})


@pytest.mark.parametrize(
    ("security", "cheap"),
    [
        ({"emergency_rating": "rate"}, [130, 105, 150]),
        ({"short_term_rating": FACTORS, "redispatch_limit": 0.175}, [130, 105, 135]),
        ({"emergency_rating": "zero"}, [100, 100, 100]),
        ({"emergency_rating": FACTORS}, [130, 105, 140]),
        ({"emergency_rating": FACTORS[::-1]}, [130, 105, 140]),
        ({"short_term_rating": "rate", "redispatch_limit": 1.0}, [130, 105, 150]),
        ({"short_term_rating": 1.1, "emergency_rating": 1.3}, [110, 110, 110]),
    ],
)
@pytest.mark.quick(2)
def test_ratings_by_hand(security, cheap):
    n = rated()
    cost = sum(10 * p + 50 * (180 - p) for p in cheap)
    assert written_out(n, **security).objective == pytest.approx(cost)
    assert n.optimize_timedec(horizon=2, **security) == OPTIMAL
    assert n.generators_t.p["cheap"].tolist() == pytest.approx(cheap)
    assert n.timedec.audit()["loading"].max() == pytest.approx(1)


@pytest.mark.parametrize("argument", ["emergency_rating", "short_term_rating"])
@pytest.mark.parametrize(
    ("rating", "message"),
    [
        (FACTORS[:2], "no row for the snapshot"),
        (FACTORS.replace(1.05, np.nan), "is NaN"),
        (FACTORS.rename(columns={"one": "three"}), "three"),
        (-FACTORS, "negative"),
        ("rates", "nearest names"),
    ],
    ids=["snapshots", "nan", "name", "negative", "column"],
)
def test_a_bad_rating_is_refused(argument, rating, message):
    n = rated()
    before = reference.tables(n)
    with pytest.raises(ValueError, match=message):
        n.optimize_timedec(**{argument: rating})
    reference.assert_same_tables(before, reference.tables(n))


def test_a_short_term_rating_needs_to_know_who_replaces_a_failed_unit():
    with pytest.raises(ValueError, match="give `slack_weights` too"):
        rated().optimize_timedec(
            generator_outages=["cheap"], redispatch_limit=1, short_term_rating=1.2
        )


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.slow
def test_phase_shifters_respond(seed):
    n = meshed(seed, hours=3)
    with_features(n, ["phase_shifters"], seed)
    security = {"emergency_rating": 0.6, "overload_cost": 100}
    still = written_out(n, **security).objective
    security["redispatch_limit"] = pd.Series({("Transformer", "steered"): 0.25})
    expected = written_out(n, **security).objective
    assert n.optimize_timedec(horizon=2, **security) == OPTIMAL
    assert n.objective == pytest.approx(expected, rel=2e-6) and expected < still - 1

    moves, audit = n.timedec.corrective_moves, n.timedec.audit(top=None)
    assert 0 < moves["change"].abs().max() <= 0.25 * 4 + 1e-6
    for (component, name), own in list(moves.groupby(["outage_component", "outage"]))[:2]:
        assert_audit_has(audit, name, flows_after(n, [(component, name)], moves=own))


def test_a_transformer_without_a_range_cannot_respond():
    needs_pypsa("1.3", "phase shifters")
    n = meshed(hours=1)
    with_features(n, ["phase_shifters"])
    with pytest.raises(ValueError, match="phase_shift_min"):
        n.optimize_timedec(redispatch_limit=pd.Series({("Transformer", "fixed"): 0.5}))


def test_a_binding_short_term_limit_is_reported_as_such():
    n = two_lines(1)
    n.optimize_timedec(short_term_rating=1.2, redispatch_limit=1.0)
    binding = n.timedec.binding_contingencies
    assert binding["limit"].tolist() == pytest.approx([120] * len(binding))
    assert binding["rent"].sum() == pytest.approx(120 * (50 - 10))
