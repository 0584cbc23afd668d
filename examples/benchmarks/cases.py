"""The benchmark's cases, and who runs on each."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import fleets
import public
import pypsa
from networks import (
    every,
    few_buses,
    goc500_quarter,
    many_ramps,
    overloaded,
    reference,
    rts_quarter,
    tiny,
)
from sectors import sector_coupled

from pypsa_timedec import examples

#: The `overload_cost` on grids that are not N-1 secure.
PRICE = 1000
#: Our contenders, by their arguments. "cut off" has half the time that "timedec" took,
#: "baseline" is another version of this package, and "overloads" takes all outages.
OURS = {
    "timedec": {},
    "cut off": {},
    "baseline": {},
    "overloads": {"overload_cost": PRICE},
    "one worker": {"workers": 1},
    "one sub-horizon": {"horizon": 10**9},
    "corrective": {"redispatch_limit": 0.1},
    "one model": {"stretch": False, "workers": 1},
    "stretches": {"stretch": "7D", "workers": 1},
}
#: PyPSA's own solve, by HiGHS method: `n.optimize()`, or with outages its secure counterpart.
#: HiGHS has no simplex for quadratic costs, and takes its active-set method instead.
METHODS = {"HiPO": "hipo", "IPX": "ipx", "simplex": "simplex", "active set": "qpasm"}

ALONE = ("timedec",)
RACE = ("timedec", "HiPO", "IPX", "simplex")
QUADRATIC_RACE = ("timedec", "HiPO", "active set")
ROLLING = ("timedec", "rolling", "MILP")
ABLATION = ("one sub-horizon", "one worker", "floor")
#: Ten heavily loaded lines of the IEEE 118 example whose loss does not split it.
IEEE_OUTAGES = ["L8", "L33", "L36", "L38", "L51", "L93", "L94", "L96", "L97", "L141"]
#: First hours of weeks in all seasons. Those of low load, in spring and autumn, are the hardest.
COMMITMENT_WEEKS = (336, 1176, 3696, 4704, 7000)
#: The yardstick's CPU time on this network is the unit of the time targets.
YARDSTICK_NETWORK = "goc4601-day"


@dataclass(frozen=True)
class Case:
    """`outages` is None for all, a count for the first so many, or a list of lines.

    `needs` is "files", "packages" or nothing. `known` is the network, snapshots and outages of
    this case's row in the folder's optima.csv, and `optimum` a cost that is not listed there.
    Caps are in seconds and GB, and targets in units of the yardstick's time and GB.
    """

    build: Callable[[Path], pypsa.Network]
    contenders: tuple[str, ...]
    outages: int | list[str] | None = None
    needs: str = "files"
    known: tuple[str, int, str] | None = None
    time_cap: float = 1800
    memory_cap: float = 20
    extra_functionality: Callable | None = None
    overload_cost: float | None = None
    optimum: float | None = None
    time_target: float | None = None
    memory_target: float | None = None
    #: Further arguments of our call.
    arguments: dict = field(default_factory=dict)


def from_file(
    name: str, hours: int, contenders: tuple[str, ...], outages: int | None = None, start: int = 0
) -> Case:
    known = (name, hours, "none" if outages == 0 else "all") if not (outages or start) else None
    return Case(reference(name, hours, start), contenders, outages, known=known)


def made_up(build: Callable[[], pypsa.Network], contenders, outages=None) -> Case:
    return Case(lambda _: build(), contenders, outages, needs="")


def from_packages(build: Callable[[], pypsa.Network], contenders, outages=None) -> Case:
    return Case(lambda _: build(), contenders, outages, needs="packages")


def large_grid(name: str, contenders: tuple[str, ...] = ALONE, **fields) -> dict[str, Case]:
    """PyPSA's model with all outages fits in no memory, so the cap is well below a machine's."""
    return {name: Case(reference(name), contenders, memory_cap=12, **fields)}


def pglib_day(case: str, overload_cost: float | None = None) -> Case:
    build = partial(public.transmission_grid, case)
    return Case(lambda _: build(), ALONE, needs="packages", overload_cost=overload_cost)


def pglib_uc(case: str, reserve: Callable | None = fleets.spinning_reserve) -> Case:
    """One bus has no outages."""
    build = partial(fleets.fleet, case)
    return Case(lambda _: build(), ("timedec", "MILP"), [], "packages", extra_functionality=reserve)


#: A name that ends in "-n0" has no outages.
GROUPS = {
    "dispatch": {
        "example-week": made_up(examples.ieee118, QUADRATIC_RACE + ABLATION, IEEE_OUTAGES),
        "example-year": made_up(lambda: examples.ieee118(8760), ("timedec", "floor")),
        "tiny": made_up(tiny, RACE, 0),
        "rts-week": from_file("rts-gmlc-year", 168, (*RACE, *ABLATION, "corrective")),
        "ieee118-week": from_file("ieee118-week", 168, QUADRATIC_RACE, 10),
        "goc500-week": from_file("goc500-week", 168, ALONE + ABLATION),
        "rts-tenth": from_file("rts-gmlc-year", 878, ALONE),
        "rts-year": from_file("rts-gmlc-year", 8784, ("timedec", "one sub-horizon", "one worker")),
        "rts-year-n0": from_file("rts-gmlc-year", 8784, (*RACE, "floor", "rolling, a tenth"), 0),
        "goc500-quarter": Case(goc500_quarter, ("one model", "stretches"), 0, memory_cap=2.0),
    },
    "grids": {
        **large_grid("goc2000-day", ("timedec", "HiPO"), optimum=64_397_753, time_target=1),
        **large_grid(
            "goc4601-day", ("timedec", "create_model"), optimum=13_700_231.1, time_target=2
        ),
        **large_grid("rte6515-day", overload_cost=PRICE, optimum=114_933_900.9, time_target=2),
        **large_grid(
            "goc10000-day",
            overload_cost=PRICE,
            optimum=14_142_845.7,
            time_target=5,
            memory_target=4,
        ),
        **large_grid("goc30000-day", overload_cost=PRICE, time_target=25, memory_target=8),
        **large_grid("texas2000-quarter", overload_cost=PRICE, time_target=10, memory_target=8),
        **large_grid("pomato-de-week", overload_cost=PRICE, optimum=652_032_820, time_target=2),
    },
    "storage": {
        "scigrid-week-n0": from_file("scigrid-de-week", 168, RACE, 0),
        "scigrid-week": from_file("scigrid-de-week", 168, ALONE),
        "scigrid-218-n0": from_file("scigrid-de-quarter", 218, ALONE, 0),
        "scigrid-672-n0": from_file("scigrid-de-quarter", 672, RACE, 0),
        "scigrid-2184-n0": from_file("scigrid-de-quarter", 2184, ALONE, 0),
        "rts-quarter-co2": Case(rts_quarter, RACE, 0),
        "budget-878-n0": from_file("rts-gmlc-budget", 878, ALONE, 0),
        "budget-year-n0": from_file("rts-gmlc-budget", 8784, RACE, 0),
        "budget-year": from_file("rts-gmlc-budget", 8784, ("timedec", "cut off")),
        "surplus-744-n0": from_file("rts-gmlc-surplus", 744, RACE, 0),
        "many-ramps-n0": Case(many_ramps, RACE, 0),
        "few-year-n0": made_up(few_buses, RACE, 0),
    },
    "commitment": {
        **{
            f"commit-{start}-n0": from_file("rts-gmlc-commit", 168, ROLLING, 0, start=start)
            for start in COMMITMENT_WEEKS
        },
        "commit-week": from_file("rts-gmlc-commit", 168, ALONE, start=336),
        "commit-4-weeks": from_file("rts-gmlc-commit", 672, ALONE, start=336),
        "caiso-week-n0": from_file("caiso-week", 168, ("timedec", "MILP"), 0),
        "ferc-2-days-n0": from_file("ferc-2-days", 48, ("timedec", "cut off", "MILP"), 0),
        "commit-quarter": from_file("rts-gmlc-commit", 2184, ALONE, start=336),
        "commit-year": Case(reference("rts-gmlc-commit", 8784), ALONE, time_cap=3600),
    },
    "integers": {
        "korea-week-n0": Case(reference("korea-commit", 168), ALONE, [], time_target=3),
        "korea-week": Case(
            reference("korea-commit", 168), ALONE, overload_cost=PRICE, time_target=6
        ),
        "korea-4-weeks": Case(
            reference("korea-commit"), ALONE, overload_cost=PRICE, time_target=25
        ),
        "rte1888-commit": Case(
            reference("rte1888-commit"),
            ALONE,
            overload_cost=5000,
            time_target=3,
            arguments={"emergency_rating": "s_nom_emergency"},
        ),
        "oeb-modular-n0": Case(
            reference("oeb-battery-modular"),
            ALONE,
            [],
            time_target=1,
            arguments={"gap_tolerance": 1e-4},
        ),
        "genx-8-weeks-n0": Case(reference("genx-modular-commit", 1344), ALONE, [], time_target=2),
        "genx-year-n0": Case(reference("genx-modular-commit"), ALONE, [], time_target=10),
        "korea-maintenance-n0": Case(reference("korea-maintenance"), ALONE, [], time_target=15),
        "heat-n0": Case(reference("heat-commit-extend"), ("timedec", "MILP"), []),
    },
    "expansion": {
        "expand-small-n0": made_up(lambda: few_buses(168, 3, extendable=True), RACE, 0),
        "sectors-n0": made_up(sector_coupled, RACE, 0),
        "expand-672-n0": from_file("rts-gmlc-expand", 672, RACE, 0),
        "expand-2184-n0": from_file("rts-gmlc-expand", 2184, RACE, 0),
        "expand-year-n0": from_file("rts-gmlc-expand", 8784, ALONE, 0),
        "expand-48": from_file("rts-gmlc-expand", 48, RACE),
        "expand-672": from_file("rts-gmlc-expand", 672, ALONE),
        "expand-2184": from_file("rts-gmlc-expand", 2184, ALONE),
        "expand-year": from_file("rts-gmlc-expand", 8784, ALONE),
    },
    "others": {
        **{
            f"{name}-n0": Case(reference(name), RACE, 0)
            for name in ("eur-37", "eur-5", "usa-texas", "eur-france-80", "earth-morocco")
        },
        "oeb-battery-n0": Case(reference("oeb-battery"), RACE, [], optimum=31_714_138_111.86),
        "infeasible-n0": Case(overloaded, RACE, 0),
        "eur-254-n0": Case(reference("eur-254"), (*RACE, "overloads"), 0),
    },
    "years": {
        "poland-n0": Case(reference("poland-sector"), (*RACE, "baseline"), []),
        "central-asia-n0": Case(reference("central-asia-scenarios"), ALONE, []),
        "spice-n0": Case(reference("spice-sector"), ALONE, []),
        "china-25-n0": Case(every("china-sector", 25), ALONE, []),
        "morocco-13-n0": Case(every("earth-morocco-sector", 13), ALONE, []),
        "china-3-n0": Case(every("china-sector", 3), ALONE, []),
    },
    "public": {
        "public-days": from_packages(lambda: public.dispatch("case118_ieee", 72), RACE),
        "public-year-n0": from_packages(lambda: public.dispatch("case118_ieee", 8784), RACE, 0),
        "public-year": from_packages(lambda: public.dispatch("case118_ieee", 8784), ALONE),
        "public-storage-n0": from_packages(lambda: public.storage(672), RACE, 0),
        "public-rts-n0": pglib_uc("rts_gmlc/2020-07-06"),
        "public-rts-winter-n0": pglib_uc("rts_gmlc/2020-01-27", reserve=None),
        "public-caiso-n0": pglib_uc("ca/2015-03-01_reserves_3"),
        "public-ferc-n0": pglib_uc("ferc/2015-07-01_lw"),
        "public-storage": from_packages(lambda: public.storage(672), ALONE),
        "public-goc2000-day": pglib_day("case2000_goc"),
        "public-goc10000-day": pglib_day("case10000_goc", PRICE),
    },
}
CASES = {name: case for group in GROUPS.values() for name, case in group.items()}
