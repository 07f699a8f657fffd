"""`invert`, the exact functional and the local quantities, against `solve` and closed forms."""

import json
import re
import warnings
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import eigsh

import mlkedft as mk
from mlkedft.cli import main
from mlkedft.exact import ascent
from mlkedft.exact.ground_states import solve_quietly
from mlkedft.study.shapes import HARD_SHAPES, sample_shapes

X = mk.Grid().x
SHAPES = {
    "dips": mk.gaussian_dips([9, 4], [0.45, 0.6], 0.05),
    "barrier": 1000 * np.exp(-(((X - 0.47) / 0.06) ** 2) / 2),
    "even barrier": 1000 * np.exp(-(((X - 0.5) / 0.06) ** 2) / 2),
    "lattice": 800 * np.cos(14 * np.pi * X + 1),
    "stiff well": 1e5 * (X - 0.45) ** 2,
    "square well": 1500.0 * (np.abs(X - 0.4) > 0.2),
}
WIDE = mk.Grid(301, 20, -10)


def spread(difference, density):
    """The density-weighted root mean square, up to a constant."""
    centered = difference - np.average(difference, weights=density)
    return np.sqrt(np.average(centered**2, weights=density))


def returned_error(found, density):
    """∫|n[v] − the normalized input|, with n[v] from the solver."""
    grid, wanted = found.grid, np.maximum(density, 0).astype(float)
    wanted[[0, -1]] = 0
    back = solve_quietly(found.potential, found.n_particles, box_length=grid.box_length).density
    return grid.integrate(np.abs(back - wanted * found.n_particles / grid.integrate(wanted)))


@pytest.mark.parametrize("n_particles", [1, 2, 5, 20])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_solved_density_gives_back_its_potential(shape, n_particles):
    state = solve_quietly(SHAPES[shape], n_particles)
    found = mk.invert(state.density)
    assert found.converged
    assert found.n_particles == n_particles
    assert abs(found.kinetic_energy - state.kinetic_energy) < 1e-6
    assert spread(found.potential - state.potential, state.density) < 1e-2
    assert_allclose(found.eigenvalues, state.eigenvalues - state.eigenvalues[-1], atol=2e-2)


def test_a_batch_in_another_box_is_the_same_as_its_rows_on_any_number_of_workers():
    grid = mk.Grid(150, 7)
    states = mk.solve(np.outer([0.2, 0.5, 1], (grid.x - 3) ** 2), 3, box_length=7)
    found = mk.invert(states.density, box_length=7, orbitals=True)
    assert_allclose(found.kinetic_energy, states.kinetic_energy, atol=1e-9)
    assert_allclose((found.orbitals**2).sum(axis=1), states.density, atol=1e-9)
    assert_allclose(
        found.energy, found.kinetic_energy + grid.integrate(found.density * found.potential)
    )
    assert_array_equal(found[1].potential, mk.invert(states.density[1], box_length=7).potential)
    assert repr(found) == "InvertedStates(3 densities, 3 converged, N=3, 150 points)"


@pytest.mark.slow
def test_workers_do_not_change_the_result():
    density = mk.solve(mk.GaussianDips().sample(40, seed=0), 4).density
    assert_array_equal(mk.invert(density, n_jobs=2).potential, mk.invert(density).potential)


def two_fermions(grid, potential, sign):
    """The density of two interacting particles, symmetric or antisymmetric in space."""
    x, size = grid.x[1:-1], grid.n_points - 2
    one = sparse.diags([-0.5, 1, -0.5], [-1, 0, 1], (size, size)) / grid.spacing**2
    one = one + sparse.diags(potential[1:-1])
    repulsion = sparse.diags((1 / np.hypot(x[:, None] - x, 1)).ravel())
    first, second = np.triu_indices(size, sign < 0)
    pairs = sparse.csc_array(
        (np.ones(len(first)), (first * size + second, np.arange(len(first)))), (size**2, len(first))
    )
    pairs = pairs + sign * pairs[np.arange(size**2).reshape(size, size).T.ravel()]
    pairs = pairs / np.sqrt((pairs**2).sum(axis=0))
    hamiltonian = (pairs.T @ (sparse.kronsum(one, one) + repulsion) @ pairs).tocsc()
    _, vector = eigsh(hamiltonian, 1, sigma=2 * potential.min(), v0=np.ones(len(first)))
    wave = (pairs @ vector).reshape(size, size)
    kinetic = 2 * np.vdot(wave, (one - sparse.diags(potential[1:-1])) @ wave)
    return np.pad(2 * (wave**2).sum(axis=1) / grid.spacing, 1), kinetic


