"""The classical functionals and the paper's kernel models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import mlkedft as mk
from mlkedft.functionals.cross_validation import validation_errors
from mlkedft.functionals.derivative import finite_difference
from mlkedft.functionals.gaussian_kernel import squared_distances
from mlkedft.study.errors import absolute_errors, alarm_rates
from mlkedft.study.settings import TableSettings

LEARNERS = [
    mk.KernelFunctional(),
    mk.KernelFunctionalCV(n_repeats=2),
    mk.PauliFunctional(mk.KernelFunctional()),
]


def fitted(estimator, states, **options):
    return clone(estimator).fit(states.density, states.kinetic_energy, **options)


@pytest.fixture(
    params=[mk.LocalDensity(), mk.VonWeizsacker(), mk.GradientExpansion(), *LEARNERS], ids=repr
)
def functional(request, published):
    is_learned = hasattr(request.param, "fit")
    return fitted(request.param, published(2)) if is_learned else request.param


def test_derivative_matches_finite_differences(functional, narrow):
    state = narrow(2)[0]
    for direction in (
        state.density * np.cos(7 * state.grid.x),
        narrow(2).density[1] - state.density,
    ):
        slope = state.grid.integrate(functional.derivative(state.density) * direction)
        assert_allclose(slope, finite_difference(functional, state.density, direction), rtol=1e-3)


def test_scaling_with_the_box(functional, narrow):
    density = narrow(2).density[:3]
    for method in (functional.predict, functional.derivative):
        assert_allclose(method(density / 4, box_length=4), method(density) / 16, rtol=1e-12)


def test_shapes_and_float32(functional, narrow):
    density = narrow(2).density[:600].astype(np.float32)
    assert_array_equal(functional.predict(density), functional.predict(density.astype(float)))
    assert isinstance(functional.predict(density[0]), float)
    assert_allclose(functional.predict(density[-1]), functional.predict(density)[-1], atol=1e-7)
    assert functional.derivative(density[0].tolist()).shape == (500,)


def test_bad_densities(functional, narrow):
    density = narrow(2).density.copy()
    density[700, 9] = -0.25
    with pytest.raises(ValueError, match=r"negative: found -0\.25 at row 700, point 9"):
        functional.predict(density)
    with pytest.raises(ValueError, match="NaN"):
        functional.derivative(density[0] * np.nan)


def test_weizsacker_of_a_gaussian():
    grid = mk.Grid(800, box_length=20, origin=-10)
    density = np.exp(-(grid.x**2)) / np.sqrt(np.pi)
    assert_allclose(mk.VonWeizsacker().predict(density, box_length=20), 1 / 4, rtol=1e-7)
    derivative = mk.VonWeizsacker().derivative(density, box_length=20)
    assert_allclose(derivative[50:-50], (1 - grid.x[50:-50] ** 2) / 2, atol=1e-3)


@pytest.mark.parametrize(("n_particles", "reported"), [(1, 0.15), (2, 0.13), (3, 0.12), (4, 0.08)])
def test_errors_of_table_one(n_particles, reported, published, narrow):
    row = TableSettings().main_rows[n_particles]
    for estimator in (mk.KernelFunctional(row.length_scale, row.ridge), mk.KernelFunctionalCV()):
        errors = absolute_errors(fitted(estimator, published(n_particles)), narrow(n_particles))
        assert errors.mean() == pytest.approx(reported, rel=0.2)


def test_refit_recovers_the_printed_weights(published):
    printed = mk.published_functional().weights_
    assert printed[0] == pytest.approx(14.34267159730358e7, rel=1e-15)
    refit = fitted(mk.KernelFunctional(), published(1)).weights_
    assert 0 < np.linalg.norm(refit - printed) < 0.02 * np.linalg.norm(printed)


@pytest.mark.parametrize("estimator", LEARNERS, ids=repr)
def test_estimator_conventions(estimator, published):
    train = published(2)
    for method in ("predict", "derivative", "variance", "is_reliable"):
        with pytest.raises(NotFittedError):
            getattr(estimator, method)(train.density)
    assert cross_val_score(estimator, train.density, train.kinetic_energy, cv=3).min() > 0.99
    with pytest.raises(ValueError, match=r"250 points.*500 points"):
        fitted(estimator, train).predict(train.density[0, ::2])
    with pytest.raises(ValueError, match="y holds nan"):
        clone(estimator).fit(train.density, train.kinetic_energy * np.nan)


def test_grid_search_and_refitting(published):
    search = GridSearchCV(mk.KernelFunctional(), {"length_scale": [0.1, 40]}, cv=3)
    model = fitted(search, published(1)).best_estimator_
    assert model.length_scale_ == 40
    model.predict(published(1).density)
    model.fit(published(2).density, published(2).kinetic_energy)
    assert absolute_errors(model, published(2)).max() < 1


def test_fit_in_another_box_and_with_a_reused_buffer(published, narrow):
    train, buffer = published(1), published(1).density / 2
    model = mk.KernelFunctional().fit(buffer, train.kinetic_energy / 4, box_length=2)
    buffer[:] = 0
    assert absolute_errors(model, narrow(1)).mean() < 0.2


@pytest.mark.parametrize(
    "estimator",
    [*(mk.KernelFunctional(ridge=ridge) for ridge in (0, 1e-16, 1e-14)), mk.KernelFunctionalCV()],
    ids=repr,
)
def test_every_density_twice(estimator, published, narrow, expanded):
    model = fitted(estimator, published(1)[list(range(100)) * 2])
    assert absolute_errors(model, narrow(1)).mean() < 0.25
    assert (model.variance(published(1).density) >= 0).all()
    both = mk.solve(np.vstack([narrow(1).potential, expanded(1).potential]), 1)
    rates = alarm_rates(absolute_errors(model, both), model.is_reliable(both.density))
    assert rates["missed"] <= 0.02
    assert rates["accepted"] < 0.4  # little more than the narrow third


@pytest.mark.parametrize(("size", "n_ridges"), [(47, 3), (420, 48)])  # side by side; one at a time
def test_closed_form_validation_matches_refits(size, n_ridges, narrow):
    density, energy = narrow(1).density[:size], narrow(1).kinetic_energy[:size]
    splits, ridges = (
        list(KFold(5, shuffle=True, random_state=0).split(energy)),
        np.geomspace(1e-7, 1, n_ridges),
    )
    folds = [hidden for _, hidden in splits]
    errors = validation_errors(squared_distances(density), energy, np.array([6.0]), ridges, folds)
    for index in (0, -1):
        peer = KernelRidge(kernel="rbf", gamma=1 / 72, alpha=ridges[index])
        scores = cross_val_score(
            peer, density, energy, cv=splits, scoring="neg_mean_absolute_error"
        )
        assert_allclose(errors[:, 0, index], -scores, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"length_scales": [1, 2]}, "length_scale"),
        ({"length_scales": [40], "ridges": [1e-6, 1e-3]}, "ridge"),
    ],
)
def test_choice_on_the_edge_warns(options, name, published):
    with pytest.warns(UserWarning, match=f"chosen {name}.*edge"):
        fitted(mk.KernelFunctionalCV(n_repeats=2, **options), published(1))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (mk.KernelFunctionalCV(), "n_folds is 10.*only 7"),
        (mk.KernelFunctionalCV(n_folds=2, ridges=[-1]), "ridges"),
        (mk.KernelFunctional(length_scale=0), "length_scale"),
        (mk.KernelFunctional(ridge=-1), "ridge"),
        (mk.PauliFunctional(mk.KernelFunctional), "estimator"),
    ],
)
def test_bad_hyperparameters(estimator, message, published):
    with pytest.raises(ValueError, match=message):
        estimator.fit(published(1).density[:7], published(1).kinetic_energy[:7])


@pytest.mark.parametrize("n_particles", [1, 2, 3, 4])
@pytest.mark.parametrize("size", [100, 200])
def test_is_reliable(n_particles, size, narrow, expanded):
    train = mk.solve(mk.GaussianDips().sample(size, seed=7), n_particles)
    model = fitted(mk.KernelFunctionalCV(n_repeats=5), train)
    sets = narrow(n_particles), expanded(n_particles)
    accepted = [model.is_reliable(states.density) for states in sets]
    errors = np.hstack([absolute_errors(model, states) for states in sets])
    assert accepted[0].mean() >= 0.85
    assert alarm_rates(errors, np.hstack(accepted))["missed"] <= 0.02
    assert_array_equal(accepted[1], model.variance(sets[1].density) < model.variance_threshold_)


def test_a_small_box_magnifies_errors_and_the_flag_knows(published, narrow):
    model, density = fitted(mk.KernelFunctional(), published(1)), narrow(1).density
    assert not model.is_reliable(density * 20, box_length=0.05).any()


def test_pauli_split_is_exact_for_one_particle_and_no_more(published, expanded):
    model = fitted(mk.PauliFunctional(mk.KernelFunctionalCV()), published(1))
    assert absolute_errors(model, expanded(1)).max() < 1e-6
    assert model.is_reliable(expanded(1).density).all()
    assert not model.is_reliable(published(2).density).any()


@pytest.mark.parametrize(
    "make",
    [
        lambda: mk.pretrained_functional("links"),
        mk.pretrained_functional,
        mk.ExactFunctional,
        mk.VonWeizsacker,
        lambda: (mk.pretrained_functional("links") + mk.VonWeizsacker()) / 2,
    ],
)
def test_an_empty_spin_has_no_energy_and_no_error(make):
    model, density = make(), mk.solve(np.zeros(101), 1, box_length=3).density
    for name in "predict", "derivative", "variance", "error_bound", "error_density", "is_reliable":
        if method := getattr(model, name, None):
            both, alone = method([0 * density, density], box_length=3), method(0 * density)
            assert np.all(both[0] == (name == "is_reliable"))
            assert np.array_equal(both[0], alone)
            assert np.array_equal(both[1], method(density, box_length=3))


def test_the_error_bound_of_the_hydrogen_atom():
    found = mk.solve_orbital_free(mk.molecule(["H"], [0]))
    model = mk.pretrained_functional("links")
    up, down = model.error_bound(found.spin_densities, box_length=found.grid.box_length)
    assert down == 0
    assert up * mk.HARTREE_TO_KCAL < 1


def test_a_link_model_without_a_seed_is_fitted_and_saved(tmp_path):
    states = mk.solve(mk.GaussianDips().sample(8, seed=0, grid=mk.Grid(61)), 2)
    model = mk.LinkFunctional(width=4, depth=1, n_steps=3, n_ripples=0, random_state=None)
    first, second = (model.fit_states(states).predict(states.density) for _ in range(2))
    assert np.isfinite(first).all()
    assert not np.array_equal(first, second)
    mk.save(model, tmp_path / "model.npz")
    assert mk.load(tmp_path / "model.npz").random_state is None
