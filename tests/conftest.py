"""Data and models that several test files share."""

from functools import cache

import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

import mlkedft as mk

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def published():
    """`published(N)`: ground states of the supplement's 100 potentials."""
    return cache(lambda n_particles: mk.solve(mk.published_potentials(), n_particles))


@pytest.fixture(scope="session")
def narrow():
    """`narrow(N)`: 1000 test states from the narrow family."""
    return cache(lambda n_particles: mk.solve(mk.GaussianDips().sample(1000, seed=1), n_particles))


@pytest.fixture(scope="session")
def expanded():
    """`expanded(N)`: 2000 test states from the expanded family."""
    family = mk.GaussianDips.expanded()
    return cache(lambda n_particles: mk.solve(family.sample(2000, seed=2), n_particles))


@pytest.fixture
def dask_client():
    """A client of two local workers."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