@pytest.mark.parametrize("distance", [1.5, 6])
def test_correlated_densities(distance):
    grid = mk.Grid(101, 24, -12)
    potential = -1 / np.hypot(grid.x - distance / 2, 1) - 1.3 / np.hypot(grid.x + distance / 2, 1)
    density, kinetic = two_fermions(grid, potential, -1)
    found = mk.invert(density, box_length=24)
    assert returned_error(found, density) < 1e-8
    # Of all states with this density, the one without interaction has the least kinetic energy.
    # The allowance is for the second-order differences of the reference.
    assert 0.9 * kinetic < found.kinetic_energy < 1.02 * kinetic

    paired, _ = two_fermions(grid, potential, 1)
    one_spin = mk.invert(paired / 2, box_length=24)
    assert_allclose(one_spin.kinetic_energy, mk.VonWeizsacker().predict(paired / 2, box_length=24))


FAULTS = {
    "float32": (lambda n: n.astype(np.float32), 1e-6),
    "exact zeros": (lambda n: np.where(n < 1e-9, 0, n), 1e-6),
    "early zeros": (lambda n: np.where(n < 1e-5, 0, n), 1e-3),
    "four decimals": (lambda n: n.round(4), 1e-2),
    "ends not zero": (lambda n: n + 1e-7, 1e-4),
    "noise": (lambda n: n + 1e-9 * np.random.default_rng(0).normal(size=n.shape), 1e-5),
    "count": (lambda n: 1.004 * n, 1e-9),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("stiffness", "n_particles"), [(0.5, 1), (0.5, 3), (8, 5)])
def test_what_other_programs_give(fault, stiffness, n_particles):
    state = solve_quietly(stiffness * WIDE.x**2, n_particles, box_length=20)
    spoil, allowed = FAULTS[fault]
    with pytest.warns(RuntimeWarning, match="rough") if allowed > 1e-3 else nullcontext():
        found = mk.invert(spoil(state.density), box_length=20)
    assert found.converged
    assert returned_error(found, spoil(state.density)) < 1e-5
    assert abs(found.kinetic_energy - state.kinetic_energy) < allowed
    if allowed < 1e-3:
        mk.solve(found.potential, n_particles, box_length=20)  # and no warning of a coarse grid


def test_deep_dips_at_counts_that_are_not_whole():
    rng, grid, n_converged = np.random.default_rng(5), mk.Grid(301), 0
    for _ in range(40):
        count = int(rng.integers(2, 6))
        dip = np.exp(-(((grid.x - rng.uniform(0.25, 0.75)) / rng.uniform(0.03, 0.1)) ** 2))
        density = solve_quietly(30 * np.sin(rng.uniform(2, 20) * grid.x), count).density
        density *= 1 - (1 - 10 ** rng.uniform(-6, -1)) * dip
        with warnings.catch_warnings(action="ignore"):
            found = mk.invert(density * count / grid.integrate(density))
        assert_allclose(found.density_error, returned_error(found, density), rtol=0.1, atol=1e-7)
        n_converged += found.converged
    assert n_converged >= 38


def test_a_failure_is_reported_for_its_row_and_leaves_a_lower_bound():
    states = solve_quietly([0 * X, SHAPES["lattice"]], 1), solve_quietly(SHAPES["lattice"], 3)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        found = mk.invert(states[1].density, max_iterations=1)
    assert not found.converged
    assert found.n_iterations == 1
    assert found.kinetic_energy < states[1].kinetic_energy
    assert mk.invert(states[0].density, max_iterations=1).converged.all()  # exact for one particle


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (1.5, "halve a spin-paired"),
        (0, "integrates to 0"),
        (-1, "negative"),
        (np.nan, "NaN"),
        ([[1], [2]], "mixes"),
        (150, "limit"),
    ],
)
def test_refusals(factor, message):
    with pytest.raises(ValueError, match=message):
        mk.invert(np.multiply(factor, 2 * np.sin(np.pi * X) ** 2))


def test_a_density_that_the_walls_cut_off_is_warned_of():
    with pytest.warns(RuntimeWarning, match="does not vanish"):
        mk.invert(np.ones(100))


