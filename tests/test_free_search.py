"""The search over √n, against the exact solver and against analytic densities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import mlkedft as mk
from mlkedft.exact.ground_states import solve_quietly
from mlkedft.functionals.base import as_base_functional
from mlkedft.orbital_free.amplitude import amplitude_search

SHAPES = {
    "dips": lambda x: -9 * np.exp(-(((x - 0.45) / 0.05) ** 2)),
    "far below zero": lambda x: 20 * x - 1e5,
    "stiff harmonic": lambda x: 0.5 * 200**2 * (x - 0.5) ** 2,
    "step of 1e6": lambda x: 1e6 * (x > 0.3),
    "step of 1e10": lambda x: 1e10 * (x > 0.3),
    "noise": lambda x: np.random.default_rng(0).normal(0, 1000, len(x)),
    "spike": lambda x: -1e4 * (np.arange(len(x)) == len(x) // 3),
    "tilted double well": lambda x: 2000 * (np.abs(x - 0.5) < 1 / 6) + x,
    "tilted lattice": lambda x: 500 * np.cos(10 * np.pi * x) + x,
}


class HandWritten:
    """Von Weizsäcker's functional from NumPy's differences, with 0/0 at the walls."""

    def predict(self, density):
        spacing = 1 / (len(density) - 1)
        return np.trapezoid(np.gradient(np.sqrt(density), spacing) ** 2, dx=spacing) / 2

    def derivative(self, density):
        root, spacing = np.sqrt(density), 1 / (len(density) - 1)
        return -np.pad(np.diff(root, 2), 1) / (2 * spacing**2 * root)


class FromTheDensity(HandWritten):
    """The derivative as textbooks print it, which differences get badly wrong next to a wall."""

    def derivative(self, density):
        slope = np.gradient(density, 1 / (len(density) - 1))
        curvature = np.gradient(slope, 1 / (len(density) - 1))
        return slope**2 / (8 * density**2) - curvature / (4 * density)


class ForgottenHalf(HandWritten):
    def derivative(self, density):
        return 2 * super().derivative(density)


class NotANumber(HandWritten):
    def predict(self, density):
        return np.nan


def search(functional, potential, n_particles, start=None, **options):
    rows = np.atleast_2d(np.asarray(potential, float))
    density, converged, history = amplitude_search(
        as_base_functional(functional), rows, start, n_particles, **options
    )
    assert density.min() >= 0
    assert_allclose(mk.Grid(rows.shape[1]).integrate(density), n_particles, rtol=1e-12)
    return density, converged, history


@pytest.mark.parametrize("n_points", [41, 500, 3001])
@pytest.mark.parametrize("shape", SHAPES)
def test_weizsacker_reproduces_the_solver(shape, n_points):
    potential = SHAPES[shape](mk.Grid(n_points).x)
    exact = solve_quietly(potential, 1)
    density, converged, history = search(mk.VonWeizsacker(), potential, 1)
    assert converged.all()
    assert_allclose(density[0], exact.density, atol=1e-5 * exact.density.max())
    assert_allclose(history[0][-1], exact.energy, rtol=1e-9, atol=1e-7)
    assert len(history[0]) < 150


class OverTheLogarithm(mk.VonWeizsacker):
    def wants_log_amplitude(self):
        return True


# Inside a step that the grid does not resolve, Numerov's ground state changes sign.
@pytest.mark.parametrize("shape", [name for name in SHAPES if name != "step of 1e10"])
def test_the_search_over_the_logarithm_reproduces_the_solver(shape):
    potential = SHAPES[shape](mk.Grid().x)
    _, converged, history = search(OverTheLogarithm(), potential, 1)
    assert converged.all()
    assert_allclose(history[0][-1], solve_quietly(potential, 1).energy, rtol=1e-9, atol=1e-7)
    assert len(history[0]) < 80


def test_a_forgotten_box_length_is_warned_of_and_not_reliable():
    train = mk.solve(mk.published_potentials()[:20] / 4, 2, box_length=2)
    model = mk.TransferableFunctional()
    model.fit(train.density, train.kinetic_energy, potential=train.potential, box_length=2)
    with pytest.warns(mk.SearchWarning, match="Pass box_length=2, or box_length=1"):
        assert not mk.minimize_energy(model, train.potential[0], 2).reliable
    for length in (1, 2):
        exact = mk.solve(train.potential[0], 2, box_length=length)
        found = mk.minimize_energy(model, exact.potential, 2, box_length=length)
        assert_allclose(found.energy, exact.energy, atol=1e-4)


@given(st.integers(0, 2**32), st.integers(3, 300), st.floats(-1, 4))
def test_weizsacker_reproduces_the_solver_on_random_potentials(seed, n_points, exponent):
    potential = np.random.default_rng(seed).normal(0, 10**exponent, n_points)
    _, converged, history = search(mk.VonWeizsacker(), potential, 1)
    assert converged.all()
    assert_allclose(history[0][-1], solve_quietly(potential, 1).energy, rtol=1e-8, atol=1e-8)


def test_other_box_length():
    grid = mk.Grid(301, box_length=7.0)
    potential = (grid.x - 3) ** 2 / 2
    exact = mk.solve(potential, 1, box_length=7.0)
    found = mk.minimize_energy(mk.VonWeizsacker(), potential, 1, box_length=7.0)
    assert_allclose(found.kinetic_energy, exact.kinetic_energy, rtol=1e-6)
    assert_allclose(found.density, exact.density, atol=1e-6)


@pytest.mark.parametrize("n_particles", [1, 4])
@pytest.mark.parametrize("shape", ["dips", "stiff harmonic", "step of 1e6", "noise"])
def test_local_density_gives_the_thomas_fermi_density(shape, n_particles):
    grid = mk.Grid()
    potential = SHAPES[shape](grid.x)

    def filled_to(level):
        return np.pad(np.sqrt(2 * np.maximum(level - potential[1:-1], 0)) / np.pi, 1)

    level = brentq(lambda mu: grid.integrate(filled_to(mu)) - n_particles, -1e4, 1e5, xtol=1e-12)
    density, converged, _ = search(mk.LocalDensity(), potential, n_particles)
    assert converged.all()
    assert_allclose(density[0], filled_to(level), atol=1e-4 * density.max())


@pytest.mark.parametrize("n_points", [101, 500, 2001])
@pytest.mark.parametrize("functional", [HandWritten(), FromTheDensity()])
def test_approximate_derivative_converges_to_its_own_accuracy(functional, n_points):
    potential = mk.GaussianDips().sample(4, seed=11, grid=mk.Grid(n_points))
    density, converged, _ = search(functional, potential, 1)
    assert converged.all()
    assert_allclose(density, mk.solve(potential, 1).density, atol=4 / n_points)


@pytest.mark.parametrize("functional", [ForgottenHalf(), NotANumber(), mk.GradientExpansion()])
def test_hopeless_search_ends_finite_and_unconverged(functional):
    _, converged, _ = search(functional, mk.GaussianDips().sample(3, seed=12), 1)
    assert not converged.any()


def test_cap_is_kept_and_reported():
    potential = SHAPES["tilted lattice"](mk.Grid().x)
    _, converged, history = search(mk.VonWeizsacker(), potential, 1, max_iterations=3)
    assert not converged.any()
    assert len(history[0]) == 4
    assert (np.diff(history[0]) < 0).all()


@pytest.mark.parametrize("functional", [mk.VonWeizsacker(), mk.LocalDensity()])
def test_start_that_is_empty_where_the_density_belongs(functional):
    x = mk.Grid().x
    potential, start = -300 * np.exp(-(((x - 0.8) / 0.05) ** 2)), 4.0 * (x < 0.25)
    density, converged, _ = search(functional, potential, 1, start=start[None])
    assert converged.all()
    assert_allclose(density, search(functional, potential, 1)[0], atol=1e-3)


def test_each_row_is_searched_as_if_alone():
    potentials = np.array([shape(mk.Grid().x) for shape in SHAPES.values()], float)
    together, _, histories = search(mk.VonWeizsacker(), potentials, 1)
    for potential, density, history in zip(potentials, together, histories, strict=True):
        alone, _, (own,) = search(mk.VonWeizsacker(), potential, 1)
        assert_allclose(alone[0], density, atol=1e-10)
        assert len(own) == len(history)


def test_row_that_breaks_the_functional_leaves_the_others_alone():
    class BreaksOnTheRight(HandWritten):
        def derivative(self, density):
            return super().derivative(density) * (np.nan if density[450] > 1.5 else 1)

    x = mk.Grid().x
    starts = np.array([np.sin(np.pi * x) ** 2, x**9 * (1 - x), np.sin(np.pi * x) ** 2])
    _, converged, _ = search(BreaksOnTheRight(), np.tile(10 * x, (3, 1)), 1, start=starts)
    assert converged.tolist() == [True, False, True]


def test_papers_model_ends_finite_and_unreliable(narrow):
    with pytest.warns(mk.SearchWarning, match="projection"):
        found = mk.minimize_energy(mk.published_functional(), narrow(1).potential[:3], 1)
    assert np.isfinite(found.density).all()
    assert np.isfinite(found.energy).all()
    assert not found.reliable.any()


@pytest.mark.parametrize("n_particles", [2, 3, 4])
def test_transferable_model_finds_one_density_from_any_start(published, n_particles):
    train = published(n_particles)
    model = mk.TransferableFunctional()
    model.fit(train.density, train.kinetic_energy, potential=train.potential)
    test = mk.solve(mk.GaussianDips().sample(100, seed=13), n_particles)
    found = mk.minimize_energy(model, test.potential, n_particles)
    assert np.abs(found.kinetic_energy - test.kinetic_energy).mean() * mk.HARTREE_TO_KCAL < 0.03

    x = test.grid.x
    shapes = np.array([np.ones(500), (x * (1 - x)) ** 2, np.exp(2 * x) * np.sin(np.pi * x) ** 2])
    starts = n_particles * shapes / test.grid.integrate(shapes)[:, None]
    ends = mk.minimize_energy(model, test.potential[:3], n_particles, initial_density=starts)
    assert_allclose(ends.density, found.density[:3], atol=1e-4)
