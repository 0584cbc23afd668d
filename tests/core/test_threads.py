"""The number of threads that BLAS uses, with a setting for the process or for each thread."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import ThreadpoolController

from pypsa_timedec.core import threads as module
from pypsa_timedec.core.threads import Threads


class ForProcess:
    count = 4

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


class ForThread(ForProcess, threading.local):
    """As MKL is."""


@pytest.fixture(params=["installed", ForProcess, ForThread])
def counts(request, monkeypatch):
    """A function that returns the settings which its thread sees. They are 4 at first."""
    # A kernel of an earlier test may still be running.
    monkeypatch.setattr(module, "one_blas_thread", type(module.one_blas_thread)())
    if request.param == "installed":
        blas = ThreadpoolController().select(user_api="blas")
        with blas.limit(limits=4):
            if {library.num_threads for library in blas.lib_controllers} != {4}:
                pytest.skip("this BLAS cannot be set to four threads")
            yield lambda: {library.num_threads for library in blas.lib_controllers}
    else:
        library = request.param()
        monkeypatch.setattr(module, "_blas_libraries", lambda: [library])
        yield lambda: {library.count}


def test_a_pool_thread_has_one_blas_thread_unless_it_asks_for_more(counts):
    both = threading.Barrier(2, timeout=60)

    def on_each(_):
        both.wait()
        return counts()

    def job():
        before = threads.map(on_each, range(2))
        with threads.for_blas():
            within = counts()
        return [*before, within, counts()]

    with module.one_blas_thread(), Threads(2, 2) as threads:
        assert threads.run(job) == [{1}, {1}, {2}, {1}]
    assert counts() == {4}


def test_overlapping_solves_restore_the_setting(counts):
    first, second = ExitStack(), ExitStack()
    with ThreadPoolExecutor(1) as other:
        before = other.submit(counts).result()
        first.enter_context(module.one_blas_thread())
        other.submit(second.enter_context, module.one_blas_thread()).result()
        first.close()
        within = other.submit(counts).result()
        other.submit(second.close).result()
        assert (within, other.submit(counts).result(), counts()) == ({1}, before, {4})


def test_a_kernel_that_outlasts_its_solve_restores_the_setting(counts):
    with ExitStack() as kernel, Threads(2, 2) as threads:
        with module.one_blas_thread():
            threads.run(lambda: kernel.enter_context(threads.for_blas()))
        threads.run(kernel.close)
    assert counts() == {4}
