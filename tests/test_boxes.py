"""Estimators in boxes that are not 1 bohr long, and scikit-learn's contract."""

import warnings
from functools import cache

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score, learning_curve
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.validation import has_fit_parameter

import mlkedft as mk

FUNCTIONALS = [
    mk.KernelFunctional(10.0, 1e-8),
    mk.KernelFunctionalCV(length_scales=[10.0], ridges=[1e-8], n_repeats=1, n_folds=3),
    mk.PauliFunctional(mk.KernelFunctional(10.0, 1e-8)),
    mk.GradientKernelFunctional(6, 5.0, 1e-8),
    mk.TransferableFunctional(6, 0.2, 1e-8),
]
ESTIMATORS = [*FUNCTIONALS, mk.DensityMap(10.0, 1e-8)]
each_functional, each_estimator = (
    pytest.mark.parametrize("estimator", listed, ids=lambda each: type(each).__name__)
    for listed in (FUNCTIONALS, ESTIMATORS)
)


@cache
def states(n_particles, box_length):
    """The same problems, scaled to any box."""
    potential = mk.GaussianDips().sample(36, seed=50, grid=mk.Grid(121))
    return mk.solve(potential / box_length**2, n_particles, box_length=box_length)


def data(estimator, n_particles, box_length):
    """X, y and the further arguments of `fit`."""
    found, options = states(n_particles, box_length), {"box_length": box_length}
    if isinstance(estimator, mk.DensityMap):
        return found.potential, found.density, options
    if has_fit_parameter(estimator, "potential"):
        options["potential"] = found.potential
    return found.density, found.kinetic_energy, options


def fitted(estimator, n_particles, box_length):
    X, y, options = data(estimator, n_particles, box_length)
    return clone(estimator).fit(X, y, **options), X, y


@each_estimator
@pytest.mark.parametrize(("n_particles", "box_length"), [(2, 2), (3, 10), (2, 0.5)])
def test_cross_validation_is_as_on_rescaled_data(estimator, n_particles, box_length):
    def scores(length):
        X, y, options = data(estimator, n_particles, length)
        return 1 - cross_val_score(estimator, X, y, params=options, cv=3)

    assert_allclose(scores(box_length), scores(1), rtol=1e-2, atol=1e-12)


@each_estimator
def test_scorers_that_call_predict(estimator):
    def errors(length):
        X, y, options = data(estimator, 3, length)
        scoring = "neg_mean_absolute_error"
        return cross_val_score(estimator, X, y, params=options, cv=3, scoring=scoring) / y.mean()

    assert_allclose(errors(2), errors(1), rtol=1e-2)


def test_grid_search_learning_curve_and_routing():
    model, grid = FUNCTIONALS[0], {"length_scale": [0.3, 3, 30, 3000]}
    X, y, options = data(model, 2, 2)
    by_hand = GridSearchCV(model, grid, cv=3).fit(2 * X, 4 * y)
    assert GridSearchCV(model, grid, cv=3).fit(X, y, **options).best_params_ == by_hand.best_params_
    curve = {"train_sizes": [12, 24], "cv": 3}
    expected = learning_curve(model, 2 * X, 4 * y, **curve)[2]
    assert_allclose(learning_curve(model, X, y, params=options, **curve)[2], expected)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = clone(model).set_fit_request(box_length=True).set_score_request(box_length=True)
        assert_allclose(cross_val_score(routed, X, y, params=options, cv=3), expected[-1])


@each_estimator
def test_the_box_is_read_off_the_input_or_asked_for(estimator):
    model, X, y = fitted(estimator, 2, 10)
    unit_X, unit_y, _ = data(estimator, 2, 1)
    assert model.box_length_ == model.fitted_box_length() == 10
    methods = ["predict", "derivative", "variance", "is_reliable"]
    for method in (getattr(model, name) for name in methods if hasattr(model, name)):
        assert_array_equal(method(X), method(X, box_length=10))
        assert_array_equal(method(X[0]), method(X[0], box_length=10))
        assert_array_equal(method(unit_X), method(unit_X, box_length=1))
        with pytest.raises(ValueError, match="box_length is missing"):
            method(data(estimator, 2, 3)[0])
    assert model.score(X, y) == model.score(X, y, box_length=10) > 0.9
    assert model.score(unit_X, unit_y) > 0.9


@each_functional
def test_where_both_readings_fit(estimator):
    model, X, y = fitted(estimator, 2, 2)
    with pytest.warns(UserWarning, match="box_length=2 or box_length=1") as caught:
        assert_array_equal(model.predict(X), model.predict(X, box_length=1))
    assert [each.filename for each in caught] == [__file__]
    assert model.score(X, y) > 0.999


@each_functional
def test_picks_find_the_box(estimator):
    X, y, options = data(estimator, 2, 10)
    options = {key: value[:10] if np.ndim(value) else value for key, value in options.items()}
    model = clone(estimator).fit(X[:10], y[:10], **options)
    picks = mk.select_by_variance(model, X, 3)
    assert_array_equal(picks, mk.select_by_variance(model, X, 3, box_length=10))


@each_estimator
def test_predicting_changes_nothing(estimator):
    model, X, _ = fitted(estimator, 2, 1)
    before = dict(vars(model))
    model.predict(X)
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


@each_functional
def test_a_column_of_energies_and_infinite_walls(estimator):
    X, y, options = data(estimator, 2, 1)
    if "potential" in options:
        options["potential"] = np.pad(
            options["potential"][:, 1:-1], ((0, 0), (1, 1)), constant_values=np.inf
        )
    model = clone(estimator).fit(X, y[:, None], **options)
    assert_allclose(model.predict(X), fitted(estimator, 2, 1)[0].predict(X), atol=1e-8)
    assert model.score(X, y[:, None]) > 0.999
    assert get_tags(model).input_tags.positive_only


@pytest.mark.parametrize("estimator", FUNCTIONALS[:3], ids=lambda each: type(each).__name__)
@pytest.mark.parametrize("check", ["check_dict_unchanged", "check_dont_overwrite_parameters"])
def test_scikit_learns_own_checks(estimator, check):
    with warnings.catch_warnings(action="ignore"):  # its random numbers are not densities
        getattr(estimator_checks, check)(type(estimator).__name__, estimator)
    assert fitted(estimator, 2, 1)[0].n_features_in_ == 121
    assert not hasattr(estimator, "n_features_in_")


def test_the_limit_on_modes_is_explained():
    X, y, options = data(FUNCTIONALS[-1], 2, 1)
    with pytest.raises(ValueError, match=r"limit is 60\. It is 256, or half of the 121 grid"):
        mk.TransferableFunctional(61).fit(X, y, **options)