def two_in_a_harmonic_well(reach, n_points):
    x = np.linspace(-reach, reach, n_points)
    return (1 + 2 * x**2) * np.exp(-(x**2)) / np.sqrt(np.pi)  # T = 1


@pytest.mark.parametrize(
    ("reach", "n_points", "spoil", "words"),
    [
        (2.75, 551, np.asarray, "does not vanish"),
        (2.75, 551, lambda n: n.round(3), "does not vanish"),
        (2.75, 2201, np.asarray, "does not vanish"),
        (3.5, 351, lambda n: np.pad(n[1:-1], 1), "does not vanish"),
        (7, 281, lambda n: n.round(3), "rounding"),
        (7, 701, lambda n: n * (n > 1e-3), "cut tail"),
    ],
)
def test_cut_or_rounded_tails_are_warned_of_with_their_cost(reach, n_points, spoil, words):
    density = spoil(two_in_a_harmonic_well(reach, n_points))
    with pytest.warns(RuntimeWarning, match=words) as caught:
        found = mk.invert(density, box_length=2 * reach)
    stated = float(re.search(r"about (\S+) kcal", str(caught[0].message))[1])
    assert 0.5 < stated / ((found.kinetic_energy - 1) * mk.HARTREE_TO_KCAL) < 2
    with pytest.warns(RuntimeWarning, match=words):
        mk.ExactFunctional().predict(density, box_length=2 * reach)


@pytest.mark.parametrize("n_points", [71, 281, 1121])
def test_an_inversion_is_right_or_warns(n_points):
    n_silent = 0
    for reach, decimals in [(3, 9), (3.5, 9), (4, 9), (5, 9), (7, 3), (7, 4), (7, 5), (7, 7)]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            density = two_in_a_harmonic_well(reach, n_points).round(decimals)
            found = mk.invert(density, box_length=2 * reach)
        n_silent += not caught
        assert caught or abs(found.kinetic_energy - 1) * mk.HARTREE_TO_KCAL < 1
    assert n_silent >= 3


def test_the_exact_functional_and_its_derivative():
    exact, potential = mk.ExactFunctional(), np.sin(WIDE.x) + 0.1 * WIDE.x**2
    states = [mk.solve(potential, count, box_length=20) for count in (1, 4)]
    density = [state.density for state in states]
    assert_allclose(exact.predict(density, box_length=20), [s.kinetic_energy for s in states])
    assert exact.is_reliable(density, box_length=20).all()
    for state, derivative in zip(states, exact.derivative(density, box_length=20), strict=True):
        is_filled = state.density > 1e-5
        assert_allclose(
            derivative[is_filled], (state.eigenvalues[-1] - potential)[is_filled], atol=1e-5
        )
    assert not exact.is_reliable(solve_quietly(0 * X, 2).density.round(3))


@pytest.mark.parametrize("shape", ["dips", "barrier", "lattice", "stiff well"])
def test_a_search_with_the_exact_functional_reproduces_solve(shape):
    potential = SHAPES[shape][::3] / 4
    state = solve_quietly(potential, 3, box_length=2)
    found = mk.minimize_energy(mk.ExactFunctional(), potential, 3, box_length=2)
    assert found.reliable
    assert abs(found.energy - state.energy) < 1e-8
    assert abs(found.kinetic_energy - state.kinetic_energy) < 1e-4
    assert_allclose(found.density, state.density, atol=1e-4)


def test_a_search_starts_each_inversion_from_the_last(monkeypatch):
    steps, potential_step = [], ascent.potential_step
    monkeypatch.setattr(
        ascent, "potential_step", lambda *given: steps.append(1) or potential_step(*given)
    )
    state, asked = mk.solve(SHAPES["dips"], 3), mk.ExactFunctional().for_search(None)
    asked.unit_energy(state.density[None])
    n_cold, nearby = len(steps), mk.solve(1.01 * SHAPES["dips"], 3)
    assert_allclose(asked.unit_energy(nearby.density[None]), nearby.kinetic_energy, rtol=1e-10)
    assert len(steps) - n_cold <= n_cold / 2


def test_the_exact_functional_in_a_molecule_gives_the_kohn_sham_energy():
    system = mk.molecule(["Li", "H"], [0, 5.0])
    found = mk.solve_orbital_free(system, mk.ExactFunctional())
    assert found.reliable
    assert abs(found.energy - mk.solve_kohn_sham(system).energy) < 1e-7


