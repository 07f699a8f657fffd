"""The link model: what is exact by construction, its accuracy, and its flag."""

import warnings
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import mlkedft as mk
from mlkedft.functionals.links.energy import pauli_and_derivative
from mlkedft.functionals.links.features import Links
from mlkedft.functionals.links.model import from_weights
from mlkedft.study import link_table

KCAL = mk.HARTREE_TO_KCAL
X = np.linspace(0, 1, 301)


@pytest.fixture(scope="module")
def shipped():
    return mk.pretrained_functional("links")


@pytest.fixture(scope="module", params=["shipped", "scrambled"])
def any_model(request, shipped):
    """The exact conditions must not owe anything to the training."""
    if request.param == "shipped":
        return shipped
    rng, network = np.random.default_rng(0), shipped.weights_.network
    layers = tuple(0.02 * rng.normal(size=layer.shape) for layer in network.layers)
    return from_weights(replace(shipped.weights_, network=replace(network, layers=layers)))


def lopsided(n_particles, x=X):
    return mk.solve(400 * np.exp(-(((x - 0.37) / 0.06) ** 2)) + 90 * x, n_particles)


def test_one_particle_is_exact(any_model):
    state = lopsided(1)
    assert_allclose(any_model.predict(state.density), state.kinetic_energy, rtol=1e-8)
    assert any_model.is_reliable(state.density)


def test_coordinate_scaling(any_model):
    density = lopsided(5).density
    energy, derivative = any_model.predict(density), any_model.derivative(density)
    assert_allclose(any_model.predict(density / 7, box_length=7), energy / 49, rtol=1e-11)
    found = any_model.derivative(density / 7, box_length=7)
    assert_allclose(found, derivative / 49, rtol=1e-6, atol=1e-6)


def test_the_walls_may_stand_anywhere_outside_the_density(any_model):
    density = mk.solve(2e4 * (X - 0.5) ** 2 + 3e4 * (X - 0.5) ** 3, 4).density
    wider = any_model.predict(np.pad(density, (100, 500)), box_length=3)
    assert_allclose(wider, any_model.predict(density), rtol=1e-9)


def test_mirror_symmetry(any_model):
    density = lopsided(6).density
    assert_allclose(any_model.predict(density[::-1]), any_model.predict(density), rtol=1e-11)
    turned = any_model.derivative(density[::-1])[::-1]
    assert np.ptp((turned - any_model.derivative(density))[1:-1]) < 1e-6


def test_no_density_is_rated_below_von_weizsacker(any_model):
    rng = np.random.default_rng(0)
    spiky = rng.random((60, len(X))) ** rng.uniform(1, 200, (60, 1))
    spiky[:20, 100:200] = spiky[:, [0, -1]] = 0
    spiky *= (rng.integers(2, 30, 60) / mk.Grid(len(X)).integrate(spiky))[:, None]
    found = any_model.predict(spiky)
    assert np.isfinite(found).all()
    assert (found >= mk.VonWeizsacker().predict(spiky)).all()
    assert not any_model.is_reliable(spiky).any()


@pytest.mark.parametrize("counts", [(1, 1), (1, 3), (4, 2), (2, 1, 5)])
def test_far_fragments_add_up(any_model, counts):
    x = np.linspace(-15, 15, 301)
    wells = [-n * np.exp(-((x / 3) ** 2)) * (1 + 0.1 * np.tanh(x)) for n in counts]
    parts = [
        mk.solve(well, n, box_length=30).density for well, n in zip(wells, counts, strict=True)
    ]
    apart = any_model.predict(np.array(parts), box_length=30).sum()
    whole = np.concatenate([part[:-1] for part in parts] + [[0]])
    assert abs(any_model.predict(whole, box_length=30 * len(parts)) - apart) * KCAL < 0.01


