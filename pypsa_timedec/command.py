"""The command `timedec`: solve a saved network, or a saved linopy model."""

from __future__ import annotations

import argparse
import io
import json
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import linopy
import pypsa
import xarray as xr

import pypsa_timedec
from pypsa_timedec.core import stop_request
from pypsa_timedec.files.csv_folder import check_folder
from pypsa_timedec.files.output import Output
from pypsa_timedec.network.outages.arguments import OUTAGES, RESPONSES, given_among
from pypsa_timedec.quiet import quiet_libraries
from pypsa_timedec.report.monitor import step_line
from pypsa_timedec.versions import save_for_any_linopy

#: The exit codes: the solve found no dispatch, the input is bad, or the user interrupted.
UNSOLVED, BAD_INPUT, INTERRUPTED = 1, 2, 130
STOPPING = b"timedec: Stopping, to write a feasible dispatch if there is one. Ctrl-C aborts.\n"


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console in cp1252 lacks most letters.
            stream.reconfigure(errors="backslashreplace")
    given = _parser().parse_args(arguments)
    logging.basicConfig(level=logging.WARNING, format="%(message)s", force=True)
    warnings.simplefilter("ignore", FutureWarning)
    try:
        output = Output(given.output)
        with _on_signals(signal.default_int_handler):  # There is nothing to keep yet.
            loaded, options = _load(given.input), _options(given)
        with stop_request.allowed(), _on_signals(_stop):
            if isinstance(loaded, linopy.Model):
                code = _solve_model(loaded, options, output)
            else:
                code = _solve_network(loaded, options, output)
            if code and stop_request.is_made:
                print("timedec: Stopped without a dispatch. Nothing was written.", file=sys.stderr)
            return code
    except Exception as error:
        # PyPSA meets inconsistent input with errors whose text alone says little.
        is_clear = isinstance(error, ValueError | TypeError | RuntimeError | MemoryError | OSError)
        cause = str(error) if is_clear else f"Cannot solve {given.input}: {error!r}"
        print(f"timedec: {' '.join(cause.split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("timedec: Interrupted. Nothing was written.", file=sys.stderr, flush=True)
        if arguments is None:  # As a program, do not wait for a thread that compiles or factorises.
            os._exit(INTERRUPTED)
        return INTERRUPTED


@contextmanager
def _on_signals(handler: Callable[[int, Any], object]) -> Iterator[None]:
    """Handle Ctrl-C and SIGTERM, unless they are ignored, as Ctrl-C is in a background job."""
    with ExitStack() as restore:
        for number in (signal.SIGINT, signal.SIGTERM):
            is_main = threading.current_thread() is threading.main_thread()
            if is_main and signal.getsignal(number) not in (signal.SIG_IGN, None):
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _stop(number: int, _frame: object) -> None:
    if not stop_request.is_made:
        stop_request.make()
        with suppress(OSError):  # Not `print`, which the signal may have interrupted.
            os.write(2, STOPPING)
    elif number == signal.SIGINT:
        raise KeyboardInterrupt


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "timedec",
        description="Solve a saved PyPSA network as n.optimize() would, or a saved linopy model.",
        epilog="It exits with 0 if it wrote a dispatch, 1 if there is none, and 2 on bad input.",
    )
    add = parser.add_argument
    add("input", help="what pypsa.Network() opens, or a linopy model in netCDF")
    add("output", type=Path, help="a .nc, .h5 or .xlsx file, or a folder for CSV files")
    add("--outages", "--branch-outages", dest="branch_outages", nargs="*", metavar="NAME",
        help="secure against the loss of these branches, or of 'all'")  # fmt: skip
    add("--overload-cost", type=float, metavar="PRICE", help="per MW of post-outage overload")
    add("--slack-weights", metavar="COLUMN", help="distributed slack weights, such as p_nom")
    add("--market-dispatch", metavar="FILE", help="redispatch from this solved network")
    add("--redispatch-cost", type=float, metavar="PRICE", help="per MWh moved from the market")
    add("--workers", type=int, metavar="COUNT", help="processes or threads; by default all cores")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--start-file", metavar="FILE", help="save progress here, and resume from it if it exists")
    add("--options", type=json.loads, default={}, metavar="JSON",
        help="more arguments of optimize_timedec: '{\"gap_tolerance\": 1e-4}'")  # fmt: skip
    add("--quiet", action="store_true", help="show no progress")
    add("--version", action="version", version=pypsa_timedec.__version__)
    return parser


