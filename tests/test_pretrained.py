"""The shipped model, its flags, and the selection of training data by variance."""

from dataclasses import replace
from functools import partial
from importlib.resources import files

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

import mlkedft as mk
from mlkedft.functionals.flat_box import flat_box
from mlkedft.functionals.transferable.description import Description
from mlkedft.study import pretrained
from mlkedft.study.errors import absolute_errors
from mlkedft.study.searches import search_quietly
from mlkedft.study.shapes import HARD_SHAPES, UNSEEN_SHAPES, sample_shapes
from mlkedft.study.transfer_scores import search_scores

KCAL = mk.HARTREE_TO_KCAL


@pytest.fixture(scope="module")
def model():
    return mk.pretrained_functional()


def test_the_file_is_small_and_each_call_gives_its_own_model(model):
    assert len((files("mlkedft") / "data/pretrained.npz").read_bytes()) < 5e6
    assert_array_equal(model.particle_numbers_, range(2, 9))
    assert mk.pretrained_functional() is not model


@pytest.mark.parametrize("n_particles", range(1, 9))
def test_total_energy_on_the_expanded_family_and_on_unseen_shapes(model, n_particles):
    families = sample_shapes(UNSEEN_SHAPES, 10, seed=40)
    families["expanded"] = mk.GaussianDips.expanded().sample(60, seed=41)
    scores = search_scores(model, families, [n_particles])
    assert scores["expanded"].energy.mean < 0.03
    assert sum(score.energy.right for score in scores.values()) == 120
    assert sum(score.energy.converged for score in scores.values()) == 120
    assert sum(score.larger.reliable for score in scores.values()) > 0.8 * 120
    assert max(score.larger.worst_reliable for score in scores.values()) < 2


@pytest.mark.parametrize(
    ("n_points", "box_length"), [(500, 1), (500, 0.2), (500, 8), (101, 1), (31, 1), (12, 1)]
)
def test_no_search_that_is_far_off_comes_back_reliable(model, n_points, box_length):
    shapes = sample_shapes(HARD_SHAPES | UNSEEN_SHAPES, 3, seed=42, grid=mk.Grid(n_points))
    families = {name: potentials / box_length**2 for name, potentials in shapes.items()}
    scores = search_scores(model, families, [2, 5], box_length=box_length).values()
    assert max(score.larger.maximum for score in scores) > 10
    assert max(score.larger.worst_reliable for score in scores) < 2


def test_wells_against_a_wall_are_flagged_although_the_features_hardly_move(model):
    rng = np.random.default_rng(48)
    depth, center, width = rng.uniform([60, 0.02, 0.02], [180, 0.07, 0.05], (40, 1, 3)).T.mT
    wells = {"wells": mk.gaussian_dips(depth, center, width)}
    score = search_scores(model, wells, [2, 3])["wells"].larger
    assert score.right < score.count / 2
    assert score.worst_reliable < 2


@pytest.mark.parametrize("n_particles", [1, 3])
def test_a_search_stopped_early_is_not_reliable(model, n_particles):
    states = mk.solve(mk.GaussianDips.expanded().sample(30, seed=43), n_particles)
    found = search_quietly(model, states, tolerance=0.01)
    errors = np.abs(found.kinetic_energy - states.kinetic_energy) * KCAL
    assert found.converged.all()
    assert errors.max() > 5
    assert errors[found.reliable].max(initial=0) < 1


def test_a_prediction_above_the_variational_bound_is_not_reliable(model):
    density = mk.solve(mk.GaussianDips().sample(1, seed=44), 8).density
    process, broken = model.processes_[-1], mk.pretrained_functional()
    assert model.is_reliable(density)
    weights = process.weights.copy()
    weights[0, 0] += 0.01  # raises f near the flat box and leaves the variance alone
    broken.processes_ = (*model.processes_[:-1], replace(process, weights=weights))
    assert not broken.is_reliable(density)


