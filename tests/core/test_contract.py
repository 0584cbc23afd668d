"""The one rule for the better answer, and the start that every method takes and returns."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pypsa_timedec.core import Partition, driver
from pypsa_timedec.core.app.consensus import App, AppSettings
from pypsa_timedec.core.app.polish import Polish
from pypsa_timedec.core.context import SolveStatistics
from pypsa_timedec.core.contract import Result, Start
from pypsa_timedec.core.problem.tolerances import Certificate
from pypsa_timedec.core.routing import InteriorPoint
from pypsa_timedec.core.undecomposed import Undecomposed
from tests import reference
from tests.networks import meshed


def answer(name, cost, error, status="suboptimal"):
    return Result(status, name, Certificate(cost, cost - error, error, 0.0))


def schedule(name, cost):
    return Result("suboptimal", name, Certificate(cost, cost, 0, 0).with_bound(-math.inf))


@pytest.mark.parametrize(
    ("earlier", "later", "point", "status"),
    [
        (answer("a", 100, 5), answer("b", 101, 1), "b", "suboptimal"),
        (answer("a", 100, 1), answer("b", 99, 5, "time_limit"), "a", "time_limit"),
        (answer("a", 100, 0, "optimal"), Result("time_limit"), "a", "optimal"),
        (answer("a", 100, 0, "optimal"), answer("b", 100, 1e-9, "optimal"), "b", "optimal"),
        (schedule("a", 100), schedule("b", 101), "a", "suboptimal"),
        (schedule("a", 100), schedule("b", 99), "b", "suboptimal"),
        (answer("a", 100, 5), Result("infeasible"), "a", "suboptimal"),
        (answer("a", 100, 5), Result("unbounded"), "a", "suboptimal"),
        (answer("a", 100, math.inf), Result("unbounded"), None, "unbounded"),
        (Result("error"), Result("infeasible"), None, "infeasible"),
    ],
)
def test_the_better_answer_is_kept(earlier, later, point, status):
    result = earlier.then(later)
    assert (result.point, result.status) == (point, status)


METHODS = {
    "one solve": Undecomposed(),
    "app": App(
        Partition(np.arange(0, 12, 4), 12, 1), AppSettings(polish=False, max_iterations=300)
    ),
    "polish": Polish(12),
    "interior": InteriorPoint(math.inf),
}


@pytest.mark.slow
def test_each_method_saves_solves_with_the_start_of_another(monkeypatch):
    solves = {}

    def try_all(methods, problem, start, context):
        first = Undecomposed()(problem, start, context)
        assert len(first.start.binding)
        for name, method in METHODS.items():
            for given in (Start(), first.start):
                result = method(
                    problem, given, own := replace(context, statistics=SolveStatistics())
                )
                assert result.certificate.cost == pytest.approx(first.certificate.cost, rel=1e-5)
                assert result.start.point is not None and len(result.start.binding)
                solves.setdefault(name, []).append(own.statistics.solvers.total())
        return first

    monkeypatch.setattr(driver, "in_turn", try_all)
    n = meshed()
    expected = reference.solve_secure(n)
    assert n.optimize_timedec(workers=1) == ("ok", "optimal")
    assert n.objective == pytest.approx(expected.objective)
    assert all(warm < cold for cold, warm in solves.values()), solves
