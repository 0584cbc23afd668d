"""Run pypsa_timedec and PyPSA's own solves on the same networks, one at a time.

    python examples/benchmarks/run.py [--networks FOLDER] [CASE ...]

Without `--networks`, only the cases that need no files run. `--help` lists them all.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil
from cases import CASES, Case

#: A call this short is repeated, and its median time reported.
SHORT, REPEATS = 6.0, 3


def run_once(name: str, case: Case, contender: str, folder: Path) -> dict:
    """Run one call in a fresh process, and end it if it passes a cap."""
    with tempfile.TemporaryDirectory() as scratch:
        result = Path(scratch) / "result.json"
        command = [
            sys.executable,
            Path(__file__).with_name("contenders.py"),
            name,
            contender,
            folder,
            result,
        ]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        start, peak, capped = time.perf_counter(), 0.0, None
        while process.poll() is None and capped is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family) / 1e9)
            if peak > case.memory_cap:
                capped = "memory cap"
            elif time.perf_counter() - start > case.time_cap:
                capped = "time cap"
            time.sleep(0.1)
        if capped:
            for member in family:
                with contextlib.suppress(psutil.Error):
                    member.kill()
            process.wait()
        if result.exists():
            return json.loads(result.read_text()) | {"GB": peak}
        return {"seconds": time.perf_counter() - start, "condition": capped or "failed", "GB": peak}


def run_case(name: str, folder: Path, only: list[str] | None) -> pd.DataFrame:
    case, rows = CASES[name], {}
    for contender in only or case.contenders:
        runs = [run_once(name, case, contender, folder)]
        if runs[0]["seconds"] < SHORT and contender == "timedec":
            runs += [run_once(name, case, contender, folder) for _ in range(REPEATS - 1)]
        rows[contender] = sorted(runs, key=lambda row: row["seconds"])[len(runs) // 2]
    table = pd.DataFrame.from_dict(rows, orient="index")
    if "timedec" in rows:
        table.insert(1, "× timedec", table["seconds"] / rows["timedec"]["seconds"])
    same_problem = table.get("cost", pd.Series()).drop("corrective", errors="ignore").dropna()
    if len(same_problem) > 1:
        table["cost error"] = (same_problem / same_problem.iloc[0] - 1).abs()
    return table


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--networks", type=Path, help="the folder of reference networks")
    parser.add_argument("--only", nargs="+", metavar="CONTENDER", help="run only these")
    arguments = parser.parse_args()
    runnable = [name for name, case in CASES.items() if arguments.networks or not case.needs_files]
    if unknown := set(arguments.cases) - set(runnable):
        parser.error(f"{sorted(unknown)} are unknown, or need --networks")
    for name in arguments.cases or runnable:
        table = run_case(name, arguments.networks or Path(), arguments.only)
        text = table.to_string(
            float_format="{:.3g}".format,
            na_rep="",
            formatters={"cost": "{:.10g}".format, "worst loading": "{:.7f}".format},
        )
        print(f"\n{name}\n{text}", flush=True)


if __name__ == "__main__":
    main()
