"""The grid and the families of potentials."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk


def test_grid_includes_both_walls_and_integrates_like_numpy():
    grid = mk.Grid(11, box_length=2, origin=-1)
    assert (grid.x[0], grid.x[-1], grid.spacing) == (-1, 1, 0.2)
    values = np.random.default_rng(0).normal(size=(2, 3, 11))
    assert_allclose(grid.integrate(values), np.trapezoid(values, grid.x))


def test_dips_follow_the_formula_on_a_shifted_grid():
    grid = mk.Grid(50, box_length=4, origin=-2)
    expected = -3 * np.exp(-((grid.x + 1) ** 2) / 0.5) + np.exp(-(grid.x**2) / 0.5)
    assert_allclose(mk.gaussian_dips([3, -1], [-1, 0], 0.5, grid=grid), expected)
    assert mk.gaussian_dips([[3, -1]] * 7, [-1, 0], 0.5, grid=grid).shape == (7, 50)


def test_a_seed_gives_the_same_dips_on_any_grid_and_for_any_count():
    family = mk.GaussianDips.expanded()
    coarse = family.sample(300, seed=4, grid=mk.Grid(101))
    assert_allclose(family.sample(400, seed=4, grid=mk.Grid(1001))[:300, ::10], coarse, atol=1e-12)
    assert not np.array_equal(family.sample(300, seed=5, grid=mk.Grid(101)), coarse)


def test_samples_fill_their_range():
    family = mk.GaussianDips(depth=(2, 3), center=(0.5, 0.5), n_dips=1)
    depths = -family.sample(500, seed=0, grid=mk.Grid(3))[:, 1]
    assert_array_equal(np.round([depths.min(), depths.max()], 1), [2, 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mk.Grid(2), "n_points"),
        (lambda: mk.Grid(10**9), "limit"),
        (lambda: mk.Grid(box_length=0), "box_length"),
        (lambda: mk.Grid(origin=np.nan), "origin"),
        (lambda: mk.Grid().integrate(np.ones(7)), "7 points.*500 points"),
        (lambda: mk.gaussian_dips(1, 0.5, 0), "width"),
        (lambda: mk.gaussian_dips([1, 2], [0.1, 0.2, 0.3], 0.1), "match in shape"),
        (lambda: mk.gaussian_dips(np.nan, 0.5, 0.1), "depth"),
        (lambda: mk.GaussianDips(depth=(5, 1)), "depth"),
        (lambda: mk.GaussianDips(n_dips=0), "n_dips"),
        (lambda: mk.GaussianDips().sample(10**9), "limit"),
        (lambda: mk.GaussianDips().sample(1, seed=-1), "seed"),
        (lambda: mk.GaussianDips().sample(1, grid=500), "grid"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
