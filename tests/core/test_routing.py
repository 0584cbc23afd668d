"""The table of methods, row by row."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pypsa_timedec.core import AppSettings, Partition, Plan
from pypsa_timedec.core.routing import choose

MODEL = {
    "has_integers": False, "coupling": "", "has_capacities": False, "counts_statuses": False,
    "has_long_lived_choices": False,
    "is_small": False, "work_per_step": 1e9, "n_snapshots": 168, "solver_name": "highs",
    "is_one_search": lambda *_: False,
}  # fmt: skip
PLAN = Plan(Partition(np.arange(0, 168, 24), 168, 1), app=AppSettings(max_iterations=9))
STORAGE, INTEGERS = {"coupling": "storage"}, {"has_integers": True}


@pytest.mark.parametrize(
    ("model", "plan", "expected"),
    [
        ({}, {}, "App Polish"),
        ({}, {"app": AppSettings(polish=False)}, "App"),
        (STORAGE, {}, "InteriorPoint Polish"),
        (STORAGE, {"app": AppSettings(flat=True)}, "App Polish"),
        (STORAGE, {"has_own_horizon": True}, "InteriorPoint Polish"),
        (STORAGE | {"is_small": True}, {}, "Undecomposed"),
        (STORAGE | {"is_small": True}, {"has_own_horizon": True}, "App Polish"),
        (STORAGE | {"solver_name": "gurobi"}, {}, "Undecomposed"),
        ({"coupling": "capacities", "has_capacities": True}, {}, "InteriorPoint Undecomposed"),
        (INTEGERS, {}, "Commitment"),
        (INTEGERS | {"has_long_lived_choices": True}, {}, "LongLivedFirst"),
        (INTEGERS | {"counts_statuses": True}, {}, "UndecomposedSearch"),
        (INTEGERS | {"is_one_search": lambda *_: True}, {}, "UndecomposedSearch"),
    ],
)
def test_each_kind_of_model_gets_its_methods(model, plan, expected):
    model, plan = SimpleNamespace(**MODEL | model), replace(PLAN, **plan)
    assert [type(method).__name__ for method in choose(model, plan).methods] == expected.split()
    (safest,) = choose(model, plan, is_last_resort=True).methods
    assert safest.is_last_resort


@pytest.mark.parametrize(("n_snapshots", "iterations"), [(24, 0), (25, 9)])
def test_app_does_not_iterate_before_a_single_window(n_snapshots, iterations):
    app, _ = choose(SimpleNamespace(**MODEL | {"n_snapshots": n_snapshots}), PLAN).methods
    assert app.settings.max_iterations == iterations