@pytest.mark.parametrize("distance", [45, 50, 53, 60, 80])
@pytest.mark.parametrize(("charges", "positions"), [([3, 1], [0, 3]), ([4], [0])])
def test_far_molecules_add_up_self_consistently(charges, positions, distance):
    def energy(charges, positions):
        return mk.solve_orbital_free(mk.molecule(charges, positions)).energy

    apart = energy(charges, positions) + energy([2], [0])
    assert abs(energy([*charges, 2], [*positions, distance]) - apart) * KCAL < 0.01


def test_a_far_beryllium_atom_adds_up_self_consistently():
    def energy(charges, positions):
        return mk.solve_orbital_free(mk.molecule(charges, positions)).energy

    apart = energy([3, 1], [0, 3]) + energy([4], [0])
    assert abs(energy([3, 1, 4], [0, 3, 53]) - apart) * KCAL < 0.01


def test_the_derivative_is_that_of_the_discrete_energy(any_model):
    density = np.array([lopsided(n).density for n in (2, 1, 7, 3)])
    grid = mk.Grid(len(X))
    shape = np.random.default_rng(0).normal(size=density.shape) * 0.1 + np.cos(9 * X)
    change = density * shape
    change -= density * (grid.integrate(change) / grid.integrate(density))[:, None]
    ahead, behind = (any_model.predict(density + step * change) for step in (1e-6, -1e-6))
    expected = grid.integrate(any_model.derivative(density) * change)
    assert_allclose((ahead - behind) / 2e-6, expected, rtol=1e-5)


def test_an_uneven_grid_gives_the_same_energy_and_its_own_exact_derivative(any_model):
    network, state = any_model.weights_.network, lopsided(4, np.linspace(0, 1, 1001))
    x, weights = 7 * np.expm1(2 * X) / np.expm1(2), 14 * np.exp(2 * X) / np.expm1(2) * X[1]
    density = CubicSpline(7 * state.grid.x, state.density / 7)(x)[None].repeat(2, axis=0)
    density[1] = np.sin(np.pi * x / 7) ** 2 * (1 + x)
    density[1] *= 3 / (density[1] @ weights)

    def energy(density):
        return pauli_and_derivative(network, Links(density, np.array([4, 3]), weights))

    expected = any_model.predict(state.density) - mk.VonWeizsacker().predict(state.density)
    found, derivative = energy(density)
    assert_allclose(found[0], expected / 49, rtol=1e-5)
    change = density * np.cos(3 * x)
    ahead, behind = (energy(density + step * change)[0] for step in (1e-6, -1e-6))
    assert_allclose((ahead - behind) / 2e-6, derivative * change @ weights, rtol=1e-5)


@pytest.mark.parametrize(("charges", "positions"), [([4], [0]), ([3, 1], [0, 3])])
def test_a_molecule_slides_smoothly_along_the_grid(charges, positions):
    grid = mk.Grid(401, 40.0, -20.0)
    systems = [mk.molecule(charges, np.add(positions, 0.02 * i), grid=grid) for i in range(5)]
    found = mk.solve_orbital_free(systems, tolerance=1e-7)
    assert np.ptp([each.energy for each in found]) * KCAL < 0.003
    assert max(abs(each.forces.sum()) for each in found) < 1e-4


def test_a_batch_is_its_rows_and_predict_changes_nothing(shipped):
    density, before = np.array([lopsided(n).density for n in (3, 1, 8, 2)]), dict(vars(shipped))
    for method in (shipped.predict, shipped.derivative, shipped.error_bound, shipped.variance):
        assert_allclose(method(density), [method(row) for row in density], rtol=1e-7, atol=1e-7)
    assert vars(shipped) == before


def test_the_file_is_small_and_each_model_is_its_own(shipped):
    assert len((files("mlkedft") / "data/links.npz").read_bytes()) < 5e6
    assert mk.pretrained_functional("links").weights_ is not shipped.weights_
    with pytest.raises(ValueError, match="transferable"):
        mk.pretrained_functional("link")


