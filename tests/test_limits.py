"""Limits on time, memory and threads hold."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import sklearn.cluster  # noqa: F401  (loads an OpenMP library)
from threadpoolctl import ThreadpoolController

import mlkedft as mk
from mlkedft.study.scorecard import conditions, scoring
from mlkedft.utils import parallel


@pytest.fixture
def ticking(monkeypatch):
    """A functional whose every call takes one second of a clock that otherwise stands still."""
    clock = SimpleNamespace(now=0)
    clock.monotonic = clock.thread_time = lambda: clock.now
    for module in (conditions, scoring):
        monkeypatch.setattr(module, "time", clock)

    def energy(n, grid):
        clock.now += 1
        return grid.integrate(n**3)

    def derivative(n, grid):
        clock.now += 1
        return 3 * n**2

    return mk.as_functional(energy, derivative), clock


@pytest.mark.parametrize("limit", [1, 30, 300])
def test_the_time_limit_holds_in_every_part_of_a_scorecard(ticking, limit):
    functional, clock = ticking
    card = mk.scorecard(functional, time_limit=limit, grid=mk.Grid(51))
    assert clock.now <= limit + 3
    assert "out of time" in card["lattice"].search_note
    assert (card["derivative"].note == "out of time") == (limit < 300)


def test_a_scorecard_draws_only_the_potentials_that_it_has_time_for(ticking):
    mk.scorecard(ticking[0], time_limit=3)
    tracemalloc.start()
    try:
        mk.scorecard(ticking[0], n_each=1_000_000, time_limit=3)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.fixture(params=["blas", "openmp"])
def library(request, monkeypatch):
    """NumPy's BLAS; and OpenMP, with a limit for each thread as in a BLAS built on it."""
    found = ThreadpoolController().select(user_api=request.param).lib_controllers
    if not found:
        pytest.skip(f"threadpoolctl controls no {request.param} library here")
    monkeypatch.setattr(parallel, "_blas_libraries", lambda: found[:1])
    before = found[0].get_num_threads()
    yield found[0]
    assert parallel._set_threads(found[0], before)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_threads_may_leave_single_threaded_in_any_order(library, order):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        threads, blocks = (first, second), (parallel.single_threaded(), parallel.single_threaded())

        def limit_in(thread):
            return thread.submit(library.get_num_threads).result()

        for thread in threads:
            assert thread.submit(parallel._set_threads, library, 2).result()
        for thread, block in zip(threads, blocks, strict=True):
            thread.submit(block.__enter__).result()
            assert limit_in(thread) == 1
        for place in order:
            assert limit_in(threads[place]) == 1
            threads[place].submit(blocks[place].__exit__, None, None, None).result()
        assert [limit_in(thread) for thread in threads] == [2, 2]


def test_single_threaded_nests_and_gives_back_the_users_limit(library):
    with ThreadpoolController().limit(limits=2):
        with parallel.single_threaded():
            with parallel.single_threaded():
                assert library.get_num_threads() == 1
            assert library.get_num_threads() == 1
        assert library.get_num_threads() == 2
