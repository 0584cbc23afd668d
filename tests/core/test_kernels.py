"""Compiling, caching and interrupting the numba kernels."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import pypsa_timedec.core
from pypsa_timedec.core.cholesky.dissection import Dissection
from pypsa_timedec.core.cholesky.factor import Cholesky
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.kernels import _NamedFiles
from pypsa_timedec.core.threads import Threads
from tests.core.cholesky.test_factor import chain

ROOT = Path(__file__).parents[2]
SOLVE = """
import pytest
from tests.conftest import tie_tightly
from tests.networks import sector_coupled
tie_tightly(pytest.MonkeyPatch())
def solve():
    n = sector_coupled(hours=12)
    assert n.optimize_timedec() == ("ok", "optimal") and list(n.timedec.solvers) == ["interior"]
"""


def run(code, folder=ROOT, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture
def call(tmp_path):
    """A package of two kernels beside the real decorator; one file inlines the other."""
    package = tmp_path / "small"
    package.mkdir()
    shutil.copy(Path(pypsa_timedec.core.__file__).with_name("kernels.py"), package)
    head = "from small.kernels import kernel\n"
    (package / "value.py").write_text("ONE = 1\n")
    (package / "inner.py").write_text(
        head + "from small.value import ONE\n@kernel\ndef inner(): return ONE\n"
    )
    (package / "outer.py").write_text(
        head + "from small.inner import inner\n@kernel\ndef outer(): return inner()\n"
    )
    code = "from small.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return lambda first="": run(first + code, tmp_path, **settings).stdout.split()


@pytest.mark.quick(1)
@pytest.mark.parametrize(("name", "old"), [("value.py", "= "), ("inner.py", "return ")])
def test_a_change_to_an_inlined_file_is_noticed(call, tmp_path, name, old):
    assert call() == ["1", "0"] and call() == ["1", "1"]
    file = tmp_path / "small" / name
    file.write_text(file.read_text().replace(old, old + "1 + "))
    assert call() == ["2", "0"]
    assert len(list((tmp_path / "cache").rglob("*.nbc"))) == 2


def test_runs_that_save_different_kernels_at_once_keep_them_apart(tmp_path):
    first, second = (_NamedFiles(str(tmp_path), "kernel", 0) for _ in range(2))
    assert first.load("int32") is None and second.load("int64") is None
    first.save("int32", "narrow")
    second.save("int64", "wide")
    assert [second.load("int32"), first.load("int64")] == ["narrow", "wide"]
    assert not list(tmp_path.glob("*.nbi"))


@pytest.mark.quick(1)
@pytest.mark.parametrize("content", [b"", b"\x80\x05 no pickle"])
def test_a_corrupt_cache_is_repaired(call, tmp_path, content):
    call()
    for file in (tmp_path / "cache").rglob("*.nbc"):
        file.write_bytes(content)
    assert call() == ["1", "0"] and call() == ["1", "1"]


def test_no_folder_is_tried_with_tempfile(call):
    first = "import numba, tempfile; tempfile.TemporaryFile = tempfile.mkstemp = None; "
    assert call(first) == ["1", "0"] and call(first) == ["1", "1"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_a_full_disk_costs_only_time(call):
    limit = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (1500, 1500)); "
    assert call(limit) == ["1", "0"] and call() == ["1", "0"]


@pytest.mark.slow
def test_without_the_compiler_it_says_so():
    done = run(SOLVE + "solve()", NUMBA_DISABLE_JIT="1")
    assert "RuntimeError" in done.stderr and "NUMBA_DISABLE_JIT" in done.stderr


@pytest.mark.slow
def test_a_blas_with_long_integers_gives_the_same_factor():
    libraries = list((Path(np.__file__).parents[1] / "numpy.libs").glob("*openblas64_*"))
    if not libraries:
        pytest.skip("this numpy brings no BLAS with 64-bit integers")
    code = f"""
import ctypes, llvmlite.binding, pypsa_timedec.core.cholesky.dense
for name in ["dsyrk", "dtrsm", "dgemm"]:
    function = getattr(ctypes.CDLL({str(libraries[0])!r}), f"scipy_{{name}}_64_")
    llvmlite.binding.add_symbol(f"timedec_{{name}}", ctypes.cast(function, ctypes.c_void_p).value)
import tests.conftest
from tests.core.cholesky.test_factor import test_it_solves_a_quasi_definite_system as test
test()
"""
    assert (done := run(code)).returncode == 0, done.stderr


def test_a_deadline_ends_a_factorisation():
    pattern = chain(np.random.default_rng(0), 12, 60, 40)
    weights, diagonal = np.ones(len(pattern.weight)), np.where(pattern.negative, -1.0, 1e3)
    with Threads(1) as threads:
        cholesky = Cholesky(pattern, Dissection(pattern, 1).order(threads), threads)
        cholesky.factorise(weights, diagonal)
        with pytest.raises(TimeLimitError):
            threads.run(
                lambda: [cholesky.factorise(weights, diagonal) for _ in range(10**9)], time.time()
            )
        # The kernel itself also sees the stop flag, and leaves the factor unchanged.
        threads.map = lambda function, items: list(map(function, items))
        time.sleep(0.1)
        before = cholesky._factor.copy()
        cholesky.factorise(2 * weights, diagonal)
        assert np.array_equal(cholesky._factor, before, equal_nan=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it cannot send itself Ctrl-C")
@pytest.mark.parametrize("module", ["numba.core.types", "numba.core.typing", "numba.np.linalg"])
def test_ctrl_c_while_numba_loads_leaves_python_usable(module):
    code = f"""
import os, signal, sys, threading, time
def interrupt():
    while {module!r} not in sys.modules:
        time.sleep(1e-3)
    os.kill(os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=interrupt, daemon=True).start()
with pytest.raises(KeyboardInterrupt):
    solve()
solve()
"""
    assert (done := run(SOLVE + code)).returncode == 0, done.stderr
