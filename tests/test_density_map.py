"""The map from potential to density."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV

import mlkedft as mk
from mlkedft.functionals.gaussian_kernel import squared_distances
from mlkedft.orbital_free.density_map import leave_one_out_errors, smoothed_potential
from mlkedft.study.beyond_scores import density_driven_error


@pytest.fixture(scope="module")
def model(published):
    return mk.DensityMap().fit(published(1).potential, published(1).density)


def test_beats_the_published_density_driven_error(model):
    test = mk.solve(mk.GaussianDips().sample(1000, seed=21), 1)
    error = density_driven_error(model.predict(test.potential), test)
    assert error.min() > -1e-7  # the exact density minimizes the energy
    assert error.mean() < 0.0012 / 10
    assert 0.2 < error.mean() / (model.validation_error_ * mk.HARTREE_TO_KCAL) < 5


def test_agrees_with_scikit_learn(published, narrow):
    train, test = published(3), narrow(3)[:20]
    ours = mk.DensityMap(length_scale=20.0, ridge=1e-6).fit(train.potential, train.density)
    mean = np.sqrt(train.density).mean(axis=0)
    peer = KernelRidge(kernel="rbf", gamma=0.5 / 20**2, alpha=1e-6)
    peer.fit(smoothed_potential(train.potential), np.sqrt(train.density) - mean)
    expected = (mean + peer.predict(smoothed_potential(test.potential))) ** 2
    expected *= 3 / test.grid.integrate(expected)[:, None]
    assert_allclose(ours.predict(test.potential), expected, atol=1e-7)


def test_leave_one_out_equals_refits(published):
    features = smoothed_potential(published(1).potential[:15])
    amplitude = np.sqrt(published(1).density[:15])
    targets, costs = amplitude - amplitude.mean(axis=0), []
    for row in range(15):
        peer = KernelRidge(kernel="rbf", gamma=0.5 / 20**2, alpha=1e-5)
        peer.fit(np.delete(features, row, 0), np.delete(targets, row, 0))
        costs.append(np.sum(np.diff(peer.predict(features[[row]]) - targets[row]) ** 2) * 499 / 2)
    found = leave_one_out_errors(squared_distances(features), amplitude, [20.0], [1e-5])
    assert_allclose(found, np.mean(costs), rtol=1e-6)


def test_output_is_a_density_even_far_from_the_data(model, expanded):
    potentials = expanded(1).potential[:200] * np.geomspace(1, 1e8, 200)[:, None]
    density = model.predict(potentials)
    assert density.min() >= 0
    assert_allclose(mk.Grid().integrate(density), 1, rtol=1e-12)


def test_constants_and_repeats_change_nothing(model, published, narrow):
    train, potentials = published(1), narrow(1).potential[:50]
    expected = model.predict(potentials)
    for constant in (1e-7, 7, -1e5):
        assert_allclose(model.predict(potentials + constant), expected, atol=1e-9)
    shifted = np.vstack([train.potential + np.arange(100)[:, None], train.potential])
    twice = mk.DensityMap().fit(shifted, np.tile(train.density, (2, 1)))
    assert_allclose(twice.predict(potentials), expected, atol=1e-6)


def test_box_length_and_single_rows(model, published, narrow):
    train, potential = published(1), narrow(1).potential[0]
    expected = model.predict(potential)
    assert expected.shape == (500,)
    assert_allclose(model.predict(potential / 9, box_length=3), expected / 3, atol=1e-9)
    wide = mk.DensityMap().fit(train.potential / 16, train.density / 4, box_length=4)
    assert_allclose(wide.predict(potential), expected, atol=1e-9)


def test_other_grid_family_and_size():
    potentials = mk.GaussianDips.expanded().sample(700, seed=22, grid=mk.Grid(81))
    states = mk.solve(potentials, 2)
    model = mk.DensityMap().fit(potentials[:600], states.density[:600])
    assert np.abs(model.predict(potentials[600:]) - states.density[600:]).mean() < 1e-3


def test_large_batch_needs_little_beyond_its_output(model, narrow):
    potentials = np.broadcast_to(narrow(1).potential[0].astype(np.float32), (20_000, 500))
    tracemalloc.start()
    density = model.predict(potentials)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * density.nbytes
    assert_allclose(density[-1], model.predict(potentials[0].astype(float)), atol=1e-9)


def test_works_in_a_grid_search(published):
    search = GridSearchCV(mk.DensityMap(length_scale=50.0), {"ridge": [1.0, 1e-9]}, cv=3)
    search.fit(published(1).potential, published(1).density)
    assert search.best_params_ == {"ridge": 1e-9}


def test_bad_input(model, published):
    v, n = published(1).potential, published(1).density
    with pytest.raises(NotFittedError):
        mk.DensityMap().predict(v)
    with pytest.raises(ValueError, match=r"300 points.*500 points"):
        model.predict(v[:, :300])
    with pytest.raises(ValueError, match="NaN at row 1"):
        model.predict([v[0], v[1] * np.nan])
    with pytest.raises(ValueError, match="ridge"):
        mk.DensityMap(ridge=-1).fit(v, n)
    for potentials, densities, message in [
        (v, n[:50], "shape of potentials"),
        (v, -n, "negative"),
        (v, 1.5 * n, r"integrates to 1\.5"),
        (v[:2], n[:2], "at least 3"),
        (v[0] + np.arange(9)[:, None], n[:9], "more than a constant"),
        (v, np.vstack([n[:50], published(2).density[50:]]), r"particle numbers \[1, 2\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            mk.DensityMap().fit(potentials, densities)
