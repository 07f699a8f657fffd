"""`solve` against the dense matrix form, analytic results and published eigenvalues."""

import subprocess
import sys
import warnings
from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ai_zeros, mathieu_a, mathieu_b

import mlkedft as mk
from mlkedft.exact.ground_states import solve_quietly
from mlkedft.exact.matrix_form import dense_hamiltonian, kinetic_eigenvalues
from mlkedft.exact.resolution import table_error

# These tests are about the discrete problem. What its steps cost in the continuum is tested below.
WITH_STEPS = pytest.mark.filterwarnings("ignore:.*Its kinks and steps")
X = mk.Grid().x
WELL = mk.gaussian_dips([3, 8, 5], [0.42, 0.5, 0.58], [0.04, 0.09, 0.03])


def barrier(height):
    return np.where(np.minimum(np.arange(500), np.arange(500)[::-1]) > 166, float(height), 0.0)


def assert_matches_dense(potential, n_particles):
    hamiltonian = dense_hamiltonian(potential)
    levels, vectors = np.linalg.eigh(hamiltonian)
    # The dense solver's own rounding, in a level; divided by a gap, in an orbital.
    rounding = 2e-14 * np.abs(levels).max() + 1e-11
    states = solve_quietly(potential, n_particles, orbitals=True)
    assert_allclose(states.eigenvalues, levels[:n_particles], rtol=0, atol=rounding)
    orbitals = states.orbitals[:, 1:-1] * np.sqrt(states.grid.spacing)
    assert_allclose(orbitals @ orbitals.T, np.eye(n_particles), atol=1e-8)
    residual = orbitals @ hamiltonian - states.eigenvalues[:, None] * orbitals
    assert np.abs(residual).max() < 1e4 * rounding
    gap = levels[n_particles] - levels[n_particles - 1] if n_particles < len(levels) else np.inf
    assert_allclose(
        states.density[1:-1] * states.grid.spacing,
        (vectors[:, :n_particles] ** 2).sum(axis=1),
        rtol=0,
        atol=1e-10 + rounding / max(gap, rounding),
    )
    potential_energy = states.grid.integrate(states.density * potential)
    assert_allclose(states.kinetic_energy + potential_energy, states.energy, atol=100 * rounding)


