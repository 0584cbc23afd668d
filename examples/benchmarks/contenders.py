"""One timed call. `run.py` starts this in a fresh process, and reads the JSON that it writes."""

import json
import logging
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import linopy
import networkx as nx
import numpy as np
import pypsa
from cases import CASES, METHODS, OURS, Case
from linopy.constants import Result, Solution, Status

import pypsa_timedec

PEER = {"log_to_console": False, "io_api": "direct"}


def survivable_lines(n: pypsa.Network) -> list[str]:
    ends = list(zip(n.lines.bus0, n.lines.bus1, strict=True))
    bridges = set(map(frozenset, nx.bridges(nx.MultiGraph(ends))))
    return [
        name
        for name, pair in zip(n.lines.index, ends, strict=True)
        if frozenset(pair) not in bridges
    ]


def floor(n: pypsa.Network) -> None:
    """PyPSA's own checks, build and write-back, around a solution of zeros."""
    n.consistency_check()
    with linopy.options:
        linopy.options["semantics"] = "v1"
        model = n.optimize.create_model(consistency_check=False, sparse=True)
        zeros = (np.zeros(size) for size in model.shape[::-1])
        model.assign_result(Result(Status.process("ok", "optimal"), Solution(*zeros, 0.0)))
        n.optimize.assign_solution()
        n.optimize.assign_duals()
        n.optimize.post_processing()


def outages_of(case: Case, n: pypsa.Network) -> list[str] | None:
    return survivable_lines(n)[: case.outages] if isinstance(case.outages, int) else case.outages


def rolling_commitment(n: pypsa.Network) -> tuple[str, str]:
    """PyPSA keeps no window's status, so each is noted as the next is built."""
    conditions, last = [], []

    def note(n: pypsa.Network, _: object = None) -> None:
        conditions.extend(model.termination_condition for model in last)
        last[:] = [n.model]

    n.storage_units["cyclic_state_of_charge"] = False
    n.optimize.optimize_with_rolling_horizon(
        horizon=36, overlap=12, solver_options={"mip_rel_gap": 2e-3}, extra_functionality=note,
        **PEER,
    )  # fmt: skip
    note(n)
    return next((("warning", c) for c in conditions if c != "optimal"), ("ok", "done"))


def schedule_cost(n: pypsa.Network) -> float:
    """The cost of all snapshots. A rolling horizon's `n.objective` is that of its last window."""
    weights, units = n.snapshot_weightings["objective"], n.generators.query("committable")
    status = n.generators_t.status[units.index].round()
    switches = status.diff()
    switches.iloc[0] = status.iloc[0] - (units["up_time_before"] > 0)
    hourly = status @ units["stand_by_cost"]
    for component, power in [("Generator", "p"), ("StorageUnit", "p_dispatch"), ("Link", "p0")]:
        prices = n.get_switchable_as_dense(component, "marginal_cost")
        hourly += (n.components[component].dynamic[power] * prices).sum(axis=1)
    return float(
        weights @ hourly
        + switches.clip(lower=0).sum() @ units["start_up_cost"]
        - switches.clip(upper=0).sum() @ units["shut_down_cost"]
    )


def peer_call(n: pypsa.Network, contender: str, outages: list[str] | None) -> Callable:
    if contender in METHODS:
        options = PEER | {"solver_options": {"solver": METHODS[contender]}}
        if outages == []:
            return partial(n.optimize, **options)
        outages = survivable_lines(n) if outages is None else outages
        return partial(n.optimize.optimize_security_constrained, branch_outages=outages, **options)
    tenth = n.snapshots[: len(n.snapshots) // 240 * 24]
    return {
        "rolling": partial(rolling_commitment, n),
        "rolling, a tenth": partial(
            n.optimize.optimize_with_rolling_horizon, tenth, horizon=24, **PEER
        ),
        "MILP": partial(n.optimize, solver_options={"mip_rel_gap": 5e-3}, **PEER),
        "create_model": n.optimize.create_model,
        "floor": partial(floor, n),
    }[contender]


def findings(n: pypsa.Network, outages: list[str] | None) -> dict:
    report = n.timedec
    row = {
        "gap": report.gap,
        "approach": report.approach,
        "stages": report.timings.round(1).to_dict(),
    }
    if report.status == "ok":
        row["cost"] = n.objective
        if outages != []:
            moves = report.corrective_moves if len(report.corrective_moves) else None
            audit = pypsa_timedec.audit_contingencies(n, branch_outages=outages, moves=moves, top=1)
            row["worst loading"] = audit["loading"].max()
    return row


def measure(case: Case, contender: str, folder: Path, time_limit: float | None, out: Path) -> None:
    """Mark the call's start and end with files in `out`, so that caps apply to it alone."""
    n = case.build(folder)
    outages = None if contender == "overloads" else outages_of(case, n)
    if contender in OURS:
        options = OURS[contender] | {"branch_outages": outages, "time_limit": time_limit}
        options |= case.arguments
        if case.overload_cost is not None:
            options["overload_cost"] = case.overload_cost
        call = partial(n.optimize_timedec, **options)
    else:
        call = peer_call(n, contender, outages)
    if case.extra_functionality:
        call = partial(call, extra_functionality=case.extra_functionality)
    (out / "started").touch()
    start = time.perf_counter()
    outcome = call()
    row = {
        "seconds": time.perf_counter() - start,
        "condition": outcome[1] if isinstance(outcome, tuple) else "done",
    }
    (out / "ended").touch()
    if contender in OURS:
        row |= findings(n, outages)
    elif contender == "rolling" and row["condition"] == "done":
        row["cost"] = schedule_cost(n)
    elif row["condition"] == "optimal":
        row["cost"] = n.objective
    (out / "result.json").write_text(json.dumps(row))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    name, contender, folder, time_limit, out = sys.argv[1:]
    measure(CASES[name], contender, Path(folder), json.loads(time_limit), Path(out))
