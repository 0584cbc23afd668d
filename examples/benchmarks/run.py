"""Run pypsa_timedec and PyPSA's own solves on the same networks, one at a time.

    python examples/benchmarks/run.py [--networks FOLDER] [--results FILE] [CASE or GROUP ...]

The peer is the fastest of HiGHS's methods, or with integers of the rolling horizon and the MILP:
each is ended once it has taken as long as an earlier one.
Without names, all cases run whose files or packages are there.

The time targets of "grids" and "integers" are multiples of a yardstick: the CPU time of an
independent script on goc4601-day. It is run as `python SCRIPT NETWORK.nc`, and must print
"in 12.3 CPU s".
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil
import public
from cases import CASES, GROUPS, METHODS, OURS, YARDSTICK_NETWORK, Case

#: A call of ours this short is repeated, and its median time reported.
SHORT, REPEATS = 6.0, 3
PEERS = (*METHODS, "rolling", "MILP")
#: A cost matches a known optimum within this, and its own gap.
COST_TOLERANCE = 1e-6
FORMATS = {
    "units": "{:.2f}",
    "GB": "{:.1f}",
    "cost": "{:.10g}",
    "gap": "{:.1e}",
    "above optimum": "{:.1e}",
    "above ours": "{:.1e}",
    "worst loading": "{:.7f}",
}


def run_once(
    name: str, contender: str, folder: Path, cap: float, time_limit=None, code=None
) -> dict:
    """Run one call in a fresh process, and end it if it passes a cap. `code` holds the package."""
    environment = os.environ | ({"PYTHONPATH": str(code)} if code else {})
    with tempfile.TemporaryDirectory() as scratch:
        out, script = Path(scratch), Path(__file__).with_name("contenders.py")
        command = [sys.executable, script, name, contender, folder, json.dumps(time_limit), out]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, env=environment)
        try:
            row = watch(process, out, cap, CASES[name].memory_cap)
            if row["condition"] == "failed":
                process.wait()
        finally:
            end(process)
        result = out / "result.json"
        return row | json.loads(result.read_text()) if result.exists() else row


def watch(process: psutil.Popen, out: Path, time_cap: float, memory_cap: float) -> dict:
    """Follow the call to its end or a cap. It has "failed" unless it then writes a result."""
    row, start = {"seconds": 0.0, "condition": "failed", "GB": 0.0}, time.perf_counter()
    while process.poll() is None and not (out / "ended").exists():
        if not (out / "started").exists():
            start = time.perf_counter()
        row["seconds"] = time.perf_counter() - start
        with contextlib.suppress(psutil.Error):
            used = sum(member.memory_info().rss for member in family(process)) / 1e9
            row["GB"] = max(row["GB"], used)
        if row["GB"] > memory_cap:
            return row | {"condition": "memory cap"}
        if row["seconds"] > time_cap:
            return row | {"condition": "time cap"}
        time.sleep(0.1)
    return row


def family(process: psutil.Popen) -> list[psutil.Process]:
    return [process, *process.children(recursive=True)]


def end(process: psutil.Popen) -> None:
    with contextlib.suppress(psutil.Error):
        for member in family(process):
            with contextlib.suppress(psutil.Error):
                member.kill()
    process.wait()


def yardstick_seconds(script: Path, folder: Path) -> float:
    command = [sys.executable, script, folder / f"{YARDSTICK_NETWORK}.nc"]
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=one_thread)
    found = re.search(r"\bin (\d+\.?\d*) CPU s", done.stdout)
    if done.returncode or not found:
        sys.exit(f"{script} failed, or printed no CPU time. Its output was:\n{done.stdout}")
    return float(found[1])


@dataclass
class Bench:
    """`results` holds each contender's row by case, and is kept in the file at `path`.

    `unit` is the yardstick's time in this run.
    """

    folder: Path
    path: Path | None
    peer_cap: float | None
    baseline: Path | None
    unit: float | None = None

    def __post_init__(self) -> None:
        exists = self.path is not None and self.path.exists()
        self.results = json.loads(self.path.read_text()) if exists else {}

    def run(self, name: str, only: list[str] | None) -> None:
        rows = self.results.setdefault(name, {})
        baseline = ["baseline"] if self.baseline else []
        for contender in [*(only or CASES[name].contenders), *baseline]:
            rows[contender] = (self._ours if contender in OURS else self._peer)(name, contender)
            if self.path is not None:
                self.path.write_text(json.dumps(self.results, indent=1))

    def _ours(self, name: str, contender: str) -> dict:
        limit = self._our_seconds(name) / 2 if contender == "cut off" else None
        code = self.baseline if contender == "baseline" else None
        call = (name, contender, self.folder, CASES[name].time_cap, limit, code)
        runs = [run_once(*call)]
        if runs[0]["seconds"] < SHORT and contender in ("timedec", "baseline"):
            runs += [run_once(*call) for _ in range(REPEATS - 1)]
        median = sorted(runs, key=lambda row: row["seconds"])[len(runs) // 2]
        return median | ({"units": median["seconds"] / self.unit} if self.unit else {})

    def _peer(self, name: str, contender: str) -> dict:
        """A stored run serves, unless it failed or was ended sooner than it would be now."""
        rows, cap = self.results[name], CASES[name].time_cap
        if self.peer_cap is not None:
            cap = min(cap, self.peer_cap * self._our_seconds(name))
        if contender in PEERS:
            cap = min([cap, *(row["seconds"] for row in solved_peers(rows).values())])
        stored = rows.get(contender, {"condition": "failed"})
        too_soon = stored["condition"] == "time cap" and stored["seconds"] < 0.8 * cap
        if too_soon or stored["condition"] == "failed":
            return run_once(name, contender, self.folder, cap)
        return stored

    def _our_seconds(self, name: str) -> float:
        if "timedec" not in self.results[name]:
            self.results[name]["timedec"] = self._ours(name, "timedec")
        return self.results[name]["timedec"]["seconds"]


def solved_peers(rows: dict[str, dict]) -> dict[str, dict]:
    return {k: row for k, row in rows.items() if k in PEERS and "cost" in row}


def known_optimum(name: str, folder: Path) -> float | None:
    if CASES[name].known is None or not (folder / "optima.csv").exists():
        return CASES[name].optimum
    optima = pd.read_csv(folder / "optima.csv", index_col=["network", "snapshots", "outages"])
    plain = optima[optima["other"].isna() | (optima["other"] == "prorated")]
    return plain["objective"].to_dict().get(CASES[name].known)


def describe(rows: dict[str, dict], optimum: float | None) -> str:
    table, ours = pd.DataFrame.from_dict(rows, orient="index"), rows.get("timedec", {})
    if "cost" in table:
        costs = table["cost"].drop(["corrective", "overloads"], errors="ignore")
        if optimum is not None:
            table["above optimum"] = costs / optimum - 1
        if "cost" in ours:
            table["above ours"] = costs.drop("timedec") / ours["cost"] - 1
    above = table["condition"].str.endswith(" cap").map({True: "> ", False: ""})
    shown = pd.DataFrame({"seconds": above + table["seconds"].map("{:.1f}".format)})
    if "cost" in ours:
        shown["× timedec"] = above + (table["seconds"] / ours["seconds"]).map("{:.2f}".format)
    shown["condition"] = table["condition"]
    for column, form in FORMATS.items():
        if column in table and table[column].notna().any():
            shown[column] = table[column].map(form.format, na_action="ignore")
    lines = [shown.to_string(na_rep="")]
    lines += [f"{k}: {row['approach']} {row['stages']}" for k, row in rows.items() if "gap" in row]
    if "cost" in ours and (peer := faster_peer(rows)):
        lines.append(f"peer: {peer}, {shown.at[peer, '× timedec']} times our time")
    return "\n".join(lines)


def verdicts(case: Case, row: dict) -> list[str]:
    """Judge our run by the case's targets. One that did not end "optimal" meets none."""
    checks = {}
    if case.optimum is not None:
        error = abs(row.get("cost", float("inf")) / case.optimum - 1)
        checks[f"optimum {case.optimum:.10g}"] = error <= COST_TOLERANCE + row.get("gap", 0)
    if case.time_target is not None:
        is_met = row["units"] <= case.time_target if "units" in row else None
        checks[f"time {case.time_target:g} × yardstick"] = is_met
    if case.memory_target is not None:
        checks[f"memory {case.memory_target:g} GB"] = row["GB"] <= case.memory_target
    words = {True: "met", False: "MISSED", None: "needs --yardstick"}
    is_optimal = row["condition"] == "optimal"
    return [f"{target}: {words[is_optimal and is_met]}" for target, is_met in checks.items()]


