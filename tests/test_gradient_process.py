"""Kernel regression on values and gradients."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from mlkedft.functionals.kernel.gradient_fit import fit_gradient_process

SIGNS = np.array([-1.0, 1.0, 1.0])


def sample(n_points, seed):
    """Points, values and gradients of a function that is even in its first argument."""
    points = np.random.default_rng(seed).uniform(-1, 1, (n_points, 3))
    x, y, z = points.T
    values = np.cos(2 * x) * np.exp(y / 2) + z**3
    return points, values, np.c_[-2 * np.sin(2 * x) * np.exp(y / 2), (values - z**3) / 2, 3 * z**2]


def test_with_gradients_ignored_it_is_scikit_learns_process():
    points, values, gradients = sample(25, 0)
    new = sample(10, 1)[0]
    ours = fit_gradient_process(
        points, values, gradients, length_scale=0.8, ridge=1e-6, ridge_ratio=1e22
    )
    theirs = GaussianProcessRegressor(RBF(0.8), alpha=1e-6, optimizer=None).fit(points, values)
    mean, deviation = theirs.predict(new, return_std=True)
    assert_allclose(ours.mean(new), mean, atol=1e-8)
    assert_allclose(ours.variance(new), deviation**2, atol=1e-10)


def test_mirror_signs_act_like_doubled_data():
    points, values, gradients = sample(15, 2)
    new = sample(10, 3)[0]
    mirrored = fit_gradient_process(
        points, values, gradients, signs=SIGNS, length_scale=1.0, ridge=1e-6
    )
    doubled = fit_gradient_process(
        np.r_[points, points * SIGNS],
        np.r_[values, values],
        np.r_[gradients, gradients * SIGNS],
        length_scale=1.0,
        ridge=2e-6,
    )
    assert_allclose(
        mirrored.mean_and_gradient(new)[1], doubled.mean_and_gradient(new)[1], atol=1e-7
    )


def test_bounds_cover_nearly_all_errors():
    process = fit_gradient_process(*sample(40, 4), signs=SIGNS)
    new, values, gradients = sample(1000, 5)
    mean, gradient = process.mean_and_gradient(new)
    assert np.mean(np.abs(mean - values) < process.error_bound(new)) > 0.95
    slope_error = np.abs(np.vecdot(gradient - gradients, new))
    assert np.mean(slope_error < process.error_bound(new, new)) > 0.95
    assert np.median(process.error_bound(new)) < 1e-3


def test_repeats_and_mirror_images_do_not_flatter_the_validation():
    points, values, gradients = sample(20, 6)
    once = fit_gradient_process(points, values, gradients, signs=SIGNS)
    thrice = fit_gradient_process(
        np.r_[points, points + 1e-9, points * SIGNS],
        np.tile(values, 3),
        np.r_[gradients, gradients, gradients * SIGNS],
        signs=SIGNS,
    )
    assert thrice.validation_error == once.validation_error


def test_workers_get_no_cholesky_factor_but_the_same_variance():
    process = fit_gradient_process(*sample(40, 7))
    variance = process.variance(process.points)
    sent = pickle.dumps(process)
    assert len(sent) < 10 * process.weights.nbytes
    assert_array_equal(pickle.loads(sent).variance(process.points), variance)
    assert np.all((variance >= 0) & (variance < 1e-6))


def test_impossible_fits_are_refused():
    with pytest.raises(ValueError, match="ridge = 0 is too small"):
        fit_gradient_process(*sample(40, 8), length_scale=100.0, ridge=0.0)
    with pytest.raises(ValueError, match="at least 3 different densities"):
        fit_gradient_process(np.ones((5, 2)), np.ones(5), np.ones((5, 2)))
