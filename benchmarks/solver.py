"""`solve` beside SciPy's tridiagonal eigensolver and pyslise."""

import math
from collections.abc import Iterator

import numpy as np
from harness import Pair
from numpy.testing import assert_allclose
from pyslise import Pyslise
from scipy.linalg import eigh_tridiagonal

import mlkedft as mk
from mlkedft.utils.checks import Array

GRID, N_PARTICLES = mk.Grid(), 4


def with_scipy(potential: Array) -> tuple[Array, Array]:
    """Levels and density from second-order differences, which are good to about 0.005 hartree."""
    hopping = np.full(GRID.n_points - 3, -0.5 / GRID.spacing**2)
    levels, vectors = eigh_tridiagonal(
        potential[1:-1] + 1 / GRID.spacing**2,
        hopping,
        select="i",
        select_range=(0, N_PARTICLES - 1),
    )
    return levels, np.pad((vectors**2).sum(axis=1), 1) / GRID.spacing


def with_pyslise(dips: list[list[float]]) -> tuple[Array, Array]:
    """Levels and density; pyslise takes the potential as a function, and solves for 2ε."""

    def doubled(x: float) -> float:
        return -2 * sum(a * math.exp(-(((x - b) / c) ** 2) / 2) for a, b, c in dips)

    states = Pyslise(doubled, 0, 1, tolerance=1e-6).eigenpairsByIndex(0, N_PARTICLES, (0, 1))
    density = sum(np.asarray(orbital(GRID.x)[0]) ** 2 for _, _, orbital in states)
    return np.array([level / 2 for _, level, _ in states]), density


def check(ours: mk.GroundStates, peers: list[tuple[Array, Array]]) -> None:
    levels, densities = zip(*peers, strict=True)
    assert_allclose(np.atleast_2d(ours.eigenvalues)[: len(peers)], levels, atol=0.01)
    assert_allclose(np.atleast_2d(ours.density)[: len(peers)], densities, atol=1e-3)


def pairs() -> Iterator[Pair]:
    family = mk.GaussianDips()
    low, high = np.transpose([family.depth, family.center, family.width])
    dips = np.random.default_rng(0).uniform(low, high, (2048, 3, 3))
    potentials = mk.gaussian_dips(*np.moveaxis(dips, -1, 0))
    for work, count in [("`solve`, 2048 potentials, N = 4", 2048), ("`solve`, one potential", 1)]:
        given = potentials if count > 1 else potentials[0]
        for name, peer, inputs in [
            ("`eigh_tridiagonal`", with_scipy, potentials[:count]),
            ("pyslise", with_pyslise, dips[:count].tolist()),
        ]:
            yield Pair(
                work,
                name,
                lambda given=given: mk.solve(given, N_PARTICLES),
                lambda peer=peer, inputs=inputs: [peer(one) for one in inputs],
                check,
            )
