"""The search without a projection beside SciPy's L-BFGS-B on the same energy in plain NumPy."""

from collections.abc import Iterator

import numpy as np
from harness import Pair
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mlkedft as mk
from mlkedft.exact.matrix_form import kinetic_eigenvalues, sine_transform
from mlkedft.functionals.flat_box import flat_box
from mlkedft.functionals.transferable.description import pauli_and_derivative
from mlkedft.functionals.transferable.stretch import PlainStretch
from mlkedft.orbital_free.amplitude import density_of, flat_box_amplitude
from mlkedft.utils.checks import Array

N_SINES = 80


def scipy_searches(model: mk.TransferableFunctional, potentials: Array) -> list[float]:
    """Total energies, one potential at a time.

    The peer gets its best chance: the analytic gradient, √n in few sines that are each scaled by
    their stiffness, a looser tolerance than ours, and no reliability flag to compute.
    """
    (n_particles,), (process,) = model.particle_numbers_.tolist(), model.processes_
    box, n_points = flat_box(n_particles, process.points.shape[1]), potentials.shape[1]
    sines = sine_transform(np.eye(N_SINES, n_points - 2))
    levels = kinetic_eigenvalues(n_points, N_SINES)
    scale = (2 * n_particles * (levels + 3 * levels[n_particles - 1])) ** -0.5
    start = sines @ flat_box_amplitude(n_particles, n_points)[0] / scale

    def energy(scaled: Array, potential: Array) -> tuple[float, Array]:
        length = np.linalg.norm(scaled * scale)
        waves = scaled * scale / length
        amplitude = waves @ sines
        density = density_of(amplitude[None], n_particles)
        (pauli,), (derivative,) = pauli_and_derivative(density, box, process, PlainStretch)
        total = pauli + n_particles * levels @ waves**2 + density[0] @ potential / (n_points - 1)
        gradient = levels * waves + sines @ ((derivative + potential)[1:-1] * amplitude)
        gradient -= (gradient @ waves) * waves
        return total, 2 * n_particles * gradient * scale / length

    options = {"gtol": 1e-4, "ftol": 0}
    return [
        minimize(energy, start, (potential,), method="L-BFGS-B", jac=True, options=options).fun
        for potential in potentials
    ]


def check(ours: mk.SearchResult, peers: list[float]) -> None:
    assert ours.converged.all()
    assert_allclose(ours.energy, peers, rtol=0, atol=1e-6)


def pair(n_particles: int) -> Pair:
    train = mk.solve(mk.published_potentials(), n_particles)
    model = mk.TransferableFunctional()
    model.fit(train.density, train.kinetic_energy, potential=train.potential)
    potentials = mk.GaussianDips().sample(100, seed=0)
    return Pair(
        f"Search without projection, 100 potentials, N = {n_particles}",
        "SciPy's L-BFGS-B",
        lambda: mk.minimize_energy(model, potentials, n_particles),
        lambda: scipy_searches(model, potentials),
        check,
        on_two_cores=lambda: mk.minimize_energy(model, potentials, n_particles, n_jobs=2),
    )


def pairs() -> Iterator[Pair]:
    return map(pair, (2, 4))
