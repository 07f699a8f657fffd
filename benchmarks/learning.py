"""Cross-validation, prediction and variance beside scikit-learn."""

from collections.abc import Iterator

import numpy as np
from harness import Pair
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, RepeatedKFold

import mlkedft as mk


def cross_validation(train: mk.GroundStates) -> Pair:
    def ours() -> mk.KernelFunctionalCV:
        return mk.KernelFunctionalCV().fit(train.density, train.kinetic_energy)

    def ours_threaded() -> mk.KernelFunctionalCV:
        with parallel_config(backend="threading", n_jobs=2):
            return ours()

    # The peer gets two cells of our grid, where rounding is too small to blur the comparison.
    tuned = ours()
    grid = {"gamma": 0.5 / tuned.length_scales_[[8, 10]] ** 2, "alpha": tuned.ridges_[[12]]}
    search = GridSearchCV(
        KernelRidge(kernel="rbf"),
        grid,
        scoring="neg_mean_absolute_error",
        cv=RepeatedKFold(n_splits=10, n_repeats=40, random_state=0),
        refit=False,
    )
    return Pair(
        "Cross-validation, M = 100, 25 × 25 grid, 400 folds",
        "`GridSearchCV`",
        ours,
        lambda: -search.fit(train.density, train.kinetic_energy).cv_results_["mean_test_score"],
        lambda model, errors: assert_allclose(model.validation_errors_[[8, 10], 12], errors, 1e-3),
        peer_share=2 / 625,
        on_two_cores=ours_threaded,
    )


def pairs() -> Iterator[Pair]:
    train = mk.solve(mk.published_potentials(), 1)
    yield cross_validation(train)

    data = train.density, train.kinetic_energy
    densities = mk.solve(mk.GaussianDips().sample(100_000, seed=0), 1).density
    model = mk.KernelFunctional().fit(*data)
    ridge = KernelRidge(kernel="rbf", gamma=0.5 / 43**2, alpha=12e-14).fit(*data)
    yield Pair(
        "`predict`, 100,000 densities",
        "`KernelRidge`",
        lambda: model.predict(densities),
        lambda: ridge.predict(densities),
        lambda ours, peers: assert_allclose(ours, peers, atol=1e-3),  # the peer's rounding
    )
    process = GaussianProcessRegressor(RBF(43), alpha=12e-14, optimizer=None).fit(*data)
    yield Pair(
        "`variance`, 100,000 densities",
        "`GaussianProcessRegressor`",
        lambda: model.variance(densities),
        lambda: np.square(process.predict(densities, return_std=True)[1]),
        lambda ours, peers: assert_allclose(ours, peers, rtol=0.02, atol=1e-14),
    )
