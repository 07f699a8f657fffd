"""Large batches in little memory, limits, and the same results on any number of workers."""

import os
import tracemalloc
import warnings
from contextlib import contextmanager

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import mlkedft as mk
from mlkedft.study.searches import projection_scan
from mlkedft.utils.limits import MAX_GRID_POINTS, MAX_TRAINING_DENSITIES
from mlkedft.utils.parallel import run_tasks

MEGABYTE = 2**20


@contextmanager
def at_most(n_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < n_bytes
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def train():
    return mk.solve(mk.published_potentials(), 2)


@pytest.fixture(scope="module")
def kernel(train):
    return mk.KernelFunctional(52, 1.7e-14).fit(train.density, train.kinetic_energy)


def many(row, n_rows=100_000):
    """A batch that takes no memory itself; a copy of 100,000 rows would take 400 MB."""
    return np.broadcast_to(row, (n_rows, len(row)))


def test_solving_100_000_needs_little_beyond_the_output(train):
    potential = many(train.potential[0])
    with at_most(potential.size * 8 + 40 * MEGABYTE):
        states = mk.solve(potential, 2)
    assert_array_equal(states.density[-1], train.density[0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["predict", "variance"])
def test_evaluating_100_000_needs_little_memory(train, kernel, method, dtype):
    density = many(train.density[0].astype(dtype) / 2)
    with at_most(16 * MEGABYTE):
        assert getattr(kernel, method)(density, box_length=2).shape == (100_000,)


@pytest.mark.parametrize("method", ["predict", "variance"])
def test_the_pretrained_model_works_in_chunks_too(train, method):
    evaluate = getattr(mk.pretrained_functional(), method)
    evaluate(train.density)  # builds its caches
    tracemalloc.start()
    evaluate(many(train.density[0], 600))
    small_batch = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with at_most(small_batch + MEGABYTE):
        assert evaluate(many(train.density[0], 3000)).shape == (3000,)


def fit_too_many(model, train, n_rows=MAX_TRAINING_DENSITIES + 1, **options):
    return model.fit(many(train.density[0], n_rows), np.broadcast_to(1.0, n_rows), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda train: mk.Grid(MAX_GRID_POINTS + 1),
        lambda train: mk.solve(np.broadcast_to(0.0, MAX_GRID_POINTS + 1), 1),
        lambda train: mk.solve(many(train.potential[0], 10**7), 1),
        lambda train: mk.solve(many(train.potential[0]), 50, orbitals=True),
        lambda train: mk.GaussianDips().sample(10**9, seed=0),
        lambda train: mk.minimize_energy(mk.VonWeizsacker(), many(train.potential[0], 10**7), 1),
        lambda train: fit_too_many(mk.KernelFunctional(), train),
        lambda train: fit_too_many(mk.KernelFunctionalCV(), train),
        lambda train: fit_too_many(mk.PauliFunctional(mk.KernelFunctional()), train),
        lambda train: fit_too_many(
            mk.GradientKernelFunctional(), train, potential=many(train.potential[0], 10_001)
        ),
        lambda train: fit_too_many(
            mk.TransferableFunctional(), train, potential=many(train.potential[0], 10_001)
        ),
        lambda train: mk.DensityMap().fit(many(train.potential[0]), many(train.density[0])),
    ],
)
def test_work_beyond_a_limit_is_refused_before_allocating(train, call):
    for name in mk.__all__:
        getattr(mk, name)  # imports take memory too
    with at_most(MEGABYTE), pytest.raises(ValueError, match="the limit is"):
        call(train)


@pytest.fixture(scope="module")
def search(train, kernel):
    """Two kinds of search over enough potentials for several tasks."""
    potential = mk.GaussianDips().sample(140, seed=9)
    setups = [(kernel, mk.LocalPCA(train.density), 2), (mk.VonWeizsacker(), None, 1)]

    def search(n_jobs):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mk.SearchWarning)
            results = [
                mk.minimize_energy(model, potential, n, projection=projection, n_jobs=n_jobs)
                for model, projection, n in setups
            ]
        assert all(result.converged.mean() > 0.9 for result in results)
        names = ("density", "energy", "n_iterations", "converged", "reliable")
        return np.column_stack([getattr(result, name) for result in results for name in names])

    return search


def worker_state():
    blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return os.getpid(), max(blas)


@pytest.mark.parametrize(("backend", "n_jobs"), [("loky", 2), ("threading", 3)])
def test_any_number_of_workers_gives_the_same_searches(search, backend, n_jobs):
    with joblib.parallel_config(backend=backend):
        assert_array_equal(search(n_jobs), search(1))


def test_worker_threads_leave_the_thread_count_as_it_was(search):
    with threadpool_limits(2), joblib.parallel_config(backend="threading"):
        before, results = worker_state(), search(3)
        assert worker_state() == before
    with threadpool_limits(1):
        assert_array_equal(search(1), results)


def test_any_number_of_workers_gives_the_same_scans(train, kernel):
    cases = [(kernel, train.density, mk.solve(mk.GaussianDips().sample(5, seed=9), 2))]

    def scans(n_jobs):
        with joblib.parallel_config(n_jobs=n_jobs):
            tuned = mk.KernelFunctionalCV(n_repeats=4).fit(train.density, train.kinetic_energy)
        return tuned.validation_errors_.tolist(), projection_scan(
            cases, [20, 30], [4], n_jobs=n_jobs
        )

    assert scans(2) == scans(1)


def test_workers_are_other_processes_with_one_thread_each():
    with joblib.parallel_config(backend="loky", inner_max_num_threads=2):
        pids, threads = zip(*run_tasks(worker_state, [()] * 4, n_jobs=2), strict=True)
    assert os.getpid() not in pids
    assert set(threads) == {1}


def test_a_dask_cluster_gives_the_same_searches(search, dask_client):
    with joblib.parallel_config(backend="dask"):
        on_cluster = search(-1)
    n_executed = dask_client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(n_executed) == 2
    assert sum(n_executed.values()) > 0
    assert_array_equal(on_cluster, search(1))