def test_a_released_file_predicts_as_it_did_where_the_quadrature_is_converged():
    model = mk.load(Path(__file__).parent / "data/version_2/LinkFunctional.npz")
    density = lopsided(3, np.linspace(0, 1, 4001)).density
    # What commit d249ac3 gives.
    assert_allclose(model.predict(density, box_length=1), 103.2073549844, rtol=1e-10)
    assert_allclose(model.error_bound(density, box_length=1), 1.6518274476, rtol=1e-6)
    found = model.derivative(density, box_length=1)[[1000, 2000, 3000]]
    assert_allclose(found, [58.7677443, 3.4886521, 23.0766439], atol=1e-5)


def test_bad_densities_are_named(shipped):
    with pytest.raises(ValueError, match="whole number"):
        shipped.predict(1.2 * lopsided(2).density)
    with pytest.warns(UserWarning, match="walls"):
        shipped.predict(np.full(50, 2.0))
    assert not shipped.is_reliable(np.full(50, 2.0))
    with pytest.raises(ValueError, match="not fitted"):
        mk.LinkFunctional().predict(lopsided(2).density)


@pytest.mark.parametrize(
    ("charges", "positions"),
    [
        ([3, 1], [0, 2.9]),
        ([3, 1], [0, 6.5]),
        pytest.param([3, 1], [0, 8], marks=pytest.mark.xfail(strict=True, reason="not reliable")),
        ([3, 3], [0, 6]),
        ([1, 2, 4], [0, 2.5, 6]),
    ],
)
def test_molecules_agree_with_kohn_sham(charges, positions):
    system = mk.molecule(charges, positions)
    found, reference = mk.solve_orbital_free(system), mk.solve_kohn_sham(system)
    assert found.reliable
    assert abs(found.energy - reference.energy) * KCAL < 1
    assert system.grid.integrate(np.abs(found.density - reference.density)) < 0.05


@pytest.mark.filterwarnings("ignore:.*not reliable")
@pytest.mark.parametrize("bond", [7.5, 8.0, 9.0, 10.0])
def test_the_bound_covers_the_error_of_a_breaking_bond(shipped, bond):
    system = mk.molecule([3, 1], [0, bond])
    found, reference = mk.solve_orbital_free(system), mk.solve_kohn_sham(system)
    bound = shipped.error_bound(found.spin_densities, box_length=system.grid.box_length).sum()
    assert abs(found.energy - reference.energy) < min(bound, 1 / KCAL)


def test_a_flagged_stretched_bond_still_has_the_right_density():
    system = mk.molecule([3, 1], [0, 8])
    with pytest.warns(mk.SearchWarning, match="not reliable"):
        found = mk.solve_orbital_free(system)
    assert system.grid.integrate(np.abs(found.density - mk.solve_kohn_sham(system).density)) < 0.05


@pytest.mark.parametrize("n_atoms", [78, 80, 91])  # the tuned twins start at 40 of a spin
def test_a_long_chain_ends_with_the_energy_that_predict_gives(shipped, n_atoms):
    system = mk.molecule([1] * n_atoms, np.cumsum(np.resize([2.6, 1.7], n_atoms)))
    with warnings.catch_warnings(action="ignore", category=mk.SearchWarning):
        found = mk.solve_orbital_free(system, shipped)
    box = {"box_length": found.grid.box_length}
    assert found.converged
    assert_allclose(found.kinetic_energy, shipped.predict(found.spin_densities, **box).sum(), 1e-6)
    assert found.reliable == (shipped.error_bound(found.spin_densities, **box).sum() * KCAL < 1)


