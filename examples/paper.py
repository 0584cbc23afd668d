"""The ten cases of Safdarian and Kargarian (2019), on systems built from the IEEE 118 case.

    python examples/paper.py [PART ...] [--plots FOLDER] [--subhorizons COUNT ...]

Prints Markdown tables. Security is corrective, there is no polish, and a run stops as in
the paper, at 1 % mismatch. The parts are 118, sweep, 472 and 4720. The last consists of
the cases 9 and 10, which are also parts.
"""

import argparse
import logging
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pypsa_timedec

OUTAGES = ["L8", "L38", "L51", "L96", "L33", "L36", "L93", "L94", "L97", "L141"]
REDISPATCH, MAX_ITERATIONS = 0.02, 40
#: A run is given up after this many iterations without a smaller mismatch.
PATIENCE = 6
#: The numbers of sub-horizons into which case 10 cuts its day.
COUNTS = [2, 3, 4, 6, 8, 12, 24]


def agreed(step: pd.Series) -> bool:
    """The paper's stopping rule."""
    return step["relative_mismatch"] < 0.01


def paper_penalties(value: float = 0.2) -> dict:
    return {"rho": value, "gamma": value, "beta": value, "initial_multiplier": 1.0}


@dataclass
class System:
    outages: int
    tight: bool
    copies: int = 1
    hours: int = 168

    @cached_property
    def network(self):
        n = pypsa_timedec.examples.ieee118(self.hours, ramp_limit=0.5, copies=self.copies)
        if self.tight:
            n.generators.loc[
                n.generators.carrier == "base", ["ramp_limit_up", "ramp_limit_down"]
            ] = 0.035
        return n

    def solve(self, **arguments):
        """The outages go round the copies in turn, and the units of those copies may move."""
        prefixes = [""] if self.copies == 1 else [f"{k}:" for k in range(self.copies)]
        outages = [
            prefixes[k % self.copies] + name for k, name in enumerate(OUTAGES[: self.outages])
        ]
        n = self.network
        near = n.generators.index.str.startswith(tuple(prefixes[: self.outages]))
        limit = pd.Series(REDISPATCH, n.generators.index[near & (n.generators.carrier != "shed")])
        n.optimize_timedec(branch_outages=outages, redispatch_limit=limit, **arguments)
        return n.timedec

    @cached_property
    def centralised(self):
        """The optimum, its solve time, and the number of ramp limits that bind at midnight."""
        report = self.solve(horizon=self.hours, assign_all_duals=True)
        assert report.condition == "optimal"
        duals = self.network.generators_t
        binding = (duals.mu_ramp_limit_up.abs() + duals.mu_ramp_limit_down.abs() > 1e-3).iloc[
            24::24
        ]
        return report.cost, report.history["solve_seconds"].sum(), int(binding.sum().sum())

    def decomposed(self, horizon: int = 24, **arguments) -> pd.DataFrame:
        mismatches = []

        def finished(row):
            mismatches.append(row["mismatch"])
            stalled = np.argmin(mismatches) < len(mismatches) - PATIENCE
            return bool(stalled or agreed(row))

        optimum = self.centralised[0]
        report = self.solve(
            horizon=horizon,
            polish=False,
            max_iterations=MAX_ITERATIONS,
            callback=finished,
            **arguments,
        )
        return report.history.assign(rel=(report.history["cost"] / optimum - 1).abs())


def summary(system: System, history: pd.DataFrame) -> str:
    """Iterations, rel, and the speed-up with one processor for each sub-horizon."""
    last = history.iloc[-1]
    count = f"{last['iteration']}{'+1' * (history['stage'][0] == 'start')}"
    if not agreed(last):
        return "stalls" if last["iteration"] < MAX_ITERATIONS else f">{MAX_ITERATIONS}"
    return (
        f"{count}, {last['rel']:.0e}, {system.centralised[1] / history['slowest_solve'].sum():.1f}×"
    )


def row(*cells) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def both_methods(cases: dict[str, tuple[System, str]], penalties: dict[str, dict]) -> dict:
    ways = {
        f"{method.upper()}, {name}": {"method": method, **values}
        for name, values in penalties.items()
        for method in ("app", "a-app")
    }
    header("Case", "Start", "Binding at seams", *ways)
    histories = {}
    for case, (system, init) in cases.items():
        runs = histories[case] = {
            way: system.decomposed(init=init, **options) for way, options in ways.items()
        }
        row(case, init, system.centralised[2], *(summary(system, run) for run in runs.values()))
    return histories


def plot(histories: dict, cases: list[str], path: Path) -> None:
    figure, axes = plt.subplots(
        2, len(cases), figsize=(9, 5.5), sharex="col", sharey="row", layout="constrained"
    )
    for column, case in zip(axes.T, cases, strict=True):
        for way, history in histories[case].items():
            for ax, quantity in zip(column, ["mismatch", "rel"], strict=True):
                ax.semilogy(
                    history["iteration"],
                    np.maximum(history[quantity], 1e-10),
                    "--" if "0.2" in way else "-",
                    label=way,
                )
        column[0].set_title(f"Case {case}")
        column[1].set_xlabel("iteration")
    axes[0, 0].set_ylabel("mismatch (MW)")
    axes[1, 0].set_ylabel("rel")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["118", "sweep", "472", "4720"])
    parser.add_argument("--plots", type=Path, default=Path())
    parser.add_argument(
        "--subhorizons", type=int, nargs="+", choices=COUNTS, default=COUNTS, help="for case 10"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"118", "sweep", "472", "4720", "9", "10"}:
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)

    loose, tight, loose10, tight10 = (
        System(count, tight) for count in (4, 10) for tight in (False, True)
    )
    first = {
        "1": (loose, "flat"),
        "2": (loose, "independent"),
        "3": (tight, "flat"),
        "4": (tight, "independent"),
    }
    penalties = {"0.2": paper_penalties(), "default": {}}
    if "118" in arguments.parts:
        more = {
            "5a": (loose10, "flat"),
            "5b": (loose10, "independent"),
            "6a": (tight10, "flat"),
            "6b": (tight10, "independent"),
        }
        plot(both_methods(first | more, penalties), ["3", "4"], arguments.plots / "paper.png")
        stable = paper_penalties(0.05) | {"rho": 0.1}
        both_methods({case: first[case] for case in "34"}, {"rho = 0.1": stable})
    if "sweep" in arguments.parts:
        values = [0.1, 1.25, 10]
        header("Case", *values)
        for case, (system, init) in first.items():
            row(
                case,
                *(
                    summary(
                        system, system.decomposed(method="app", init=init, **paper_penalties(value))
                    )
                    for value in values
                ),
            )
    if "472" in arguments.parts:
        joined = {"7": System(10, False, 4), "8": System(10, True, 4)}
        both_methods({case: (system, "independent") for case, system in joined.items()}, penalties)
    large = {"9", "10"} if "4720" in arguments.parts else {"9", "10"} & set(arguments.parts)
    if large:
        header("Case", "Sub-horizons", "A-APP, default")
    if "9" in large:
        secure = System(10, False, 40, 24)
        row(9, 4, summary(secure, secure.decomposed(6)))
    if "10" in large:
        plain = System(0, False, 40, 24)
        for count in arguments.subhorizons:
            row(10, count, summary(plain, plain.decomposed(24 // count)))


if __name__ == "__main__":
    main()
