"""The projected search beside a plain NumPy loop that diagonalizes the m × m Gram matrix."""

from collections.abc import Iterator

import numpy as np
from harness import Pair

import mlkedft as mk
from mlkedft.study.searches import search_quietly
from mlkedft.utils.checks import Array


def plain_search(model: mk.KernelFunctional, energies: Array, potential: Array) -> Array:
    """The same start, steps and stopping rule, for one potential."""
    training, sigma, spacing = model.training_density_, model.length_scale, 1 / (len(potential) - 1)
    density = training[np.argsort(energies + training @ potential * spacing)[:10]].mean(axis=0)
    for _ in range(500):
        steps = training - density
        distances = np.vecdot(steps, steps)
        terms = model.weights_ * np.exp(-distances / (2 * sigma**2))
        slope = potential + terms @ steps / (sigma**2 * spacing)
        near = steps[np.argsort(distances)[:30]]
        variances, vectors = np.linalg.eigh(near @ near.T)
        slope = vectors[:, -5:] @ ((near @ slope) @ vectors[:, -5:] / variances[-5:]) @ near
        if np.mean(slope**2) < 1e-4**2:
            break
        density = density - 0.01 * slope
    return density


def check(ours: mk.SearchResult, peers: list[Array]) -> None:
    # A search that never settles, or that meets a tie between neighbors, depends on rounding.
    apart = np.abs(ours.density[: len(peers)] - peers).max(axis=1)
    assert np.mean(apart < 1e-4) > 0.97, f"only {np.mean(apart < 1e-4):.0%} of the densities agree"


def pairs() -> Iterator[Pair]:
    train = mk.solve(mk.published_potentials(), 1)
    test = mk.solve(mk.GaussianDips().sample(1000, seed=0), 1)
    model = mk.KernelFunctional().fit(train.density, train.kinetic_energy)
    projection, energies = mk.LocalPCA(train.density), model.predict(train.density)
    yield Pair(
        "Projected search, 1000 potentials",
        "plain NumPy",
        lambda: search_quietly(model, test, projection=projection),
        lambda: [plain_search(model, energies, potential) for potential in test.potential[:250]],
        check,
        peer_share=0.25,
        on_two_cores=lambda: search_quietly(model, test, projection=projection, n_jobs=2),
    )
