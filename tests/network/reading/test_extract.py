"""The program that is read from PyPSA's model: its timeless columns, and linopy's two forms."""

import numpy as np
import pytest

from pypsa_timedec.network.model import WholeModel
from pypsa_timedec.network.outages.arguments import Security
from pypsa_timedec.network.outages.contingencies import resolve
from pypsa_timedec.network.reading.recipe import Recipe, build_model
from tests.networks import committed, expandable, needs_linopy, one_bus


def read(n, extra_functionality=None, sparse=False):
    contingencies = resolve(n, n.snapshots, Security())
    source = WholeModel(
        n, n.snapshots, contingencies, Recipe({}, extra_functionality, False, sparse)
    )
    return source, source.build()


def test_only_what_spans_the_horizon_is_timeless():
    def peaks(n, snapshots):
        m, p = n.model, n.model["Generator-p"].sel(name="coal", drop=True)
        for name, hours in [("morning", [6, 7]), ("overall", [0, 47])]:
            m.add_constraints(p.isel(snapshot=hours) <= m.add_variables(name=name), name=name)

    source, problem = read(expandable(hours=48), peaks)
    timeless = {source.describe_column(k)[0] for k in np.flatnonzero(problem.snapshot < 0)}
    assert timeless == {"Generator-p_nom", "Line-s_nom", "StorageUnit-p_nom", "overall"}
    assert source.describe_column(np.flatnonzero(problem.snapshot == 6)[-1])[0] == "morning"
    assert problem.flows[0].columns.shape == (48, 7)


@pytest.mark.parametrize("first", [0, 1])
def test_times_beyond_the_horizon_give_pypsas_own_rows(first):
    n, rng = one_bus([50] * 4), np.random.default_rng(0)
    (up, down), (before, was_on) = rng.integers(0, 12, (2, 2, 60))
    n.add(
        "Generator", range(60), bus="a", p_nom=9, committable=True, ramp_limit_up=0.5,
        min_up_time=up, min_down_time=down,
        up_time_before=before * (was_on > 5), down_time_before=before * (was_on <= 5),
    )  # fmt: skip
    n.generators_t.status[n.generators.index[2:]] = rng.integers(0, 2, (4, 60))
    units, horizon = n.generators.copy(), n.snapshots[first:]
    ours = build_model(n, horizon, Recipe({}, None, False)).matrices
    assert n.generators.equals(units)
    theirs = n.optimize.create_model(horizon, consistency_check=False).matrices
    assert (ours.A != theirs.A).nnz == 0 and (ours.b == theirs.b).all()


def every_kind_of_unit():
    n = committed()
    n.generators.loc[["gas", "peak"], "p_nom_extendable"] = True
    n.generators.loc[["gas", "peak"], ["p_nom_max", "capital_cost"]] = 200.0, 9.0
    n.generators.loc["peak", "p_nom_mod"] = 40
    columns = ["maintainable", "maintenance_duration", "maintenance_events"]
    n.generators.loc[["coal", "gas", "peak", "wind"], columns] = True, 2, 1
    return n


@pytest.mark.parametrize("make", [committed, expandable, every_kind_of_unit])
@pytest.mark.quick(1)
@pytest.mark.slow
def test_the_sparse_form_gives_the_same_program(make):
    needs_linopy("0.10", "a sparse form")
    (_, dense), (_, sparse) = (read(make(), sparse=form) for form in (False, True))
    for name in ("cost", "lower", "upper", "row_lower", "row_upper"):
        np.testing.assert_allclose(getattr(sparse.program, name), getattr(dense.program, name))
    np.testing.assert_allclose(sparse.program.matrix.toarray(), dense.program.matrix.toarray())
    assert (sparse.integer == dense.integer).all() and (sparse.snapshot == dense.snapshot).all()
