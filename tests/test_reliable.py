"""No wrong answer is called reliable: empty basins, loose tolerances, grids, and thin gases."""

import sys
import warnings

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mlkedft as mk
from mlkedft.molecules import calculation

KCAL = 1 / mk.HARTREE_TO_KCAL
GRID = mk.Grid(401, 40.0, -20.0)
LIH = mk.molecule(["Li", "H"], [0.0, 3.0])


def quietly(solve, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return solve(*arguments, **options)


def wells(count, *shapes, field=0.0, grid=GRID):
    """Each of `shapes` is a depth, a place and a squared width."""
    potential = sum(-depth * np.exp(-((grid.x - x) ** 2) / width) for depth, x, width in shapes)
    return mk.ElectronSystem(potential, count, grid=grid, field=field)


UNEQUAL = wells(3, (4, 8, 4), (2, -8, 4))
PAIR = wells(2, (3.5, 7, 9), (2.5, -7, 9))
TILTED = wells(3, (2.7, -3.4, 4), (2.1, 0.5, 4), field=0.076, grid=mk.Grid(391, 39.0, -19.5))


@pytest.mark.parametrize(
    ("system", "functional", "error"),
    [(UNEQUAL, None, 2), (PAIR, mk.VonWeizsacker(), 0.001), (TILTED, None, 2)],
)
@pytest.mark.parametrize("is_started_in_one_well", [False, True])
def test_no_basin_stays_empty(system, functional, error, is_started_in_one_well):
    start = np.exp(-((system.grid.x - system.grid.x[system.potential.argmin()]) ** 2))
    start *= system.n_electrons / system.grid.integrate(start)
    options = {"initial_density": start if is_started_in_one_well else None}
    found = quietly(mk.solve_orbital_free, system, functional, **options)
    assert abs(found.energy - quietly(mk.solve_kohn_sham, system).energy) < error * KCAL


def test_a_search_that_cannot_leave_a_basin_empty_says_so(monkeypatch):
    start = np.exp(-((GRID.x - 7) ** 2))
    monkeypatch.setattr(
        calculation, "first_guess", lambda *_: np.array([start, start]) / np.pi**0.5
    )
    monkeypatch.setattr(calculation, "ALLOWED_ERROR", np.inf)  # no second try is good enough
    with pytest.warns(mk.SearchWarning, match="one basin has room"):
        found = mk.solve_orbital_free(PAIR, mk.VonWeizsacker())
    assert found.converged
    assert not found.reliable


def test_a_search_in_a_box_is_not_reliable_beside_an_empty_basin(monkeypatch):
    potential, stuck = PAIR.potential, mk.solve(wells(1, (2.5, -7, 9)).potential, 1, box_length=40)
    monkeypatch.setattr(
        "mlkedft.orbital_free.method.amplitude_search",
        lambda *_, **__: (40 * stuck.density[None], np.array([True]), [np.zeros(1)]),
    )
    with pytest.warns(mk.SearchWarning, match="stopped short"):
        assert not mk.minimize_energy(mk.VonWeizsacker(), potential, 1, box_length=40).reliable


@pytest.mark.parametrize(
    "system",
    [
        mk.molecule([3, 1], [0, 20]),
        mk.molecule([5, 2], [0, 15], n_electrons=5),
        mk.molecule([3, 1], [0, 40], n_electrons=2, n_unpaired=2),
        wells(4, (3.6, -8, 6), (3.0, 7, 5)),
        wells(4.5, (3.6, -11, 6), (3.0, 0, 5), (3.3, 11, 4), field=0.01),
    ],
    ids=["LiH", "BHe", "triplet", "two wells", "three wells"],
)
def test_wells_that_share_an_electron(system):
    found, reference = quietly(mk.solve_orbital_free, system), quietly(mk.solve_kohn_sham, system)
    assert found.converged
    assert found.energy == pytest.approx(reference.energy, abs=0.3 * KCAL)
    assert found.highest_level == pytest.approx(reference.highest_level, abs=0.01)
    assert found.grid.integrate(found.density) == pytest.approx(system.n_electrons, abs=1e-9)


SHAPES = st.tuples(st.floats(1.5, 4.5), st.floats(-12, 12), st.floats(2, 9))


@settings(max_examples=25, phases=[Phase.generate])  # shrinking a failure would take minutes
@given(st.integers(2, 6), st.lists(SHAPES, min_size=2, max_size=3), st.floats(-0.08, 0.08))
def test_no_search_in_random_wells_is_reliable_and_wrong(count, shapes, field):
    system = wells(count, *shapes, field=field)
    found, reference = quietly(mk.solve_orbital_free, system), quietly(mk.solve_kohn_sham, system)
    assert found.reliable == (not found.doubts)
    if found.reliable and reference.converged:
        assert abs(found.energy - reference.energy) < 2 * KCAL


@pytest.mark.parametrize("solve", [mk.solve_kohn_sham, mk.solve_orbital_free])
def test_a_loose_tolerance_is_judged_by_the_energy(solve):
    tight = solve(LIH).energy
    results = [quietly(solve, LIH, tolerance=each) for each in (0.1, 0.03, 0.01, 1e-3, 1e-4)]
    assert all(abs(each.energy - tight) < 0.1 * KCAL for each in results if each.reliable)
    assert results[-1].reliable
    with pytest.warns(mk.SearchWarning, match="stopped short"):
        assert not solve(LIH, tolerance=0.1).reliable


def test_a_loose_tolerance_in_a_box():
    potential = mk.gaussian_dips([8], [0.5], 0.08)
    with pytest.warns(mk.SearchWarning, match="stopped short"):
        assert not mk.minimize_energy(mk.VonWeizsacker(), potential, 1, tolerance=0.1).reliable
    assert mk.minimize_energy(mk.VonWeizsacker(), potential, 1, tolerance=1e-4).reliable


@pytest.mark.parametrize("solve", [mk.solve_kohn_sham, mk.solve_orbital_free])
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"n_electrons": 4}, "not all bound"),
        ({"grid": mk.Grid(161, 16.0, -8.0)}, "too narrow"),
        ({"grid": mk.Grid(161, 48.0, -24.0)}, "too coarse"),
    ],
)
def test_a_result_that_drew_a_warning_is_not_reliable(solve, settings, words):
    with pytest.warns(UserWarning, match=words):
        found = solve(mk.molecule(["Li"], [0.0], **settings))
    assert not found.reliable
    assert words in " ".join(found.doubts)


