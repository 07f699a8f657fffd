"""Local PCA, and `minimize_energy` with a projection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk
from mlkedft.exact import ground_states
from mlkedft.study.errors import search_summary
from mlkedft.study.paper.datasets import Study
from mlkedft.study.searches import search_quietly
from mlkedft.study.settings import Settings

STUDY = Study(Settings())


@pytest.fixture(scope="module")
def model():
    return STUDY.model(1)


@pytest.fixture(scope="module")
def projection():
    return STUDY.projection(1)


def assert_honest(found, exact):
    is_right = np.abs(found.kinetic_energy - exact.kinetic_energy) * mk.HARTREE_TO_KCAL < 1
    assert np.mean(~is_right[found.reliable]) < 1 / 25
    assert np.mean(found.reliable[is_right]) > 1 / 3


def test_projection_matches_a_singular_value_decomposition(projection, narrow):
    density, vectors = narrow(1).density[:3], narrow(1).potential[:3]
    for row, (point, vector) in enumerate(zip(density, vectors, strict=True)):
        steps = projection.densities - point
        _, spread, axes = np.linalg.svd(steps[np.argsort(np.linalg.norm(steps, axis=1))[:30]])
        expected = axes[:5] @ vector @ axes[:5]
        assert_allclose(projection.project(density, vectors)[row], expected, atol=1e-9)
        assert_allclose(projection.project(point, vectors)[row], expected, atol=1e-9)
        assert_allclose(projection.project(density, vector)[row], expected, atol=1e-9)
        assert_allclose(projection.variance_lost(point), sum(spread[5:] ** 2) / sum(spread**2))


def test_repeated_neighbors_span_fewer_directions(model, published):
    two = published(1).density[[0, 1] * 15]
    projected = mk.LocalPCA(two).project(two[0], published(1).potential[0])
    assert_allclose(abs(np.corrcoef(projected, two[1] - two[0])[0, 1]), 1)
    assert np.isfinite(search_quietly(model, published(1)[5], projection=mk.LocalPCA(two)).energy)


@pytest.mark.parametrize(("n_particles", "reported"), [(1, 3.0), (2, 1.4), (3, 0.9), (4, 0.6)])
def test_self_consistent_errors(n_particles, reported, narrow, monkeypatch):
    test, functional = narrow(n_particles), STUDY.model(n_particles)
    projection = STUDY.projection(n_particles)
    monkeypatch.delattr(ground_states, "solve_into")  # neither search nor flag may need the solver
    found = search_quietly(functional, test, projection=projection)
    summary = search_summary(found, test)
    assert summary["converged"] >= 0.95
    assert summary["kinetic"]["mean"] < 1.1 * reported  # "about": the mean has a 5% standard error
    assert_honest(found, test)
    assert_allclose(test.grid.integrate(found.density), n_particles, rtol=1e-12)
    assert_array_equal(found.n_iterations + 1, [len(history) for history in found.history])
    last = np.array([history[-1] for history in found.history])
    assert_allclose(last[found.converged], found.energy[found.converged], atol=1e-6)


@pytest.mark.parametrize("make", [mk.KernelFunctional, mk.published_functional])
def test_the_flag_for_the_papers_own_hyperparameters(make, published, narrow):
    train, test, model = published(1), narrow(1)[:300], make()
    if make is mk.KernelFunctional:
        model.fit(train.density, train.kinetic_energy)
    assert_honest(search_quietly(model, test, projection=mk.LocalPCA(train.density)), test)


@pytest.mark.parametrize(("n_particles", "length", "n_points"), [(2, 1.5, 201), (5, 1.0, 301)])
def test_the_flag_for_another_training_set_box_and_grid(n_particles, length, n_points):
    potentials = mk.GaussianDips().sample(250, seed=31, grid=mk.Grid(n_points)) / length**2
    states = mk.solve(potentials, n_particles, box_length=length)
    train, test = states[:100], states[100:]
    model = mk.KernelFunctionalCV(n_repeats=1)
    model.fit(train.density, train.kinetic_energy, box_length=length)
    projection = mk.LocalPCA(train.density, box_length=length)
    assert_honest(search_quietly(model, test, projection=projection), test)


def test_a_forgotten_box_length_is_warned_of(published):
    train = mk.solve(published(1).potential / 100, 1, box_length=10)
    model = mk.KernelFunctional().fit(train.density, train.kinetic_energy, box_length=10)
    options = {"projection": mk.LocalPCA(train.density, box_length=10)}
    with pytest.warns(mk.SearchWarning, match="Pass box_length=10"):
        assert not mk.minimize_energy(model, train.potential[0], 1, **options).reliable
    found = mk.minimize_energy(model, train.potential[0], 1, box_length=10, **options)
    assert_allclose(found.energy, train.energy[0], atol=1e-4)


def test_more_steps_are_advised_only_to_a_search_that_ran_out(published):
    train = published(2)[:40]
    model = mk.GradientKernelFunctional()
    model.fit(train.density, train.kinetic_energy, potential=train.potential)
    with pytest.warns(mk.SearchWarning, match="larger max_iterations"):
        mk.minimize_energy(model, published(2).potential[50], 2, max_iterations=1)
    with pytest.warns(mk.SearchWarning, match="more steps would not help") as caught:
        found = mk.minimize_energy(model, mk.gaussian_dips(400, 0.15, 0.05), 2)
    assert found.n_iterations < 50
    assert "max_iterations" not in str(caught[0].message)


def test_own_functional_takes_the_same_steps(model, projection, narrow):
    class Wrapped:
        predict, derivative = model.predict, model.derivative

    ours = search_quietly(model, narrow(1)[:3], projection=projection)
    theirs = mk.minimize_energy(Wrapped(), ours.potential, 1, projection=projection)
    assert_allclose(theirs.density, ours.density, atol=1e-5)
    assert theirs.converged.all()
    assert not theirs.reliable.any()


def test_box_length_and_a_constant_in_the_potential(model, projection, published, narrow):
    unit = search_quietly(model, narrow(1)[0], projection=projection)
    state = mk.solve(unit.potential / 9 + 1e4, 1, box_length=3)
    wide = mk.LocalPCA(published(1).density / 3, box_length=3)
    found = search_quietly(model, state, projection=wide)
    assert_allclose(found.density, unit.density / 3, atol=1e-5)
    assert_allclose(found.history[[0, -1]], unit.history[[0, -1]] / 9 + 1e4, rtol=0, atol=1e-6)


def test_pooled_particle_numbers_are_not_mixed(published, narrow):
    pooled = mk.LocalPCA(np.vstack([published(n).density for n in (1, 2, 3, 4)]))
    model = STUDY.paper_model(Settings().table.rows[-1])
    found = search_quietly(model, narrow(2)[:20], projection=pooled)
    assert search_summary(found, narrow(2)[:20])["kinetic"]["mean"] < 3


def test_search_through_the_pauli_split(published, narrow):
    train, test = published(3), narrow(3)[:50]
    model = mk.PauliFunctional(mk.KernelFunctionalCV()).fit(train.density, train.kinetic_energy)
    found = search_quietly(model, test, projection=mk.LocalPCA(train.density))
    assert search_summary(found, test)["kinetic"]["mean"] < 0.9


@pytest.mark.parametrize(
    ("depth", "options"),
    [(50, {}), (1e12, {}), (5, {"step": 1.0}), (5, {"step": 1e300}), (5, {"max_iterations": 2})],
)
def test_failure_is_finite_flagged_and_warned_once(depth, options, model, projection):
    potentials = mk.gaussian_dips([[depth], [depth]], 0.2 if depth > 5 else 0.5, 0.05)
    with pytest.warns(mk.SearchWarning) as caught:
        found = mk.minimize_energy(model, potentials, 1, projection=projection, **options)
    assert len(caught) == 1
    assert not found.reliable.any()
    assert found.density.min() >= 0
    assert np.isfinite(np.hstack([found.energy, *found.history, *found.density])).all()


@pytest.mark.parametrize("n_particles", [1, 3])
def test_a_stall_at_a_familiar_density_is_not_reliable(n_particles, published, expanded):
    train, test = published(n_particles), expanded(n_particles)[:200]
    model = mk.PauliFunctional(mk.KernelFunctionalCV()).fit(train.density, train.kinetic_energy)
    found = search_quietly(model, test, projection=mk.LocalPCA(train.density))
    is_far = np.abs(found.energy - test.energy) * mk.HARTREE_TO_KCAL > 5
    assert (is_far & found.converged & model.is_reliable(found.density)).any()
    assert not (is_far & found.reliable).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_particles": 2}, r"n_particles is 2.*integrate to \[1\]"),
        ({"n_particles": 1.5}, "n_particles"),
        ({"potential": np.zeros(300)}, "300 points.*500 points"),
        ({"initial_density": np.full(500, 1.5)}, "integrates to 1.5"),
        ({"initial_density": -np.ones(500)}, "negative: found -1"),
        ({"initial_density": np.ones((2, 500))}, "2 rows"),
        ({"projection": np.ones((40, 500))}, "projection must be"),
        ({"functional": mk.VonWeizsacker}, "functional must be"),
        ({"step": 0}, "step"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input(options, message, model, projection):
    usual = {"functional": model, "potential": np.zeros(500), "n_particles": 1}
    with pytest.raises(ValueError, match=message):
        mk.minimize_energy(**{**usual, "projection": projection, **options})


def test_too_few_densities(published):
    with pytest.raises(ValueError, match=r"n_neighbors is 30.*only 12"):
        mk.LocalPCA(published(1).density[:12])
    with pytest.raises(ValueError, match=r"n_components is 9.*8 neighbors"):
        mk.LocalPCA(published(1).density, 8, 9)


def lithium_hydride(bond):
    return mk.molecule([3, 1], [-bond / 2, bond / 2], grid=mk.Grid(241, 36.0, -18.0))


@pytest.fixture(scope="module")
def iterations():
    """Densities and T of LiH's Kohn–Sham iterations, which crowd together as they converge."""
    systems = [lithium_hydride(bond) for bond in np.linspace(2, 6, 14)]
    runs = mk.solve_kohn_sham(systems, keep_iterations=True)
    states = mk.GroundStates.concatenate(batch for run in runs for batch in run.iterations)
    return states.density, states.kinetic_energy