def _options(given: argparse.Namespace) -> dict[str, Any]:
    names: tuple[str, ...] = "overload_cost", "slack_weights", "workers", "time_limit"
    names += "market_dispatch", "redispatch_cost"
    options = {name: value for name in names if (value := getattr(given, name)) is not None}
    if given.start_file is not None:
        options["basis_fn"] = options["warmstart_fn"] = given.start_file
    if given.branch_outages is not None:
        is_all = given.branch_outages in ([], ["all"])
        options["branch_outages"] = None if is_all else given.branch_outages
    # A batch job's output goes to a file, so print lines instead of a progress bar.
    if not given.quiet and not sys.stderr.isatty():
        options["callback"] = lambda row: print(step_line(row), file=sys.stderr, flush=True)
    options |= {"progress": sys.stderr.isatty() and not given.quiet} | dict(given.options)
    if (unused := given_among(options, RESPONSES)) and not given_among(options, OUTAGES):
        raise ValueError(f"Without outages, {unused} would secure nothing. Add `--outages all`.")
    if isinstance(options.get("market_dispatch"), str):
        options["market_dispatch"] = _load(options["market_dispatch"])
    return options


def _load(name: str) -> pypsa.Network | linopy.Model:
    if "://" not in name and not Path(name).exists():
        raise ValueError(f"{name} does not exist.")
    if Path(name).is_dir():
        check_folder(Path(name))
    try:
        with quiet_libraries(logging.ERROR):
            loaded = linopy.read_netcdf(name) if _is_model(Path(name)) else pypsa.Network(name)
    except Exception as error:  # Each format has errors of its own.
        cause = str(error).strip().partition("\n")[0][:150] or type(error).__name__
        raise ValueError(f"{name} is not a valid network or linopy model: {cause}") from None
    if isinstance(loaded, pypsa.Network) and loaded.c.buses.static.empty:
        raise ValueError(f"{name} is not a PyPSA network or linopy model: it has no buses.")
    return loaded


def _is_model(path: Path) -> bool:
    if path.suffix != ".nc" or not path.is_file():
        return False
    with xr.open_dataset(path, engine="netcdf4") as data:
        return any(str(name).startswith("variables-") for name in data)


def _solve_network(n: pypsa.Network, options: dict[str, Any], output: Output) -> int:
    if n.has_scenarios and output.suffix != ".nc":
        raise ValueError("PyPSA saves scenarios only as netCDF, so the output must end in .nc.")
    defaults: dict[str, Any] = {"branch_outages": [], "multi_investment_periods": n.has_periods}
    status, _ = pypsa_timedec.optimize_timedec(n, **defaults | options)
    print(n.timedec)  # type: ignore[attr-defined]
    if status == "ok":
        output.write(getattr(n, f"export_to_{output.format}"), n.export_to_netcdf, _uninterrupted)
    return 0 if status == "ok" else UNSOLVED


def _solve_model(model: linopy.Model, options: dict[str, Any], output: Output) -> int:
    if output.suffix != ".nc":
        raise ValueError("A linopy model is saved as netCDF, so the output must end in .nc.")
    status, condition = model.solve(solver_name="timedec", **options)
    cost = f", cost {model.objective.value:,.2f}" if status == "ok" else ""
    print(f"Time decomposition: {status}, {condition}{cost}")
    if condition == "infeasible" and (labels := model.compute_infeasibilities()):
        for label in labels[:5]:
            print("  {} at {}".format(*model.constraints.get_label_position(label)))
    if status == "ok":
        save = partial(save_for_any_linopy, model)
        output.write(save, save, _uninterrupted)
    return 0 if status == "ok" else UNSOLVED


_uninterrupted = partial(_on_signals, lambda *_: None)