def test_the_shipped_model_comes_from_the_documented_pool(model):
    size, points = pretrained.TRAINING_SIZES[4], model.processes_[2].points
    defaults = pretrained.build_pretrained.__kwdefaults__
    pool = mk.solve(pretrained.training_pool(defaults["n_each"], defaults["seed"]), 4)
    features = Description(pool.density[: size // 4], flat_box(4, points.shape[1])).features
    assert len(points) == size + 1  # and the flat box
    assert_allclose(points[1 : size // 4 + 1], features, atol=1e-8)


def test_the_rebuild_command_is_seeded(monkeypatch, tmp_path):
    small = partial(pretrained.build_pretrained, {2: 16, 3: 12}, n_each=30)
    monkeypatch.setattr(pretrained, "build_pretrained", small)
    pretrained.main(["--out", str(tmp_path / "model.npz")])
    density = mk.solve(mk.GaussianDips().sample(5, seed=45), 3).density
    assert_array_equal(mk.load(tmp_path / "model.npz").predict(density), small().predict(density))


@pytest.fixture(scope="module")
def pool():
    return mk.solve(pretrained.training_pool(150, seed=46), 3)


def fit(estimator, states):
    takes_potential = not isinstance(estimator, mk.KernelFunctional)
    options = {"potential": states.potential} if takes_potential else {}
    return estimator.fit(states.density, states.kinetic_energy, **options)


@pytest.mark.parametrize(
    "estimator",
    [
        mk.KernelFunctional(40.0, 1e-10),
        mk.PauliFunctional(mk.KernelFunctional(40.0, 1e-10)),
        mk.GradientKernelFunctional(),
        mk.TransferableFunctional(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_picks_start_at_the_largest_variance_and_avoid_repeats(pool, estimator):
    fitted = fit(estimator, pool[:15])
    twice = np.r_[pool.density, pool.density]
    picks = mk.select_by_variance(fitted, twice / 2, 10, box_length=2) % len(pool)
    assert picks[0] == fitted.variance(pool.density).argmax()
    assert len(set(picks) - set(range(15))) == 10


def test_picks_equal_those_of_refitting_with_gradients(pool):
    def refit(rows):
        return fit(mk.TransferableFunctional(8, length_scale=0.2, ridge=1e-13), pool[rows])

    rows = list(range(6))
    picks = mk.select_by_variance(refit(rows), pool.density, 8)
    for _ in picks:
        rows.append(refit(rows).variance(pool.density).argmax())
    assert_array_equal(picks, rows[6:])


def test_picks_lower_the_worst_error(pool):
    test = mk.solve(pretrained.training_pool(200, seed=47), 3)
    active, random = (
        absolute_errors(fit(mk.TransferableFunctional(), states), test).max()
        for states in (pretrained.pick_actively(pool, 12, 40), pool[:40])
    )
    assert active < random


def test_picks_among_mixed_particle_numbers(model, pool):
    density = np.concatenate([mk.solve(pool.potential[:3], n).density for n in (1, 7, 8)])
    picks = mk.select_by_variance(model, density, 9)
    assert picks[0] == model.variance(density).argmax()
    assert sorted(picks[:6]) == list(range(3, 9))
    assert sorted(picks[6:]) == [0, 1, 2]


def test_bad_selections(model, pool):
    with pytest.raises(ValueError, match="n_picks is 4, but candidates holds only 3"):
        mk.select_by_variance(model, pool.density[:3], 4)
    with pytest.raises(ValueError, match="n_picks must be a whole number"):
        mk.select_by_variance(model, pool.density, 0)
    with pytest.raises(ValueError, match="model must be a fitted learned functional"):
        mk.select_by_variance(mk.VonWeizsacker(), pool.density, 1)
    with pytest.raises(NotFittedError):
        mk.select_by_variance(mk.TransferableFunctional(), pool.density, 1)
    with pytest.raises(ValueError, match="Lower n_picks"):
        mk.select_by_variance(model, np.tile(pool.density, (3, 1)), 900)
