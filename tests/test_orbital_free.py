"""`solve_orbital_free`, against Kohn–Sham and against finite differences."""

import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk

KCAL = mk.HARTREE_TO_KCAL
LIH = mk.molecule(["Li", "H"], [0.0, 3.0])
TRAP = mk.Grid(201, 16.0, -8.0)


def chain(n_atoms):
    return mk.molecule([1] * n_atoms, np.cumsum(np.resize([2.2, 1.8], n_atoms)))


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.SearchWarning)
        return mk.solve_orbital_free(*arguments, **options)


def orbital_solvers_called(function, *arguments):
    """The functions of our solvers and of the libraries' eigensolvers that a call runs."""
    called, before = set(), sys.getprofile()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code))
    try:
        function(*arguments)
    finally:
        sys.setprofile(before)
    ours = {"numerov", "safe_path", "ground_states", "ascent", "iteration"}
    return [c.co_name for c in called if Path(c.co_filename).stem in ours or c.co_name[:3] == "eig"]


def assert_same_state(found, expected):
    assert found.converged
    assert found.reliable is True
    assert abs(found.energy - expected.energy) * KCAL < 1e-3
    for part in ("kinetic_energy", "hartree_energy", "exchange_correlation_energy"):
        assert_allclose(getattr(found, part), getattr(expected, part), atol=2e-4)
    assert_allclose(found.spin_densities, expected.spin_densities, atol=2e-4)
    assert_allclose(found.highest_level, expected.highest_level, atol=2e-4)
    assert_allclose(found.forces, expected.forces, atol=1e-4)
    assert_allclose(found.history[-1], found.energy, atol=1e-9)
    assert len(found.history) == found.n_iterations + 1


@pytest.mark.parametrize(
    "system",
    [
        mk.molecule(["H"], [0.3]),
        mk.molecule(["Be"], [0.0], n_electrons=2),
        mk.molecule(["H", "H"], [0.0, 9.0]),
        mk.molecule(["H", "H"], [0.0, 1.6], interaction="soft-coulomb"),
        mk.molecule(["H", "He"], [0.0, 8.0], n_electrons=2),
        mk.ElectronSystem(TRAP.x**2 / 2 + 50, 2, grid=TRAP),
    ],
    ids=repr,
)
def test_weizsacker_is_exact_for_one_electron_of_each_spin(system):
    assert_same_state(mk.solve_orbital_free(system, mk.VonWeizsacker()), mk.solve_kohn_sham(system))


@pytest.mark.parametrize(
    "system",
    [
        LIH,
        mk.molecule(["Li", "H"], [0.0, 9.0]),
        mk.molecule(["Li"], [0.0]),
        mk.molecule(["H", "H"], [0.0, 3.0], n_unpaired=2),
        mk.molecule(["H", "H", "H"], [0.0, 2.0, 4.5], interaction="soft-coulomb"),
        mk.ElectronSystem(TRAP.x**2 / 8, 5, grid=TRAP),
    ],
    ids=repr,
)
def test_the_exact_functional_gives_kohn_sham(system):
    found = mk.solve_orbital_free(system, mk.ExactFunctional())
    assert_same_state(found, mk.solve_kohn_sham(system))


def test_broken_spin_symmetry():
    system, functional = mk.molecule(["H", "H"], [0.0, 6.0]), mk.VonWeizsacker()
    expected = mk.solve_kohn_sham(system, break_symmetry=True)
    assert expected.energy < mk.solve_orbital_free(system, functional).energy - 0.01
    assert_same_state(mk.solve_orbital_free(system, functional, break_symmetry=True), expected)
    sides = np.array([system.grid.x < 3, system.grid.x > 3]) * 1.0
    start = sides / system.grid.integrate(sides)[:, None]
    assert_same_state(mk.solve_orbital_free(system, functional, initial_density=start), expected)