@pytest.mark.parametrize("shift", [0, 0.05])
def test_a_kink_in_a_table_is_too_coarse(shift):
    potential = -4 * 1.071295 * np.exp(-np.abs(GRID.x - shift) / 2.385345)
    with pytest.warns(mk.SearchWarning, match="too coarse"):
        assert not mk.solve_kohn_sham(mk.ElectronSystem(potential, 4, grid=GRID)).reliable


def test_electrons_that_never_meet_need_no_fine_grid():
    coarse, fine = mk.solve_two_electrons(
        mk.ElectronSystem(0.01**2 * grid.x**2 / 2, 2, grid=grid, interaction="soft-coulomb")
        for grid in (mk.Grid(101, 200.0, -100.0), mk.Grid(201, 200.0, -100.0))
    )
    assert coarse.reliable
    assert coarse.energy == pytest.approx(fine.energy, abs=0.001 * KCAL)


@pytest.mark.parametrize(("count", "frequency", "length"), [(3, 0.01, 180), (5, 0.01, 200)])
def test_the_spins_of_a_thin_gas_alternate(count, frequency, length):
    grid = mk.Grid(601, length, -length / 2)
    system = mk.ElectronSystem(frequency**2 * grid.x**2 / 2, count, grid=grid)
    with_orbitals, without = mk.solve_kohn_sham(system), mk.solve_orbital_free(system)
    assert with_orbitals.energy == pytest.approx(without.energy, abs=0.3 * KCAL)
    for found in with_orbitals, without:
        excess = found.spin_densities[0] - found.spin_densities[1]
        signs = np.sign(excess[np.abs(excess) > 0.1 * np.abs(excess).max()])
        assert np.count_nonzero(np.diff(signs)) == count - 1


@pytest.mark.parametrize(
    "system", [mk.molecule([1] * 40, np.resize([3.2, 1.7], 40).cumsum()), LIH], ids=["H40", "LiH"]
)
def test_the_highest_level_without_orbitals(system):
    expected = mk.solve_kohn_sham(system).highest_level
    assert quietly(mk.solve_orbital_free, system).highest_level == pytest.approx(expected, abs=0.01)


def test_a_scan_finds_a_bond_between_far_ends_and_takes_a_start():
    curve = mk.binding_curve(["H", "H"], [0.5, 10])
    assert curve.bond_length == pytest.approx(1.61, abs=0.005)
    start = mk.solve_kohn_sham(mk.molecule(["H", "H"], [-0.8, 0.8], grid=GRID)).density
    warm = mk.binding_curve(["H", "H"], [1.3, 2.0], grid=GRID, initial_density=start)
    assert warm.depth == pytest.approx(curve.depth, abs=0.01 * KCAL)


def test_a_scan_past_the_limit_builds_nothing(monkeypatch):
    monkeypatch.delattr("mlkedft.molecules.binding.molecule")
    with pytest.raises(ValueError, match="grid points in the scan"):
        mk.binding_curve(["H", "H"], np.linspace(1, 1e5, 10_000))


def test_two_electrons_on_four_points():
    system = mk.ElectronSystem(np.zeros(4), 2, grid=mk.Grid(4), interaction=lambda distance: 0)
    found = quietly(mk.solve_two_electrons, system)
    assert found.energy == pytest.approx(2 * system.lowest_level())


def test_a_long_loop_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("mlkedft.utils.progress.LINE_INTERVAL", 0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    mk.solve_kohn_sham(LIH)
    assert "Kohn–Sham iterations: step 2, residual" in capsys.readouterr().err
