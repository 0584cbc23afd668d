"""Random networks that combine the oddities of real data, on every route, against HiGHS."""

import copy
import inspect
import math
from dataclasses import fields

import numpy as np
import pytest

from pypsa_timedec import optimize_timedec
from pypsa_timedec.core import driver
from pypsa_timedec.core.app.consensus import App
from pypsa_timedec.core.app.partition import Partition
from pypsa_timedec.core.context import Context, ProgressOnlyObserver
from pypsa_timedec.core.mip import large_fleet, relaxation, tuning
from pypsa_timedec.core.mip.events import Events
from pypsa_timedec.core.mip.long_lived import LongLivedFirst
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.core.routing import InteriorPoint
from pypsa_timedec.core.workers.pool import Pool
from pypsa_timedec.options import Options
from pypsa_timedec.run import in_network_units
from tests.conftest import cut_into_blocks, tie_tightly
from tests.draws import Draw, LongLivedDraw, network_of
from tests.islands import islands
from tests.networks import needs_pypsa

FAR = 10
BATCH, SLOW = 100, pytest.mark.slow
ROUTES = {
    "default": {"has_horizon": False},
    "windows": {},
    "app alone": {"polish": False, "max_iterations": 15},
    "flat start": {"init": "flat", "method": "app"},
    "interior": {},
    "undecomposed": {},
    "dive": {},
    "long-lived": {},
}
METHODS = {
    "app": (App, "__call__"),
    "interior": (InteriorPoint, "__call__"),
    "dive": (relaxation, "relax_and_dive"),
    "long-lived": (LongLivedFirst, "__call__"),
    "events": (Events, "relax"),
}
#: Draws whose answer or route turns on less than the tolerances: how each may differ.
PINNED = {
    # Its prices are 1e5 times the typical one. From the stalled iterate, HiGHS may fail too.
    13: ("a stall", "the last resort"),
    # A sub-horizon alone lacks 1e-6, beside coefficients of that size.
    557: ("the last resort",),
    # APP calls it infeasible, also after its rows have given way.
    1091: ("the last resort",),
    # Its prices span ten orders of magnitude, so the optimum is proved late, or not at all.
    1295: ("suboptimal", "the last resort"),
    # The optimum is zero, so that no relative gap closes.
    1445: ("suboptimal",),
    # Rows leave room of about 1e-6, so duals reach 1e5 and more, and the dual regularisation lets
    # them change too slowly. The next method finds the optimum.
    **dict.fromkeys([527, 642, 1309, 1581, 1857], ("a stall",)),
    # No drift: a store takes up free surplus, within its charger's limit, where HiGHS curtails.
    1849: ("a free variable too large",),
}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pypsa_timedec")


def setting(number):
    """Return the hours, the weightings and the arguments that the draws of a batch share."""
    rng = np.random.default_rng(number)
    hours = int(rng.integers(5, 10))
    weights = rng.choice([0.25, 1, 1, 3, 24, 730], hours) if number % 3 != 1 else 1.0
    shared = {"secure": number % 2 == 0, "linearized_unit_commitment": number % 7 == 6}
    return hours, weights, shared


def batch(number, size=BATCH):
    hours, weights, shared = setting(number)
    draws = [Draw(BATCH * number + k, hours, committable=k % 3 == 0) for k in range(size)]
    return draws, weights, shared