def test_a_search_resumes_from_its_own_result():
    first = quietly(LIH)
    for start in (first.density, first.spin_densities):
        again = quietly(LIH, initial_density=start)
        assert again.n_iterations <= 3
        assert_allclose(again.energy, first.energy, atol=1e-8)


@pytest.mark.parametrize(
    "system", [LIH, mk.molecule(["Li"], [0.0]), chain(6), chain(3)], ids=lambda s: s.formula
)
def test_the_default_is_the_link_model_and_needs_no_orbital(system):
    found, expected = quietly(system), mk.solve_kohn_sham(system)
    assert orbital_solvers_called(mk.solve_kohn_sham, system)
    assert not orbital_solvers_called(quietly, system)
    assert found.converged
    assert found.energy == quietly(system, mk.pretrained_functional("links")).energy
    assert abs(found.energy - expected.energy) * KCAL < 1
    assert_allclose(found.highest_level, expected.highest_level, atol=0.06)


@pytest.mark.slow
def test_the_first_molecule_does_not_wait_for_scikit_learn():
    script = "mk.solve_orbital_free(mk.molecule([4], [0])); assert 'sklearn' not in sys.modules"
    subprocess.run([sys.executable, "-c", f"import sys, mlkedft as mk; {script}"], check=True)


def test_unbound_electrons_are_warned_of_with_a_learned_functional():
    with pytest.warns(mk.SearchWarning) as caught:
        mk.solve_orbital_free(mk.molecule(["H"], [0.0], n_electrons=4), max_iterations=300)
    assert any("not all bound" in str(item.message) for item in caught)


@pytest.mark.parametrize("n_electrons", [5, 4])
@pytest.mark.parametrize("functional", [None, mk.LocalDensity() + 0.3 * mk.VonWeizsacker()])
def test_forces_are_the_slope_of_the_energy(functional, n_electrons):
    positions, grid = np.array([-3.0, 0.03, 3.6]), mk.Grid(401, 40.0, -20.0)
    move = 2e-3 * np.array([1.0, -0.5, 0.3])
    systems = [
        mk.molecule([1, 3, 1], positions + sign * move, n_electrons=n_electrons, grid=grid)
        for sign in (-1, 0, 1)
    ]
    behind, here, ahead = quietly(systems, functional)
    assert_allclose(here.forces @ move, (behind.energy - ahead.energy) / 2, rtol=0, atol=1e-7)
    assert abs(here.forces @ move) > 1e-5


def test_a_class_of_ones_own_gets_true_densities():
    class Local:
        def predict(self, density, box_length=1.0):
            return np.pi**2 / 6 * mk.Grid(len(density), box_length).integrate(density**3)

        def derivative(self, density, box_length=1.0):
            return np.pi**2 / 2 * density**2

    own, ours = (mk.solve_orbital_free(LIH, each) for each in (Local(), mk.LocalDensity()))
    assert own.converged
    assert not own.reliable
    assert_allclose(own.energy, ours.energy, atol=1e-8)
    assert_allclose(own.highest_level, ours.highest_level, atol=1e-4)


def test_steps_hardly_grow_with_the_length_of_a_chain():
    short, long = quietly([chain(40), chain(1000)])
    assert long.converged
    assert long.n_iterations <= short.n_iterations + 6
    bulk = (mk.solve_kohn_sham(chain(60)).energy - mk.solve_kohn_sham(short.system).energy) / 20
    assert abs((long.energy - short.energy) / 960 - bulk) * KCAL < 0.3


SHARED = mk.Grid(241, 36.0, -18.0)


def pair(charges, distance):
    return mk.molecule(charges, [-distance / 2, distance / 2], grid=SHARED)


@cache
def iterations(charges, shortest, longest):
    """Densities and their T, from the Kohn–Sham iterations of 14 bond lengths."""
    systems = [pair(charges, distance) for distance in np.linspace(shortest, longest, 14)]
    results = mk.solve_kohn_sham(systems, keep_iterations=True)
    states = [batch for result in results for batch in result.iterations]
    return (
        np.concatenate([batch.density for batch in states]),
        np.concatenate([batch.kinetic_energy for batch in states]),
    )


