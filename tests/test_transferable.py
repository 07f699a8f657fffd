"""The transferable functional: accuracy, exact conditions, derivative, flags and bad input."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score

import mlkedft as mk
from mlkedft.exact.ground_states import solve_quietly
from mlkedft.functionals.flat_box import flat_box
from mlkedft.functionals.transferable.description import Description, pauli_and_derivative
from mlkedft.functionals.transferable.stretch import PlainStretch
from mlkedft.study.errors import absolute_errors
from mlkedft.study.searches import search_quietly
from mlkedft.study.shapes import HARD_SHAPES, sample_shapes
from mlkedft.study.transfer_scores import search_scores

KCAL = mk.HARTREE_TO_KCAL


def fit(states, **parameters):
    return mk.TransferableFunctional(**parameters).fit(
        states.density,
        states.kinetic_energy,
        potential=states.potential,
        box_length=states.grid.box_length,
    )


def draw(n_potentials, n_particles, seed, n_points=500):
    family = mk.GaussianDips.expanded()
    potentials = family.sample(n_potentials, seed=seed, grid=mk.Grid(n_points))
    return solve_quietly(potentials, n_particles)  # some grids are coarse on purpose


@pytest.fixture(scope="module")
def model(published):
    """`model(N)`: trained on the published potentials with default arguments."""
    return cache(lambda n_particles: fit(published(n_particles)))


@pytest.mark.parametrize("n_particles", [2, 3, 4])
def test_accuracy_at_home_and_away(model, narrow, expanded, n_particles):
    assert absolute_errors(model(n_particles), narrow(n_particles)).mean() < 0.001
    assert absolute_errors(model(n_particles), expanded(n_particles)).mean() < 1


@pytest.mark.parametrize("n_particles", [2, 3, 4])
def test_searches_find_no_false_minima(model, narrow, expanded, n_particles):
    for states, limit in ((narrow(n_particles)[:64], 0.003), (expanded(n_particles)[:128], 1)):
        found = search_quietly(model(n_particles), states)
        assert found.converged.all()
        assert np.abs(found.kinetic_energy - states.kinetic_energy).mean() * KCAL < limit


@pytest.mark.parametrize("n_particles", [2, 3, 4])
def test_is_reliable_keeps_its_promise(model, narrow, expanded, n_particles):
    assert model(n_particles).is_reliable(narrow(n_particles).density[:200]).mean() > 0.95
    states = expanded(n_particles)[:600]
    accepted = model(n_particles).is_reliable(states.density)
    assert accepted.mean() > 0.3
    assert np.mean(absolute_errors(model(n_particles), states)[accepted] > 1) < 0.02


@pytest.mark.parametrize("n_training", [5, 30])
def test_a_model_that_knows_little_does_not_vouch_for_much(published, n_training):
    families = sample_shapes(HARD_SHAPES, 12, seed=30) | {"expanded": draw(64, 1, 31).potential}
    scores = search_scores(fit(published(2)[:n_training]), families, [2]).values()
    assert max(score.larger.maximum for score in scores) > 100
    assert max(score.larger.worst_reliable for score in scores) < 2


def test_mirror_symmetry_and_scaling_are_exact(model):
    density = draw(20, 3, 32).density
    energy, derivative = model(3).predict(density), model(3).derivative(density)
    assert_allclose(model(3).predict(density[:, ::-1]), energy, rtol=1e-8)
    assert_allclose(model(3).derivative(density[:, ::-1])[:, ::-1], derivative, atol=1e-4)
    assert_allclose(model(3).predict(density / 7, box_length=7), energy / 49, rtol=1e-8)
    # Squeezed into a third of the same box, where the scaling to the unit box does not help.
    squeezed = np.pad(3 * density, ((0, 0), (400, 598)))
    pauli, after = (
        model(3).predict(n) - mk.VonWeizsacker().predict(n) for n in (density, squeezed)
    )
    assert_allclose(after, 9 * pauli, rtol=1e-7)


@pytest.mark.parametrize(("n_points", "limit"), [(31, 1), (64, 0.05), (333, 0.001), (4001, 0.001)])
def test_other_grids(model, n_points, limit):
    states = mk.solve(mk.GaussianDips().sample(8, seed=33, grid=mk.Grid(n_points)), 3)
    found = search_quietly(model(3), states)
    assert found.converged.all()
    assert np.abs(found.energy - states.energy).mean() * KCAL < limit


def test_training_in_another_box_and_on_another_grid(narrow):
    potential = mk.published_potentials(grid=mk.Grid(201))[:30] / 16
    assert (
        absolute_errors(fit(mk.solve(potential, 2, box_length=4), n_modes=18), narrow(2)).mean()
        < 0.01
    )


def test_a_coarse_training_grid_is_remembered(narrow):
    coarse = fit(mk.solve(mk.published_potentials(grid=mk.Grid(21))[:40], 4))
    states = narrow(4)[:50]
    assert absolute_errors(coarse, states).mean() > 1
    assert not coarse.is_reliable(states.density).any()


@given(seed=st.integers(0, 10**6), n_points=st.sampled_from([9, 40, 200]), ripple=st.floats(0, 1))
def test_derivative_is_the_gradient_of_the_discrete_energy(model, seed, n_points, ripple):
    rng, grid = np.random.default_rng(seed), mk.Grid(n_points)
    density = draw(1, 2, seed, n_points).density * np.exp(0.3 * ripple * rng.normal(size=n_points))
    density *= 2 / grid.integrate(density)
    change = 1e-4 * density * rng.normal(size=n_points)  # it does not keep N, either
    derivative = model(2).derivative(density)
    rise = model(2).predict(density + change) - model(2).predict(density - change)
    size = grid.integrate(np.abs(derivative * change)).item()
    assert_allclose(grid.integrate(derivative * change), rise / 2, atol=1e-4 * size)

    process = model(2).processes_[0]
    arguments = density, flat_box(2, process.points.shape[1]), process
    plain, tuned = pauli_and_derivative(*arguments, PlainStretch), pauli_and_derivative(*arguments)
    assert_allclose(tuned[0], plain[0], rtol=1e-7)
    assert_allclose(tuned[1], plain[1], atol=1e-5 * np.abs(plain[1]).max())


def test_bare_derivative_is_the_exact_one_constant_included(model, narrow):
    states = narrow(3)[:50]
    exact = states.energy[:, None] / 3 - states.potential
    assert np.abs(model(3).derivative(states.density) - exact).mean() < 0.002


@pytest.mark.parametrize("n_particles", [2, 5, 12])
def test_stretched_orbitals_bound_the_energy_and_the_response_is_exact(n_particles):
    potential = draw(10, 1, 34, 2001).potential * n_particles**2 / 400
    states = mk.solve(potential, n_particles)
    description = Description(states.density, flat_box(n_particles, 60))
    pauli = states.kinetic_energy - mk.VonWeizsacker().predict(states.density)
    assert np.all(description.bound > pauli)
    assert_allclose(description.bound / pauli - 1, description.relaxation - 1, rtol=0.02)


def test_mixed_particle_numbers():
    train = [draw(20, n_particles, 35) for n_particles in (6, 1, 2)]
    test = [draw(15, n_particles, 36) for n_particles in (2, 6, 1)]

    def joined(batches, name):
        return np.concatenate([getattr(batch, name) for batch in batches])

    mixed = mk.TransferableFunctional().fit(
        joined(train, "density"),
        joined(train, "kinetic_energy"),
        potential=joined(train, "potential"),
    )
    assert_array_equal(mixed.particle_numbers_, [2, 6])
    density = joined(test, "density")
    errors = np.abs(mixed.predict(density) - joined(test, "kinetic_energy")) * KCAL
    assert errors[:30].mean() < 0.3
    assert errors[30:].max() < 1e-6
    assert_allclose(mixed.derivative(density)[15:30], mixed.derivative(test[1].density), atol=1e-5)
    assert_array_equal(mixed.variance(density) > 0, np.arange(45) < 30)
    with pytest.raises(ValueError, match=r"holds 3 particles.*N = 1, 2, 6"):
        mk.minimize_energy(mixed, np.zeros(100), 3)


def test_one_particle_needs_no_learning():
    states = draw(3, 1, 37)
    found = mk.minimize_energy(fit(states), states.potential, 1)
    assert_allclose(found.energy, states.energy, atol=1e-9)
    assert found.reliable.all()


def test_repeated_training_densities_change_nothing(published):
    once, twice = fit(published(2)[:15]), fit(published(2)[np.r_[:15, :15]])
    density = published(2).density[15:]
    assert_allclose(twice.predict(density), once.predict(density), atol=0.01 / KCAL)


@pytest.mark.parametrize("kind", ["uniform", "spike", "gap", "noise"])
def test_unphysical_densities_are_finite_and_flagged(model, kind):
    grid = mk.Grid(300)
    density = {
        "uniform": np.ones(300),
        "spike": np.eye(300)[100],
        "gap": np.sin(np.pi * grid.x) * (np.abs(grid.x - 0.5) > 0.1),
        "noise": np.sin(np.pi * grid.x) * np.random.default_rng(38).random(300),
    }[kind]
    density = 2 * density / grid.integrate(density)
    assert np.isfinite(model(2).predict(density))
    assert np.isfinite(model(2).derivative(density)).all()
    assert not model(2).is_reliable(density)


def test_large_batches_need_little_memory(published):
    small = fit(published(2)[:10])
    density = np.broadcast_to(published(2).density[0], (20_000, 500))
    small.variance(density[:1])
    tracemalloc.start()
    small.predict(density)
    small.variance(density)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < density.size * 8 / 3


def test_scikit_learn_tools(published):
    states = published(2)[:24]
    scores = cross_val_score(
        mk.TransferableFunctional(n_modes=12),
        states.density,
        states.kinetic_energy,
        cv=3,
        params={"potential": states.potential},
    )
    assert scores.min() > 0.9999
    with pytest.raises(NotFittedError):
        mk.TransferableFunctional().predict(states.density)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda n, t, v: (n, t, None), "potential is missing"),
        (lambda n, t, v: (n, t, v[::-1]), "do not belong together"),
        (lambda n, t, v: (n, t, -v), "do not belong together"),
        (lambda n, t, v: (n, t * KCAL, v), "do not belong together"),
        (lambda n, t, v: (n, t / 10, v), "below von Weizsäcker's lower bound"),
        (lambda n, t, v: (1.2 * n, t, v), "integrates to 2.4"),
        (lambda n, t, v: (n[:1], t[:1], v[:1]), "1 density with 2 particles"),
        (lambda n, t, v: (50 * n, t, v), "found 100, but the limit is 64"),
    ],
)
def test_bad_training_data(published, spoil, message):
    states = published(2)[:10]
    density, energy, potential = spoil(states.density, states.kinetic_energy, states.potential)
    with pytest.raises(ValueError, match=message):
        mk.TransferableFunctional().fit(density, energy, potential=potential)


@pytest.mark.parametrize(
    ("name", "value"), [("n_modes", 0), ("n_modes", 400), ("length_scale", -1), ("ridge", "small")]
)
def test_bad_parameters(published, name, value):
    with pytest.raises(ValueError, match=name):
        fit(published(2)[:10], **{name: value})