def faster_peer(rows: dict[str, dict]) -> str | None:
    """If no method finished, the one that was ended soonest bounds the ratio."""
    capped = {k: row for k, row in rows.items() if k in PEERS and row["condition"] == "time cap"}
    peers = solved_peers(rows) or capped
    return min(peers, key=lambda k: peers[k]["seconds"], default=None)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{group}: {' '.join(cases)}" for group, cases in GROUPS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="cases or groups, as listed below")
    add("--networks", type=Path, metavar="FOLDER", help="the folder of reference networks")
    add("--results", type=Path, metavar="FILE", help="keep results as JSON, and reuse PyPSA's")
    add("--peer-cap", type=float, metavar="RATIO", help="end PyPSA at this multiple of our time")
    add("--baseline", type=Path, metavar="FOLDER", help="also run the version in this checkout")
    add("--yardstick", type=Path, metavar="SCRIPT", help="time this script, and give our ratio")
    add("--show", action="store_true", help="print the stored results, and run nothing")
    contenders = sorted({contender for case in CASES.values() for contender in case.contenders})
    add("--only", nargs="+", choices=contenders, metavar="CONTENDER", help=", ".join(contenders))
    arguments = parser.parse_args()

    there = {"": True, "files": arguments.networks is not None, "packages": public.is_installed()}
    runnable = [name for name, case in CASES.items() if there[case.needs]]
    names = [name for given in arguments.cases for name in GROUPS.get(given, [given])] or runnable
    if missing := [name for name in names if name not in runnable]:
        parser.error(f'{missing} are unknown, or need --networks or `pip install ".[benchmark]"`')
    if arguments.yardstick and not arguments.networks:
        parser.error("--yardstick needs --networks")
    bench = Bench(
        arguments.networks or Path(), arguments.results, arguments.peer_cap, arguments.baseline
    )
    if arguments.yardstick and not arguments.show:
        bench.unit = yardstick_seconds(arguments.yardstick, bench.folder)
        print(f"One unit is {bench.unit:.1f} s, the yardstick's CPU time.", flush=True)
    for name in names:
        if not arguments.show:
            bench.run(name, arguments.only)
        if rows := bench.results.get(name):
            print(f"\n{name}\n{describe(rows, known_optimum(name, bench.folder))}", flush=True)
            if "timedec" in rows and (judged := verdicts(CASES[name], rows["timedec"])):
                print("; ".join(judged), flush=True)


if __name__ == "__main__":
    main()
