"""The functional that is trained on energies and derivatives, and its search."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score

import mlkedft as mk
from mlkedft.functionals.derivative import finite_difference
from mlkedft.study.beyond_scores import after_search, on_exact_densities
from mlkedft.study.derivatives import derivative_errors
from mlkedft.study.shapes import HARD_SHAPES, UNSEEN_SHAPES, sample_shapes


def fit(model, states):
    return model.fit(
        states.density,
        states.kinetic_energy,
        potential=states.potential,
        box_length=states.grid.box_length,
    )


@pytest.fixture(scope="module")
def trained(published):
    return cache(lambda n_particles: fit(mk.GradientKernelFunctional(), published(n_particles)))


@pytest.mark.parametrize("n_particles", [1, 4])
def test_errors_on_the_narrow_family(trained, n_particles):
    model = trained(n_particles)
    test = mk.solve(mk.GaussianDips().sample(1000, seed=31), n_particles)
    exact, searched = on_exact_densities(model, test), after_search(model, test)
    assert exact.mean < 0.003
    assert searched.mean < 0.03
    assert searched.converged >= 995
    assert min(exact.reliable, searched.reliable) > 970
    assert np.median(derivative_errors(model, test)) < 0.005


@pytest.mark.parametrize("n_particles", [1, 4])
def test_flags_are_honest_outside_the_family(trained, expanded, n_particles):
    shapes = sample_shapes(UNSEEN_SHAPES | HARD_SHAPES, 10, seed=32)
    potentials = np.vstack([expanded(n_particles).potential[:400], *shapes.values()])
    states = mk.solve(potentials, n_particles)
    for measure in (on_exact_densities, after_search):
        score = measure(trained(n_particles), states)
        assert score.reliable > 20
        assert score.missed <= 0.01 * score.count
        assert score.worst_reliable < 3


@pytest.mark.slow
def test_the_last_digits_of_the_data_do_not_choose_the_kernel():
    """With ridges down to the level of rounding, one such fit in five took twice the width."""
    chosen = []
    for factor in 1 + 3e-14 * np.arange(8):
        states = mk.solve(factor * mk.published_potentials(), 1)
        process = fit(mk.GradientKernelFunctional(), states).process_
        chosen.append([process.length_scale, process.ridge])
    assert_allclose(chosen, [chosen[0]] * len(chosen), rtol=1e-6)


def test_derivative_matches_finite_differences(trained, narrow):
    model, state = trained(1), narrow(1)[0]
    x = state.grid.x
    for wave in (np.cos(3 * x), np.sin(20 * x), np.ones_like(x)):
        direction = state.density * wave
        slope = state.grid.integrate(model.derivative(state.density) * direction)
        assert_allclose(slope, finite_difference(model, state.density, direction, 3e-4), atol=1e-4)


def test_mirror_images_have_the_same_energy(trained, narrow):
    density = narrow(1).density[:50]
    assert_allclose(trained(1).predict(density[:, ::-1]), trained(1).predict(density), atol=1e-7)


def test_other_norm_is_not_reliable(trained, narrow):
    density = narrow(1).density[0]
    flags = trained(1).is_reliable([density, 1.001 * density, narrow(2).density[0]])
    assert flags.tolist() == [True, False, False]


def test_starts_agree_and_the_energy_falls(trained, narrow):
    model, states = trained(1), narrow(1)[:10]
    found = mk.minimize_energy(model, states.potential, 1)
    flat = mk.solve(np.zeros(500), 1).density
    again = mk.minimize_energy(model, states.potential, 1, initial_density=flat)
    assert_allclose(again.density, found.density, atol=1e-5)
    assert_allclose(states.grid.integrate(found.density), 1, rtol=1e-12)
    for history, energy in zip(again.history, again.energy, strict=True):
        assert np.diff(history).max() < 1e-6
        assert_allclose(history[-1], energy, atol=1e-6)


def test_search_reports_its_cap_and_a_wrong_particle_number(trained, narrow):
    with pytest.warns(mk.SearchWarning):
        found = mk.minimize_energy(trained(1), narrow(1).potential[0], 1, max_iterations=1)
    assert not found.converged
    with pytest.raises(ValueError, match="n_particles"):
        mk.minimize_energy(trained(1), narrow(1).potential[0], 2)


def test_with_a_local_projection(trained, published, narrow):
    score = after_search(trained(1), narrow(1)[:50], projection=mk.LocalPCA(published(1).density))
    assert score.converged >= 48
    assert score.median < 1
    assert score.worst_reliable < 2


@pytest.mark.parametrize("n_particles", [1, 2])
def test_inside_the_pauli_functional(published, narrow, n_particles):
    model = fit(mk.PauliFunctional(mk.GradientKernelFunctional()), published(n_particles)[:60])
    test = narrow(n_particles)[:100]
    assert on_exact_densities(model, test).mean < 0.003
    score = after_search(model, test)
    assert score.mean < 0.03
    assert score.reliable >= 95


def test_lopsided_family_on_another_grid_and_box():
    grid = mk.Grid(121, box_length=2.5)
    dips = mk.GaussianDips(center=(0.2, 0.35)).sample(160, seed=33, grid=mk.Grid(121))
    states = mk.solve(dips / 2.5**2 + grid.x + 40, 2, box_length=2.5)
    model = fit(mk.GradientKernelFunctional(), states[:60])
    assert model.process_.signs is None
    assert on_exact_densities(model, states[60:]).mean < 0.003
    assert after_search(model, states[60:]).mean < 0.03


@pytest.mark.parametrize("n_particles", [1, 3])
def test_family_too_thin_to_reveal_the_curvature_across_it(n_particles):
    strength, center = np.random.default_rng(34).uniform([20, 0.4], [100, 0.6], (140, 1, 2)).T.mT
    states = mk.solve(strength * (mk.Grid().x - center) ** 2, n_particles)
    score = after_search(fit(mk.GradientKernelFunctional(), states[:60]), states[60:])
    assert score.mean < 0.03
    assert score.reliable >= 76


def test_repeats_and_constants_change_nothing(published, narrow):
    train, density = published(2)[:30], narrow(2).density[:50]
    expected = fit(mk.GradientKernelFunctional(), train).predict(density)
    rows = np.tile(np.arange(30), 2)
    twice = mk.GradientKernelFunctional().fit(
        train.density[rows],
        train.kinetic_energy[rows],
        potential=train.potential[rows] + 100 * np.arange(60)[:, None],
    )
    assert_allclose(twice.predict(density), expected, atol=1e-5)
    assert twice.variance(train.density).min() >= 0


def test_cross_val_score(published):
    train = published(1)[:45]
    scores = cross_val_score(
        mk.GradientKernelFunctional(),
        train.density,
        train.kinetic_energy,
        params={"potential": train.potential},
        scoring="neg_mean_absolute_error",
        cv=3,
    )
    assert -scores.mean() * mk.HARTREE_TO_KCAL < 0.1


def test_bad_input(trained, published):
    train = published(1)[:10]
    n, t, v = train.density, train.kinetic_energy, train.potential
    with pytest.raises(NotFittedError):
        mk.GradientKernelFunctional().predict(n)
    with pytest.raises(ValueError, match=r"300 points.*500 points"):
        trained(1).predict(n[:, :300])
    for options, densities, potential, message in [
        ({}, n, None, "potential is missing"),
        ({}, n, v[:5], "shape of X"),
        ({}, n[[0] * 10], v, "at least 3 different"),
        ({}, np.vstack([n[:5], published(2).density[5:10]]), v, r"particle numbers \[1, 2\]"),
        ({"n_components": 50}, n, v, "n_components is 50"),
        ({"n_components": 0}, n, v, "n_components"),
        ({"length_scale": 1e6, "ridge": 0}, n, v, "ridge"),
    ]:
        with pytest.raises(ValueError, match=message):
            mk.GradientKernelFunctional(**options).fit(densities, t, potential=potential)