def route_of(island):
    routes = list(ROUTES)[:6]
    if island.rows.integer.any():
        routes = ["default", "windows", "undecomposed", "interior"]
    return routes[island.seed // 3 % len(routes)]


def solve(island, route):
    """Solve as `optimize_timedec` does, unverified. Also return the methods in their order."""
    public = inspect.signature(optimize_timedec).parameters
    defaults = {f.name: public[f.name].default for f in fields(Options) if f.name in public}
    defaults |= {"has_horizon": True, "solver_name": "highs", "solver_options": {}}
    options, scaled = Options(**defaults | ROUTES[route]), Scaled.of(copy.deepcopy(island.problem))
    hours, length, methods = island.problem.n_snapshots, 2 + island.seed % 2, []

    def choose(structure, plan, is_last_resort, choose=driver.choose):
        methods.append("last resort" if is_last_resort else "first choice")
        return choose(structure, plan, is_last_resort or route == "undecomposed")

    def noting(name, method):
        def noted(*arguments):
            methods.append(name)
            result = method(*arguments)
            if name == "interior" and not result.is_final:
                methods.append("stall")
            return result

        return noted

    with Pool(list, math.inf) as pool, pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(driver, "choose", choose)
        for name, (owner, attribute) in METHODS.items():
            monkeypatch.setattr(owner, attribute, noting(name, getattr(owner, attribute)))
        if route == "interior":
            tie_tightly(monkeypatch)
            cut_into_blocks(monkeypatch, 1 + island.seed % 4)
        if route == "dive":
            monkeypatch.setattr(relaxation, "is_large_fleet", lambda _, units: len(units) > 0)
            monkeypatch.setattr(tuning, "OVERLAPS_PER_MIDDLE", 2)
            monkeypatch.setattr(large_fleet, "_overlap", lambda _: 1)
        context = Context(
            options.tolerances(scaled), options.settings(scaled), pool, ProgressOnlyObserver()
        )
        partition = Partition(np.arange(0, hours, length), hours, overlap=1 * (island.seed % 5 > 0))
        return driver.solve_and_verify(
            scaled, options.plan(partition), context, lambda _: None
        ), methods


def detour(island, route, methods):
    """Say how a draw with an optimum left its route, if it did. A fallback hides any failure."""
    if "last resort" in methods:
        return "the last resort"
    has_integers = island.rows.integer.any()
    if route == "long-lived":
        return "one search" * (route not in methods)
    if route == "interior":
        return "a stall" * ("stall" in methods) if "interior" in methods else "no interior point"
    is_decomposed = route not in ("default", "undecomposed") and not has_integers
    return "no APP" * (is_decomposed and "app" not in methods)


def difference(island, route):
    """Say how the outcome or its route is wrong, if it is."""
    outcome, methods = solve(island, route)
    wrong = wrong_answer(island, route, outcome)
    return wrong or (math.isfinite(island.optimum) and detour(island, route, methods)) or None


def wrong_answer(island, route, outcome):
    rows, best = island.rows, island.optimum
    may_stop = route == "app alone" and outcome.status == "iteration_limit"
    if outcome.point is None:
        expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(best)
        is_right = may_stop or math.isnan(best) or outcome.status == expected
        return None if is_right else f"{outcome.status}: for {best}"
    x = outcome.scaled.values(outcome.point.x)
    if (violation := rows.violation(x)) > 1e-3:
        return f"a row is violated: by {violation}"
    cost, size = rows.cost @ x, max(abs(best), outcome.scaled.scaling.money)
    rounding, gap = (1e-5, 5.1e-3) if rows.integer.any() else (1e-6, 2e-6)
    if best == -math.inf or outcome.lower_bound > best + rounding * size:
        return f"a bound too high: {outcome.lower_bound} for {best}"
    if outcome.status != "optimal":
        return None if may_stop else f"{outcome.status}: with {cost} for {best}"
    if cost > best + gap * size:
        return f"a cost too high: {cost} for {best}"
    if cost < best - 1e-5 * size and math.isfinite(best) and not rows.integer.any():
        return f"a cost too low: {cost} for {best}"
    is_interior = route == "interior" and math.isfinite(best) and not rows.integer.any()
    return drift(island, outcome) if is_interior else None


def drift(island, outcome):
    """Prices and values need not be unique, but must not lie far outside the range of HiGHS's."""
    solved, (price, value) = in_network_units(outcome), island.rows.largest_price_and_value()
    scaling, costs = outcome.scaled.scaling, np.abs(island.rows.cost)
    ours = np.abs(solved.y[island.problem.balances]).max()
    if ours > FAR * max(price, costs.max()):
        return f"a price too large: {ours} for {price}"
    is_free = (costs == 0) & np.isinf(island.rows.upper)
    if (ours := np.abs(solved.x[is_free]).max(initial=0)) > FAR * max(value, scaling.power):
        return f"a free variable too large: {ours} for {value}"
    return None


@pytest.mark.parametrize(
    ("number", "size"), [(0, 18), *(pytest.param(k, BATCH, marks=SLOW) for k in range(20))]
)
def test_each_draw_has_pypsas_status_and_optimum(number, size):
    draws, weights, shared = batch(number, size)
    found = {(i.seed, route_of(i)): i for i in islands(draws, weights, **shared)}
    assert sum(math.isfinite(island.optimum) for island in found.values()) > size / 2
    differences = {seed: difference(island, route) for (seed, route), island in found.items()}
    # Rounding decides these, so with other versions a pinned draw may be right as well.
    assert not {
        seed: text
        for seed, text in differences.items()
        if text and text.partition(":")[0] not in PINNED.get(seed, ())
    }


def assert_right_and_count_routes(found, route, method):
    """Return how many of these draws were solved with the `method`."""
    runs = [(island, *solve(island, route)) for island in found]
    differences = {
        island.seed: wrong_answer(island, route, outcome)
        or (math.isfinite(island.optimum) and detour(island, route, methods))
        for island, outcome, methods in runs
    }
    assert not {
        seed: text
        for seed, text in differences.items()
        if text and text.partition(":")[0] not in PINNED.get(seed, ())
    }
    return sum(method in methods and outcome.status == "optimal" for _, outcome, methods in runs)


@pytest.mark.parametrize(
    ("number", "size"), [(30, 6), *(pytest.param(k, 50, marks=SLOW) for k in (31, 32))]
)
def test_draws_as_if_their_fleets_were_large(number, size):
    hours, weights, shared = setting(number)
    draws = [Draw(BATCH * number + k, hours, committable=True) for k in range(size)]
    dives = assert_right_and_count_routes(islands(draws, weights, **shared), "dive", "dive")
    assert dives >= size / 3


@pytest.mark.parametrize(
    ("number", "size", "maintained"),
    [
        (36, 6, False),
        *(pytest.param(k, 10 if k > 42 else 30, k > 42, marks=SLOW) for k in (38, 39, 43)),
    ],
)
def test_draws_with_modules_and_maintenance(number, size, maintained):
    needs_pypsa("1.3", "maintenance, and modules that are committed")
    hours, weights, shared = setting(number)
    hours = 25 if maintained else hours
    draws = [LongLivedDraw(BATCH * number + k, hours, k % 3 == 0, maintained) for k in range(size)]
    method = "events" if maintained else "long-lived"
    found = islands(draws, weights, **shared)
    assert assert_right_and_count_routes(found, "long-lived", method) >= size / 3


@SLOW
@pytest.mark.parametrize("stretch", [False, 3])
@pytest.mark.parametrize("number", range(20, 24))
def test_draws_side_by_side_through_the_public_call(number, stretch):
    """Verification, writing and stretches. Later batches have committable units."""
    hours, weights, shared = setting(number)
    draws = [Draw(BATCH * number + k, hours, number > 21 and k % 3 == 0) for k in range(20)]
    for draw in draws:
        for plant in draw.parts["Generator"].values():
            if plant.get("committable") and plant.get("p_nom_extendable"):
                plant["committable"] = False  # Its M would depend on the stretch.
    optima = [island.optimum for island in islands(draws, weights, **shared)]
    n = network_of([d for d, v in zip(draws, optima, strict=True) if math.isfinite(v)], weights)
    best = sum(filter(math.isfinite, optima))
    outages = None if shared["secure"] else []
    status = n.optimize_timedec(horizon=3, stretch=stretch, branch_outages=outages, workers=1)
    assert status == ("ok", "optimal")
    assert n.objective == pytest.approx(best, rel=5e-3 if number > 21 else 2e-6)
    assert n.timedec.lower_bound <= best + 1e-6 * abs(best)


KINDS = {
    "highs misprices a hint": (62, 1, True, "windows"),
    "a bound above the cost by the solver's tolerance": (12, 0, True, "default"),
    "a schedule that is feasible only within the tolerance": (375, 3, True, "default"),
    "the solver's tolerance is several kW": (1809, 18, True, "default"),
    "a start uses shedding, which was parked": (334, 3, False, "flat start"),
    "a price that only breaks ties sets the scale": (97, 1, False, "default"),
    "presolve calls a search with traces infeasible": (1554, 15, True, "undecomposed"),
    "a unit whose minimum is above its maximum": (809, 8, True, "default"),
    "a relaxed status of 1e-9 switches on an M of 1e9": (1399, 13, True, "interior"),
    "rows with no limit on either side": (63, 1, False, "windows"),
    "a residual within the tolerance, times its dual, exceeds the gap": (697, 6, False, "interior"),
    "the move to the bounds breaks an outage that was no row": (1670, 16, False, "interior"),
}


@SLOW
@pytest.mark.parametrize("kind", KINDS)
def test_draws_that_once_differed_need_no_second_attempt(kind):
    seed, number, committable, route = KINDS[kind]
    hours, weights, shared = setting(number)
    (island,) = islands([Draw(seed, hours, committable)], weights, **shared)
    assert difference(island, route) is None