def errors_between_the_bonds(model, density, kinetic):
    """In kcal/mol, of the guarded search."""
    model.fit(density, kinetic, box_length=36)
    systems = [lithium_hydride(bond) for bond in (2.8, 3.6, 5.2)]
    found = mk.solve_orbital_free(systems, model, projection=mk.LocalPCA(density, box_length=36))
    pairs = zip(found, mk.solve_kohn_sham(systems), strict=True)
    return np.array([ours.energy - exact.energy for ours, exact in pairs]) * mk.HARTREE_TO_KCAL


def test_the_last_digits_of_the_data_do_not_decide_a_bond(iterations):
    density, kinetic = iterations
    noise = 1e-13 * np.random.default_rng(0).normal(size=(4, *density.shape))
    errors = [
        errors_between_the_bonds(mk.KernelFunctionalCV(n_repeats=1), density * (1 + each), kinetic)
        for each in noise
    ]
    assert np.abs(errors).max() < 1
    assert np.ptp(errors, axis=0).max() < 0.1


@pytest.mark.parametrize(("length_scale", "ridge"), [(125, 3e-14), (125, 1e-11), (250, 1e-13)])
def test_the_guarded_search_neither_sticks_to_the_data_nor_slides_away(
    iterations, length_scale, ridge
):
    """A penalty in proportion to the bound left these +2.7, −33 and −9.6 kcal/mol off."""
    errors = errors_between_the_bonds(mk.KernelFunctional(length_scale, ridge), *iterations)
    assert np.abs(errors).max() < 1