@settings(max_examples=200)
@given(
    seed=st.integers(0, 2**32),
    n_points=st.integers(3, 120),
    n_particles=st.integers(1, 40),
    log_height=st.floats(-2, 9),
    shape=st.sampled_from(["noise", "steps", "spikes", "mirrored", "lattice"]),
)
def test_rough_potentials_match_the_matrix_form(seed, n_points, n_particles, log_height, shape):
    noise = np.random.default_rng(seed).standard_normal(n_points)
    index = np.arange(n_points)
    potential = {
        "noise": noise,
        "steps": noise[index // 11],
        "spikes": noise * (np.abs(noise) > 1.5),
        "mirrored": noise[np.minimum(index, index[::-1]) // 7],
        "lattice": 1.0 * (index // (2 + seed % 9) % 2),
    }[shape]
    assert_matches_dense(potential * 10**log_height, min(n_particles, n_points - 2))


@pytest.mark.parametrize(("n_points", "box_length"), [(500, 1.0), (161, 3.0)])
def test_an_orbital_has_no_kink_at_the_far_wall(n_points, box_length):
    potential = mk.GaussianDips().sample(300, seed=4, grid=mk.Grid(n_points)) / box_length**2
    states = mk.solve(potential, 1, box_length=box_length)
    level = mk.VonWeizsacker().derivative(states.density, box_length=box_length) + potential
    assert np.abs(level - states.eigenvalues)[:, 1:-1].max() < 2e-7


def test_many_particles():
    assert_matches_dense(WELL, 100)


def test_first_published_potential():
    states = mk.solve(mk.published_potentials()[0], 4)
    assert_allclose(states.eigenvalues, [-2.1315893, 17.4216431, 40.7541819, 75.294554], atol=1e-6)
    assert_allclose(states.kinetic_energy, 148.296042, atol=1e-6)


def test_oscillator_tails_decay_on_both_sides():
    states = mk.solve(200**2 / 2 * (X - 0.5) ** 2, 4)
    assert_allclose(states.eigenvalues, [100, 300, 500, 700], rtol=1e-6)
    assert_allclose(states.density, states.density[::-1], rtol=1e-8)
    assert np.all(np.diff(states.density[:100]) > 0)


@pytest.mark.parametrize("height", [1e6, 1.494e6, 1e10])
def test_huge_walls(height):
    assert_matches_dense(np.where(X > 0.3, height, 0), 4)


@pytest.mark.parametrize(("n_points", "n_particles"), [(500, 50), (501, 150), (60, 58), (3, 1)])
def test_flat_box(n_points, n_particles):
    states = solve_quietly(np.zeros(n_points), n_particles, orbitals=True)
    assert_allclose(states.eigenvalues, kinetic_eigenvalues(n_points, n_particles), rtol=1e-13)
    sines = np.sin(np.pi * np.outer(np.arange(1, n_particles + 1), states.grid.x))
    assert_allclose(states.orbitals, np.sqrt(2) * sines, atol=1e-9)


@pytest.mark.parametrize("height", [300, 2000, 2e5])
@pytest.mark.parametrize("n_particles", [2, 4])
@WITH_STEPS
def test_symmetric_barrier(height, n_particles):
    density = mk.solve(barrier(height), n_particles).density
    assert_allclose(density, density[::-1], atol=1e-9)
    assert_matches_dense(barrier(height), n_particles)


def test_close_levels_share_the_particles_evenly():
    heights = np.linspace(200, 1400, 61)
    density = mk.solve(np.outer(heights, np.exp(-(((X - 0.5) / 0.06) ** 2) / 2)), 2).density
    assert_allclose(density, density[:, ::-1], rtol=0, atol=2e-9)


def test_degenerate_highest_level_warns_once_and_names_the_row():
    with (
        pytest.warns(RuntimeWarning, match="degenerate to rounding.*row 1.*not unique") as caught,
        pytest.warns(mk.CoarseGridWarning, match="kinks and steps"),
    ):
        states = mk.solve([WELL, barrier(2e5), barrier(2e5)], 1)
    assert len(caught) == 1
    assert_allclose(states.grid.integrate(states.density), 1)


@pytest.mark.parametrize("shift", [1e-7, 7, -1e5])
@pytest.mark.parametrize("potential", [WELL, barrier(2000)])
@WITH_STEPS
def test_constant_shift(potential, shift):
    plain, shifted = mk.solve(potential, 4), mk.solve(potential + shift, 4)
    rounding = 1e-12 + 1e-15 * abs(shift)  # of the input itself
    assert_allclose(shifted.eigenvalues - shift, plain.eigenvalues, rtol=0, atol=rounding)
    assert_allclose(shifted.kinetic_energy, plain.kinetic_energy, rtol=0, atol=10 * rounding)
    assert_allclose(shifted.density, plain.density, rtol=0, atol=rounding)


@pytest.mark.parametrize("n_rows", [2, 5, 33, 600])
@WITH_STEPS
def test_each_row_is_as_if_solved_alone(n_rows):
    potentials = mk.GaussianDips.expanded().sample(n_rows, seed=3)
    potentials[1::50], potentials[4::50] = barrier(2000), np.where(X > 0.3, 1e10, 0)
    before = numba.get_num_threads()
    numba.set_num_threads(1)
    serial = mk.solve(potentials, 4)
    numba.set_num_threads(before)
    batch = mk.solve(potentials, 4)
    assert_array_equal(batch.density, serial.density)
    for row in {0, 1, n_rows // 2, n_rows - 1}:
        alone = mk.solve(potentials[row], 4)
        assert_array_equal(batch.density[row], alone.density)
        assert_array_equal(batch.eigenvalues[row], alone.eigenvalues)
        assert batch.kinetic_energy[row] == alone.kinetic_energy


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda values: values.astype(np.int16),
        lambda values: values.astype(np.float32),
        lambda values: values.astype(">f8"),
        lambda values: np.repeat(values, 2, axis=1)[:, ::2],
        lambda values: np.broadcast_to(values, values.shape),
    ],
)
@WITH_STEPS
def test_input_types(convert):
    values = np.round(mk.GaussianDips().sample(3, seed=0))
    given = convert(values.copy())
    assert_array_equal(mk.solve(given, 2).density, mk.solve(values, 2).density)
    assert_array_equal(given, values)


def test_result_keeps_its_potential_when_the_input_is_reused():
    buffer = WELL.copy()
    states = mk.solve(buffer, 1)
    buffer[:] = 0
    assert_array_equal(states.potential, WELL)


@pytest.mark.parametrize(
    ("potential", "options", "message"),
    [
        ([0, np.nan, 0], {}, "NaN at point 1"),
        ([[0, 0, 0]] * 5000 + [[0, -np.inf, 0]], {}, "-inf at row 5000"),
        ([0, 1j, 0], {}, "complex"),
        ([], {}, "empty"),
        (np.zeros((0, 9)), {}, "empty"),
        ([[0, 0, 0], [0, 0]], {}, "equal length"),
        (["a", "b", "c"], {}, "real numbers"),
        (np.zeros((2, 2, 9)), {}, "shape"),
        (np.zeros(2), {}, "at least 3 grid points"),
        (np.broadcast_to(0.0, (10**7, 500)), {}, "limit"),
        ([0, -1e308, 1e308, 0], {}, "spans"),
        (WELL, {"n_particles": 0}, "n_particles.*found 0"),
        (WELL, {"n_particles": 1.5}, "n_particles.*found 1.5"),
        (WELL, {"n_particles": 499}, "at most 498"),
        (WELL, {"box_length": -1}, "box_length"),
    ],
)
def test_bad_input(potential, options, message):
    with pytest.raises(ValueError, match=message):
        mk.solve(potential, **{"n_particles": 1, **options})


# Eigenvalues of −y″ + qy = λy as computed with MATSLISE (Ledoux, Van Daele and Vanden Berghe).
STURM_LIOUVILLE = {
    "Mathieu": (
        lambda x: 2 * np.cos(2 * x),
        0,
        [-0.110248816992, 3.917024772998, 9.047739259809, 16.032970081406],
    ),
    "Coffey-Evans": (
        lambda x: 400 * np.sin(2 * x) ** 2 - 40 * np.cos(2 * x),
        -np.pi / 2,
        [0, 77.916195677144, 151.462778346457, 151.463223657659, 151.463668988352, 220.15422983526],
    ),
    "Paine": (np.exp, 0, [4.896669379967, 10.045189893253, 16.019267250493, 23.266270940025]),
}


@pytest.mark.parametrize("name", STURM_LIOUVILLE)
def test_published_eigenvalues(name):
    q, origin, expected = STURM_LIOUVILLE[name]
    grid = mk.Grid(4001, np.pi, origin)
    states = mk.solve(q(grid.x) / 2, len(expected), box_length=np.pi, orbitals=True)
    assert_allclose(2 * states.eigenvalues, expected, rtol=0, atol=1e-7)
    assert_allclose(grid.integrate(states.orbitals**2), 1)
    assert_allclose(grid.integrate(states.density), len(expected))


@pytest.mark.parametrize("wall", [np.inf, -np.inf, np.nan, 1e300, -1e300])
@pytest.mark.parametrize("box_length", [1, 1e6])
@WITH_STEPS
def test_wall_values_have_no_effect(wall, box_length):
    plain = np.array([WELL, barrier(2000)]) / box_length**2
    walled = plain.copy()
    walled[:, [0, -1]] = wall
    found, expected = (mk.solve(v, 2, box_length=box_length) for v in (walled, plain))
    assert_array_equal(found.density, expected.density)
    assert_array_equal(found.kinetic_energy, expected.kinetic_energy)
    assert np.isfinite(found.potential).all()


def test_radial_hydrogen():
    with np.errstate(divide="ignore"):
        potential = -1 / np.linspace(0, 40, 2001)
    assert_allclose(mk.solve(potential, 1, box_length=40).energy, -0.49987, atol=1e-5)


@pytest.mark.parametrize(
    ("potential", "n_particles", "box_length"),
    [
        (np.linspace(-50, 50, 21) ** 2 / 2, 1, 100),
        (np.linspace(-50, 50, 20) ** 2 / 2, 1, 100),
        (np.zeros(30), 20, 1),
        (mk.gaussian_dips(300, 0.5, 0.005, grid=mk.Grid(41)), 1, 1),
        (-1 / np.hypot(np.linspace(-20, 20, 41), 0.1), 1, 40),
        (WELL * 1e6, 2, 1),
    ],
)
def test_coarse_grids_warn(potential, n_particles, box_length):
    with pytest.warns(mk.CoarseGridWarning, match="too coarse.*more points"):
        mk.solve(potential, n_particles, box_length=box_length)


def solve_and_listen(potential, n_particles, box_length):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        state = mk.solve(potential, n_particles, box_length=box_length)
    return state, [str(each.message) for each in caught if each.category is mk.CoarseGridWarning]


@pytest.mark.parametrize("depth", [1e3, 1e6, 1e9])
def test_a_capped_square_well_warns_with_its_error(depth):
    x = mk.Grid(201, 10, -5).x
    state, (message,) = solve_and_listen(depth * (abs(x) > 1.5 + 1e-9), 3, 10)
    width = 3 + 2 / np.sqrt(2 * depth)  # the orbitals reach that far into the walls
    error = abs(state.energy - 14 * np.pi**2 / (2 * width**2))
    assert 0.5 < table_error(state.potential, state.density, 0.05) / error < 2.5
    assert "end the box there" in message


@pytest.mark.parametrize("offset", [0, 0.01, 0.05])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_the_cost_of_a_kink_is_measured(offset, scale):
    """v = |x| in three boxes. Its lowest level is a zero of the slope of Airy's function."""
    potential = abs(mk.Grid(201, 20, -10).x - offset) / scale**2
    state, messages = solve_and_listen(potential, 1, 20 * scale)
    error = abs(state.energy + ai_zeros(1)[1][0] / 2 ** (1 / 3) / scale**2)
    assert 0.9 < table_error(potential, state.density, 0.1 * scale) / error < 1.2
    assert bool(messages) == (error > min(0.1 / mk.HARTREE_TO_KCAL, 1e-3 * state.kinetic_energy))


@pytest.mark.parametrize("place", [1, 2, 3, 5, 8, 50, 93, 96, 97, 98])
@pytest.mark.parametrize("height", [30, 1e9])
def test_a_batch_warns_of_every_step_that_costs_too_much(place, height):
    potentials = np.zeros((3, 101))
    potentials[1] = height * ((np.arange(101) <= place) == (place < 60))
    states, messages = solve_and_listen(potentials, 2, 1)
    costs = table_error(states.potential, states.density, 0.01)
    assert costs[0] == 0 < costs[1]
    assert len(messages) == (costs[1] > 0.1 / mk.HARTREE_TO_KCAL)
    assert messages or height == 30


@pytest.mark.parametrize(
    ("shape", "grid"),
    [
        (lambda x: -1 / np.hypot(x, 1), mk.Grid(151, 30, -15)),
        (lambda x: 10 * (1 - np.exp(-x)) ** 2, mk.Grid(321, 16, -4)),
        (lambda x: 200 * (x**-12 - x**-6), mk.Grid(501, 5, 0.01)),
        (lambda x: 5 * np.tanh((x**2 - 4) / 0.8), mk.Grid(201, 10, -5)),
        (lambda x: 100 * x, mk.Grid(51)),
        (abs, mk.Grid(2001, 20, -10)),
    ],
)
def test_smooth_potentials_and_resolved_kinks_do_not_warn(shape, grid):
    state = mk.solve(shape(grid.x), 2, box_length=grid.box_length)
    finer = replace(grid, n_points=4 * grid.n_points - 3)
    exact = mk.solve(shape(finer.x), 2, box_length=grid.box_length)
    assert abs(state.energy - exact.energy) * mk.HARTREE_TO_KCAL < 0.1


def test_a_table_that_was_corrected_for_its_kinks_does_not_warn():
    system = mk.molecule([4, 3], [0, 4.03])
    assert mk.solve(system.potential, 4, box_length=system.grid.box_length).energy < 0


@pytest.mark.parametrize("center", [0.5, 0.503, 0.505])
@pytest.mark.parametrize("width", [0.003, 0.005])
def test_a_dip_that_is_narrower_than_the_spacing_warns(center, width):
    with pytest.warns(mk.CoarseGridWarning):
        mk.solve(mk.gaussian_dips(20, center, width, grid=mk.Grid(101)), 4)


@pytest.mark.parametrize("n_points", range(3, 12))
def test_the_cost_of_a_table_on_very_few_points(n_points):
    assert table_error(np.ones((2, n_points)), np.ones((2, n_points)), 0.1).tolist() == [0, 0]


def test_the_coarse_row_is_named():
    with pytest.warns(mk.CoarseGridWarning, match="1 of 3 rows .first: row 2") as caught:
        mk.solve([WELL, WELL, WELL * 1e8], 1)
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize("family", [mk.GaussianDips(), mk.GaussianDips.expanded()])
@pytest.mark.parametrize("n_points", [100, 500])
def test_the_papers_families_never_warn(family, n_points):
    potentials = family.sample(2000, seed=5, grid=mk.Grid(n_points))
    corners = [[family.depth[1]] * 3, 0.5, family.width[0]]
    potentials[0] = mk.gaussian_dips(*corners, grid=mk.Grid(n_points))
    for n_particles in (1, 4):  # a warning is an error here
        assert len(mk.solve(potentials, n_particles)) == 2000


def test_an_oscillator_without_a_warning_is_right():
    n_silent = 0
    for n_points in range(11, 200, 3):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            state = mk.solve(np.linspace(-10, 10, n_points) ** 2 / 2, 2, box_length=20)
        n_silent += not caught
        assert caught or abs(state.energy - 2) < 0.005
    assert n_silent > 40


def test_a_long_chain_has_the_levels_of_its_band():
    """300 wells of a cosine: the lowest band has a level for each, but for one at the walls."""
    n_wells, grid = 300, mk.Grid(6001, box_length=300 * np.pi)
    state = mk.solve(-np.cos(2 * grid.x), n_wells, box_length=grid.box_length)
    # y″ + (a − 2q cos 2x) y = 0 with a = 2ε and q = −1.
    bottom, top = mathieu_a(0, 1) / 2, mathieu_b(1, 1) / 2
    assert_allclose(state.eigenvalues[[0, -2]], [bottom, top], atol=2e-4)
    assert np.diff(state.eigenvalues).min() > 0
    assert_allclose(grid.integrate(state.density), n_wells)
    assert_allclose(state.density, state.density[::-1], atol=1e-7)


def test_too_much_work_is_refused_at_once():
    with pytest.raises(ValueError, match=r"n_particles × n_points.*limit"):
        mk.solve(np.zeros(10**6), 10**5)


def test_a_batch_leaves_the_process_free_to_fork():
    program = """
import multiprocessing, numba, pytest, mlkedft as mk
mk.solve(mk.GaussianDips().sample(1100, seed=0), 1)
multiprocessing.set_start_method("spawn")
pytest.raises(ValueError, numba.threading_layer)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_batch_indexing():
    states = mk.solve(mk.GaussianDips().sample(5, seed=0), 2, orbitals=True)
    assert (len(states), len(states[1:3]), len(states[[0, 4]]), len(list(states))) == (5, 2, 2, 5)
    assert states[-1].orbitals.shape == (2, 500)
    assert isinstance(states[0].kinetic_energy, float)
    assert len(states[states.energy > np.median(states.energy)]) == 2
    with pytest.raises(TypeError, match="one potential"):
        len(states[0])


def test_batches_are_joined():
    states = mk.solve(mk.GaussianDips().sample(6, seed=0), 2, box_length=3, orbitals=True)
    joined = mk.GroundStates.concatenate(iter([states[:2], states[2], states[3:3], states[3:]]))
    for name, value in vars(states).items():
        assert_array_equal(getattr(joined, name), value)
    without = mk.solve(WELL, 2, box_length=3)
    assert mk.GroundStates.concatenate([states, without]).orbitals is None
    assert len(mk.GroundStates.concatenate([without])) == 1


def test_inverted_batches_are_joined():
    states = mk.solve(mk.GaussianDips().sample(3, seed=0, grid=mk.Grid(101)), 2)
    inverted = mk.invert(states.density)
    for kind in mk.GroundStates, mk.InvertedStates:
        joined = kind.concatenate([inverted[0], inverted[1:]])
        for name, value in vars(inverted).items():
            assert_array_equal(getattr(joined, name), value)
    assert type(mk.GroundStates.concatenate([inverted, states])) is mk.GroundStates
    with pytest.raises(ValueError, match=r"batches\[1\] must be InvertedStates"):
        mk.InvertedStates.concatenate([inverted, states])


def test_batches_that_cannot_be_joined():
    first = mk.solve([WELL, WELL], 2)
    for batches, words in [
        ([first, mk.solve(WELL, 3)], r"batches\[1\] has n_particles=3.* has 2"),
        ([first, mk.solve(WELL[::2], 2)], "n_points=250.*n_points=500"),
        ([first, mk.solve(WELL, 2, box_length=2)], "box_length=2.*one grid"),
        ([first, WELL], "must be GroundStates"),
        ([], "empty"),
        (first, "must be a list"),
    ]:
        with pytest.raises(ValueError, match=words):
            mk.GroundStates.concatenate(batches)
