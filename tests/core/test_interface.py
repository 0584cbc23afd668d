"""The core stands alone, and the rest of the package uses only its stated interface."""

import ast
import importlib
import math
import sys
from pathlib import Path

import pypsa_timedec
from pypsa_timedec.core.workers import Call, LocalWorker, Pool

PACKAGE = Path(pypsa_timedec.__file__).parent
CORE = "pypsa_timedec.core"
INTERFACE = {CORE, f"{CORE}.security", f"{CORE}.workers", f"{CORE}.arrays"}


def imports(is_core):
    """Yield each module that the core or the rest imports, and the names taken from it."""
    for path in PACKAGE.rglob("*.py"):
        if (PACKAGE / "core" in path.parents) == is_core:
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom):
                    yield node.module, {alias.name for alias in node.names}
                elif isinstance(node, ast.Import):
                    yield from ((alias.name, set()) for alias in node.names)


def test_the_core_imports_neither_pypsa_nor_the_rest_of_the_package():
    outside = {name.split(".")[0] for name, _ in imports(True) if not name.startswith(CORE)}
    assert "numpy" in outside
    assert not outside & {"pypsa", "linopy", "pandas", "xarray", "pypsa_timedec"}


def test_the_rest_uses_only_the_interface():
    used = [(name, names) for name, names in imports(False) if name.startswith(CORE)]
    assert {name for name, _ in used} == INTERFACE
    for name, names in used:
        module = importlib.import_module(name)
        assert names <= set(getattr(module, "__all__", dir(module)))


def test_a_local_worker_starts_without_pypsa():
    def loaded():
        return {CORE, "pypsa", "linopy", "pandas", "numba"} & sys.modules.keys()

    with Pool(lambda: [LocalWorker()], math.inf) as pool:
        assert pool.run([Call(lambda: loaded, "__call__")]) == [{CORE}]