@pytest.mark.parametrize("n_particles", [1, 3, 12])
def test_local_quantities_in_hard_potentials(n_particles):
    potentials = [
        *SHAPES.values(),
        *np.vstack(list(sample_shapes(HARD_SHAPES, 2, seed=1).values())),
    ]
    states = solve_quietly(np.array(potentials) / 9, n_particles, box_length=3)
    tau, pauli = mk.kinetic_energy_density(states), mk.pauli_potential(states)
    assert min(tau.min(), pauli.min()) >= 0
    assert_allclose(states.grid.integrate(tau), states.kinetic_energy, rtol=3e-4)
    level = mk.VonWeizsacker().derivative(states.density, box_length=3) + pauli + states.potential
    is_filled = states.density > 1e-12
    assert np.abs(level - states.eigenvalues[:, -1:])[is_filled].max() < 1e-4
    assert pauli.any() == (n_particles > 1)


def test_local_quantities_in_closed_form():
    flat = mk.solve(np.zeros(400), 2, box_length=2, orbitals=True)
    angle = np.pi * flat.grid.x / 2
    tau = np.pi**2 / 8 * (np.cos(angle) ** 2 + 4 * np.cos(2 * angle) ** 2)
    norm = 1 + 4 * np.cos(angle) ** 2
    pauli = np.pi**2 / 4 * (2 * np.sin(angle) ** 2 / norm**2 + 1.5 / norm)
    for states in flat, replace(flat, orbitals=None), mk.invert(flat.density, box_length=2):
        assert_allclose(mk.kinetic_energy_density(states), tau, atol=1e-6)
        assert_allclose(mk.pauli_potential(states), pauli, atol=1e-5)
    with pytest.raises(ValueError, match=r"pass invert\(density\)"):
        mk.pauli_potential(flat.density)


def test_plots_put_a_model_on_the_exact_curve():
    state = mk.solve(SHAPES["dips"], 2)
    model, exact = mk.plots.pauli_potential(state, {"it": mk.pretrained_functional()}).lines
    assert_allclose(exact.get_ydata()[1:-1], mk.pauli_potential(state)[1:-1])
    assert_allclose(model.get_ydata(), exact.get_ydata(), atol=0.3)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    state = mk.solve(WIDE.x**2 / 2, 3, box_length=20)
    for name, factor in ("paired.csv", 2), ("odd.csv", 0.5):
        np.savetxt(name, np.c_[WIDE.x, factor * state.density], delimiter=",", header="x,density")
    assert (
        main(["invert", "paired.csv", "--paired", "--json", "--out", "v.csv", "--plot", "v.png"])
        == 0
    )
    (found,) = json.loads(capsys.readouterr().out)["results"]
    assert_allclose(found["eigenvalues"], [-2, -1, 0], atol=1e-4)
    potential, grid = mk.read_potential("v.csv")
    assert grid.origin == -10
    assert_allclose(potential[100:200], WIDE.x[100:200] ** 2 / 2 - 2.5, atol=1e-4)
    assert (tmp_path / "v.png").stat().st_size > 1000

    assert main(["invert", "odd.csv"]) == 2
    assert "--paired" in capsys.readouterr().err
    assert main(["invert", "paired.csv", "--max-iterations", "1", "--out", "v.npz"]) == 1
    assert capsys.readouterr().err.count("did not converge") == 1
    assert not mk.load("v.npz").converged


@pytest.mark.parametrize(("charge", "bond"), [(2, 6.35), (2, 10.0), (3, 6.0)])
def test_stretched_triplets_whose_tails_end_in_noise(charge, bond):
    system = mk.molecule([charge] * 2, [0, bond], n_electrons=2, n_unpaired=2)
    exact, length = mk.solve_two_electrons(system), system.grid.box_length
    found = mk.invert(exact.density, box_length=length)
    weizsacker = mk.VonWeizsacker().predict(exact.density, box_length=length)
    assert weizsacker < found.kinetic_energy < exact.kinetic_energy

    rng, wave = np.random.default_rng(0), np.sin(np.linspace(0, 23, system.grid.n_points))
    for floor in (
        1e-13 * wave**2,
        1e-11 * rng.random(len(wave)),
        1e-9 * rng.normal(size=len(wave)),
    ):
        spoiled = mk.invert(np.maximum(exact.density + floor, 0), box_length=length)
        assert spoiled.converged
        assert_allclose(spoiled.kinetic_energy, found.kinetic_energy, atol=1e-5)