@pytest.mark.parametrize(
    "steps",
    [
        [2.2, 1.8],
        pytest.param([1.8, 2.2], marks=pytest.mark.xfail(strict=True, reason="lone ends")),
    ],
)
def test_a_long_chain_is_right_an_atom_and_says_that_errors_add_up(shipped, steps):
    system = mk.molecule([1] * 300, np.resize(steps, 300).cumsum())
    with pytest.warns(mk.SearchWarning, match="kcal/mol a particle"):
        found = mk.solve_orbital_free(system)
    error = abs(found.energy - mk.solve_kohn_sham(system).energy)
    assert found.converged
    bounds = shipped.error_bound(found.spin_densities, box_length=system.grid.box_length)
    assert error < bounds.sum()
    assert error * KCAL / 300 < 0.3


@pytest.mark.parametrize("n_particles", [2, 5, 12])
def test_hard_boxes(shipped, n_particles):
    potential = link_table.hard_boxes(1, np.random.default_rng(n_particles))
    exact = mk.solve(potential, n_particles)
    with pytest.warns(mk.SearchWarning, match="not reliable"):  # T is hundreds of hartree
        found = mk.minimize_energy(shipped, potential, n_particles)
    assert found.converged.all()
    assert (np.abs(found.energy - exact.energy) < 0.005 * exact.kinetic_energy).all()


def test_the_bound_covers_coarse_grids_and_noise(shipped):
    found = mk.solve_kohn_sham(mk.molecule([4, 1, 3], [0, 3, 7]))
    x, length, exact = found.grid.x, found.grid.box_length, found.kinetic_energy / 2
    density = found.spin_densities[0]
    noise = 1 + 1e-2 * np.random.default_rng(0).normal(size=len(x))
    spoiled = [density * noise, density.round(3)]
    for n_points in (60, 90, 140, 200, 300):
        spoiled.append(CubicSpline(x, np.sqrt(density))(np.linspace(x[0], x[-1], n_points)) ** 2)
    assert shipped.is_reliable(density, box_length=length)
    n_wrong = 0
    for values in spoiled:
        values = values * 4 / mk.Grid(len(values), length).integrate(values)
        error = abs(shipped.predict(values, box_length=length) - exact)
        assert error < shipped.error_bound(values, box_length=length)
        n_wrong += error * KCAL > 1
    assert n_wrong >= 3


def test_the_error_density_points_at_the_strange_place(shipped):
    grid = mk.Grid(1201, 30.0)
    teeth = 150 * np.sin(9 * grid.x) ** 8 * (np.abs(grid.x - 22) < 1.4)
    with pytest.warns(mk.CoarseGridWarning, match="steps"):
        state = mk.solve(teeth - 40 * (np.abs(grid.x - 22) < 1.4), 20, box_length=30)
    unsure = shipped.error_density(state.density, box_length=30)
    assert abs(grid.x[unsure.argmax()] - 22) < 2
    bound = shipped.error_bound(state.density, box_length=30)
    assert grid.integrate(unsure) <= bound  # which also allows for the density's roughness
    smooth = lopsided(3, np.linspace(0, 1, 1001))
    total = smooth.grid.integrate(shipped.error_density(smooth.density / 2, box_length=2)) * 2
    assert_allclose(total, shipped.error_bound(smooth.density) / 4, rtol=0.02)
    (line,) = mk.plots.error_density(shipped, state).lines
    assert_allclose(line.get_ydata(), unsure * KCAL)


@pytest.mark.slow
def test_the_table_is_printed(capsys):
    link_table.main(["--quick"])
    rows, moving = (
        [line.split("|")[1:-1] for line in table.splitlines()[2:]]
        for table in capsys.readouterr().out.split("\n\n")
    )
    assert (len(rows), len(moving)) == (12, 4)
    assert all(float(row[11]) < 3 for row in rows)
    assert all(float(row[2]) < 1 for row in rows if row[0].strip() != "Wells")  # see the next test


@pytest.mark.slow
def test_the_quick_table_of_wells_is_right_in_the_median(shipped):
    rows = link_table.held_out_rows(shipped, quick=True)
    cases = next(cases for name, cases in rows if name == "Wells")
    assert np.median([abs(case.error) for case in cases]) < 1
