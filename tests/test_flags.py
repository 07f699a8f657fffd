"""Spoiled densities are predicted well, or are not reliable, by every model."""

from functools import cache

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

import mlkedft as mk
from mlkedft.study.beyond_scores import after_search, on_exact_densities
from mlkedft.study.shapes import UNSEEN_SHAPES, sample_shapes

KCAL = mk.HARTREE_TO_KCAL
LEARNERS = {
    "kernel": mk.KernelFunctional(),
    "pauli": mk.PauliFunctional(mk.KernelFunctional()),
    "gradient": mk.GradientKernelFunctional(),
    "pauli of gradient": mk.PauliFunctional(mk.GradientKernelFunctional()),
    "transferable": mk.TransferableFunctional(),
}
pretrained = cache(mk.pretrained_functional)


def fit(estimator, states):
    options = {"potential": states.potential} if has_fit_parameter(estimator, "potential") else {}
    return clone(estimator).fit(states.density, states.kinetic_energy, **options)


def spoiled(density):
    """Copies of `density` (n_rows, n_points), from slightly to badly spoiled; one more axis."""
    rng, grid = np.random.default_rng(51), mk.Grid(density.shape[1])
    copies = [density.round(digits) for digits in range(2, 9)]
    for size in np.geomspace(1e-8, 1e-2, 13):
        noise = size * rng.normal(size=density.shape)
        lifted = density.copy()
        lifted[:, 0] = size
        copies += [density * (1 + noise), np.abs(density + noise), density + size, lifted]
    copies = np.array(copies)
    return copies[np.abs(grid.integrate(copies) / grid.integrate(density) - 1).max(axis=1) < 9e-4]


def check_spoiled(model, states):
    copies = spoiled(states.density)
    density = copies.reshape(-1, copies.shape[-1])
    accepted = model.is_reliable(density)
    found = model.predict(density[accepted])
    errors = np.abs(found - np.tile(states.kinetic_energy, len(copies))[accepted]) * KCAL
    assert errors.max() < 1
    assert model.is_reliable(states.density.astype(np.float32)).mean() > 0.7


@pytest.mark.parametrize("n_particles", [1, 2])
@pytest.mark.parametrize("name", LEARNERS)
def test_rounding_noise_and_walls_for_the_learners(published, narrow, name, n_particles):
    train = published(n_particles)[: 100 if name in ("kernel", "pauli") else 30]
    check_spoiled(fit(LEARNERS[name], train), narrow(n_particles)[:4])


@pytest.mark.parametrize("n_points", [151, 500, 2001])
@pytest.mark.parametrize("n_particles", [1, 2, 3])
def test_rounding_noise_and_walls_on_any_grid(n_particles, n_points):
    dips = mk.GaussianDips().sample(3, seed=52, grid=mk.Grid(n_points))
    states = mk.solve(np.vstack([dips, 0 * dips[0]]), n_particles)
    check_spoiled(pretrained(), states)
    if n_particles == 1:
        check_spoiled(mk.VonWeizsacker(), states)


@pytest.mark.parametrize("n_points", [200, 500, 501, 4000, 20_000, 200_000])
@pytest.mark.parametrize("box_length", [1, 7])
@pytest.mark.parametrize("level", [2, 3])
def test_a_node(n_points, box_length, level):
    density = 2 * np.sin(level * np.pi * mk.Grid(n_points).x) ** 2 / box_length
    exact = (level * np.pi / box_length) ** 2 / 2
    for model in (pretrained(), mk.VonWeizsacker()):
        error = abs(model.predict(density, box_length=box_length) - exact) * KCAL
        assert error < 1 or not model.is_reliable(density, box_length=box_length)


@pytest.mark.parametrize("name", LEARNERS)
def test_no_learner_vouches_for_nodes_or_a_uniform_density(published, name):
    x = mk.Grid().x
    for n_particles in (1, 2):
        waves = [2 * np.sin(k * np.pi * x) ** 2 for k in (2, 4)]
        density = [
            n_particles * waves[0],
            np.mean(waves, axis=0) * n_particles,
            0 * x + n_particles,
        ]
        model = fit(LEARNERS[name], published(n_particles)[:15])
        assert not model.is_reliable(density).any()


@pytest.mark.parametrize("functional", [mk.VonWeizsacker(), mk.GradientExpansion()], ids=repr)
def test_a_jump_at_a_wall_gets_a_warning(functional):
    with pytest.warns(UserWarning, match="does not vanish at the walls") as caught:
        functional.predict(np.ones(500))
    assert caught[0].filename == __file__
    assert not mk.VonWeizsacker().is_reliable(np.ones(500))


def draw(family, count, seed):
    if family in UNSEEN_SHAPES:
        return sample_shapes({family: UNSEEN_SHAPES[family]}, count, seed=seed)[family]
    dips = mk.GaussianDips.expanded() if family == "expanded" else mk.GaussianDips()
    return dips.sample(count, seed=seed)


@pytest.mark.parametrize(
    ("family", "size", "n_particles"),
    [
        ("narrow", 25, 1),
        ("harmonic well", 15, 2),
        pytest.param("narrow", 100, 1, marks=pytest.mark.slow),
        pytest.param("narrow", 80, 3, marks=pytest.mark.slow),
        pytest.param("expanded", 90, 2, marks=pytest.mark.slow),
        pytest.param("double well", 60, 2, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_model_keeps_its_promise_on_other_training_sets(family, size, n_particles):
    model = fit(LEARNERS["gradient"], mk.solve(draw(family, size, 56), n_particles))
    test = mk.solve(np.vstack([draw(family, 50, 57), draw("expanded", 250, 58)]), n_particles)
    for measure in (on_exact_densities, after_search):
        score = measure(model, test)
        assert score.missed < score.reliable / 25
        assert score.reliable - score.missed > score.right / 3


def test_a_split_density_is_sent_to_the_link_model():
    x = mk.Grid().x
    with pytest.warns(mk.SearchWarning, match=r'pretrained_functional\("links"\)'):
        mk.minimize_energy(pretrained(), 900 * np.exp(-(((x - 0.5) / 0.08) ** 2)), 2)
    with pytest.warns(mk.SearchWarning) as caught:
        mk.minimize_energy(pretrained(), 100 * (x - 0.4) ** 2, 2, max_iterations=1)
    assert "links" not in str(caught[0].message)