@pytest.mark.parametrize(
    ("charges", "ends", "is_split"),
    [((3, 1), (2, 6), False), ((3, 3), (3.5, 7), True), ((2, 1), (2, 5), True)],
)
def test_a_kernel_model_with_a_projection(charges, ends, is_split):
    density, kinetic = iterations(charges, *ends)
    model = mk.KernelFunctionalCV(n_repeats=1)
    model = mk.PauliFunctional(model) if is_split else model
    model.fit(density, kinetic, box_length=SHARED.box_length)
    projection = mk.LocalPCA(density, box_length=SHARED.box_length)
    systems = [pair(charges, distance) for distance in np.linspace(*ends, 6)[1:-1]]
    results = quietly(systems, model, projection=projection)
    for found, expected in zip(results, mk.solve_kohn_sham(systems), strict=True):
        assert found.converged
        assert abs(found.energy - expected.energy) * KCAL < 1
        assert_allclose(found.history[-1], found.energy, atol=1e-6)


def test_a_kernel_model_out_of_its_place():
    density, kinetic = iterations((3, 1), 2, 6)
    model = mk.KernelFunctionalCV(n_repeats=1).fit(density, kinetic, box_length=SHARED.box_length)
    projection = mk.LocalPCA(density, box_length=SHARED.box_length)
    with pytest.warns(mk.SearchWarning, match="not reliable"):
        assert not mk.solve_orbital_free(pair((2, 2), 3), model, projection=projection).reliable
    with pytest.warns(mk.SearchWarning, match="projection="):
        assert not mk.solve_orbital_free(pair((3, 1), 3), model, max_iterations=5).reliable
    with pytest.raises(ValueError, match="same grid="):
        mk.solve_orbital_free(LIH, model, projection=projection)
    with pytest.raises(ValueError, match=r"n_particles is 3.*integrate to \[2\]"):
        mk.solve_orbital_free(pair((3, 3), 5), model, projection=projection)


def test_a_list_gets_one_warning_for_each_kind_of_trouble():
    helium = mk.molecule(["He"], [0.0])
    with pytest.warns(mk.SearchWarning, match=r"2 of 3 systems \(first: system 1\)") as caught:
        results = mk.solve_orbital_free(iter([helium, LIH, LIH]), mk.VonWeizsacker())
    assert len(caught) == 1
    assert [result.reliable for result in results] == [True, False, False]
    assert mk.solve_orbital_free([]) == []


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(mk.SearchWarning, match="did not converge. Try a larger max_iterations"):
        found = mk.solve_orbital_free(LIH, max_iterations=2)
    assert (found.converged, found.reliable, found.n_iterations) == (False, False, 2)


def assert_same_on_workers():
    systems = [LIH, chain(3), chain(4)]
    for alone, shared in zip(quietly(systems), quietly(systems, n_jobs=2), strict=True):
        assert_array_equal(alone.spin_densities, shared.spin_densities)
        assert alone.reliable == shared.reliable


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_workers_give_the_same_results(backend):
    with joblib.parallel_config(backend=backend):
        assert_same_on_workers()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results(dask_client):
    with joblib.parallel_config(backend="dask"):
        assert_same_on_workers()
    assert sum(dask_client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system": LIH.potential}, "must be an ElectronSystem"),
        ({"functional": mk.VonWeizsacker}, "functional must be"),
        ({"projection": np.ones((40, 511))}, "projection must be"),
        ({"initial_density": np.ones(100)}, "100 points"),
        ({"initial_density": np.ones(LIH.grid.n_points)}, "has 4 electrons"),
        ({"initial_density": np.ones((3, LIH.grid.n_points))}, "two rows"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_iterations": 1.5}, "max_iterations"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        mk.solve_orbital_free(**{"system": LIH, **options})
