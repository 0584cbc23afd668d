"""One timed call. `run.py` starts this in a fresh process, and reads the JSON that it writes."""

import json
import logging
import sys
import time
import warnings
from pathlib import Path

import linopy
import networkx as nx
import numpy as np
import pypsa
from cases import CASES
from linopy.constants import Result, Solution, Status

import pypsa_timedec

OURS = {
    "timedec": {},
    "one worker": {"workers": 1},
    "one sub-horizon": {"horizon": 10**9},
    "corrective": {"redispatch_limit": 0.1},
    "one model": {"stretch": False, "workers": 1},
    "stretches": {"stretch": "7D", "workers": 1},
}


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


def measure(case_name: str, contender: str, folder: Path) -> dict:
    case = CASES[case_name]
    n = case.build(folder)
    outages = survivable_lines(n)[: case.outages] if isinstance(case.outages, int) else case.outages
    peer = {"log_to_console": False, "io_api": "direct"}
    if n.generators.marginal_cost_quadratic.any():
        peer["solver_options"] = {"solver": "hipo"}
    tenth = n.snapshots[: len(n.snapshots) // 240 * 24]
    calls = {
        "optimize": lambda: n.optimize(**peer),
        "security constrained": lambda: n.optimize.optimize_security_constrained(
            branch_outages=survivable_lines(n) if outages is None else outages, **peer
        ),
        "rolling, a tenth": lambda: n.optimize.optimize_with_rolling_horizon(
            tenth, horizon=24, **peer
        ),
        "create_model": n.optimize.create_model,
        "floor": lambda: floor(n),
    }
    start = time.perf_counter()
    outcome = (
        calls[contender]()
        if contender in calls
        else n.optimize_timedec(branch_outages=outages, **OURS[contender])
    )
    row = {
        "seconds": time.perf_counter() - start,
        "condition": outcome[1] if isinstance(outcome, tuple) else "done",
    }
    if row["condition"] == "optimal":
        row["cost"] = n.objective
    if contender in OURS:
        report = n.timedec
        row |= {
            "gap": report.gap,
            "subhorizons": len(report.subhorizons),
            "fallback": report.fallback,
        }
        row |= {"polish share": report.polish_share, "stages": report.timings.round(1).to_dict()}
        if outages != [] and contender == "timedec":
            row["worst loading"] = pypsa_timedec.audit_contingencies(
                n, branch_outages=outages, top=1
            )["loading"].max()
    return row


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    case_name, contender, folder, result = sys.argv[1:]
    Path(result).write_text(json.dumps(measure(case_name, contender, Path(folder))))
