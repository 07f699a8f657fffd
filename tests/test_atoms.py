"""Spherical atoms with orbitals and by Thomas–Fermi, against tables, theorems and other solvers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal

from mlkedft import SearchWarning
from mlkedft.atoms.elements import atom_of, read_configuration, reference_table
from mlkedft.atoms.grid import RadialGrid, lowest_levels
from mlkedft.atoms.screening import local_density_approximation
from mlkedft.atoms.solve import solve_atom


def test_every_element_has_the_published_energy():
    found = solve_atom(range(1, 93))
    assert all(atom.reliable for atom in found)
    published = [float(row["energy"]) for row in reference_table()]
    assert_allclose([atom.energy for atom in found], published, rtol=0, atol=1e-6)


@pytest.mark.parametrize("momentum", range(4))
def test_the_levels_of_a_bare_nucleus_are_found_also_from_a_guess_in_the_wrong_order(momentum):
    grid = RadialGrid(30.5)
    potential, principal = grid.bare_potential(momentum), momentum + np.arange(1, 5)
    levels, orbitals = lowest_levels(grid, potential, 4)
    for found in levels, lowest_levels(grid, potential, 4, orbitals[::-1])[0]:
        assert_allclose(found, -(30.5**2) / (2 * principal**2), rtol=1e-10)


def test_the_hartree_potential_of_a_1s_shell_is_the_analytic_one():
    r = (grid := RadialGrid(1)).r
    found = grid.hartree_potential(4 * r**2 * np.exp(-2 * r) * grid.widths)
    assert_allclose(found, -np.expm1(-2 * r) / r - np.exp(-2 * r), rtol=1e-8)


@pytest.mark.parametrize(
    ("element", "method", "options"),
    [
        ("Fe", "kohn-sham", {"charge": 3}),
        ("U", "kohn-sham", {"charge": 80.5}),
        ("Be", "kohn-sham", {"configuration": "1s1 2s2 3p1"}),
        ("Kr", "thomas-fermi", {}),
        ("U", "thomas-fermi", {"charge": 2, "weizsacker_share": 0.01}),
        ("H", "thomas-fermi", {"weizsacker_share": 1}),
    ],
)
def test_the_virial_theorem_holds(element, method, options):
    atom = solve_atom(element, method, **options)
    each, potential = local_density_approximation(atom.density)
    stretched = 3 * atom.weights @ (atom.radial_density * (potential - each))
    rest = atom.external_energy + atom.hartree_energy + stretched
    assert_allclose(2 * atom.kinetic_energy, -rest, rtol=1e-5)
    assert_allclose(atom.weights @ atom.radial_density, atom.nuclear_charge - atom.charge)


def test_a_level_is_the_slope_of_the_energy():
    fewer, middle, more = (solve_atom("Cl", charge=charge) for charge in (0.501, 0.5, 0.499))
    assert_allclose((more.energy - fewer.energy) / 0.002, middle.levels["3p"], atol=1e-6)


def test_the_thomas_fermi_density_solves_its_equation_on_an_even_grid():
    atom, share = solve_atom("Be", "thomas-fermi", weizsacker_share=0.5), 0.5
    r, step = np.linspace(0, 20, 20_001, retstep=True)
    r = r[1:]
    radial = np.exp(CubicSpline(np.log(atom.r), np.log(atom.radial_density))(np.log(r)))
    radial *= 4 / (radial.sum() * step)
    density = radial / (4 * np.pi * r**2)
    hartree = step * (radial.cumsum() / r + (radial / r).sum() - (radial / r).cumsum())
    potential = (3 * np.pi**2 * density) ** (2 / 3) / 2 + local_density_approximation(density)[1]
    diagonal, beside = share / step**2 + potential + hartree - 4 / r, -share / (2 * step**2)
    _, lowest = eigh_tridiagonal(diagonal, np.full(len(r) - 1, beside), False, "i", (0, 0))
    assert np.abs(4 * lowest[:, 0] ** 2 - radial * step).sum() < 0.005


@pytest.mark.parametrize(("method", "n_shells"), [("kohn-sham", 3), ("thomas-fermi", 1)])
def test_only_orbitals_or_channels_give_argon_its_shells(method, n_shells):
    curve = solve_atom("Ar", method).radial_density
    is_peak = (curve[1:-1] > np.maximum(curve[:-2], curve[2:])) & (curve[1:-1] > 1e-6)
    assert is_peak.sum() == n_shells


@pytest.mark.parametrize(
    ("element", "charge", "expected"),
    [
        ("Fe", 2, "[Ar] 3d6"),
        ("Gd", 4, "[Xe] 4f6"),
        ("Pb", 2.5, "[Xe]4f14 5d10 6s1.5"),
        ("O", -2, "[Ne]"),
        ("Ne", -1, "[Na]"),
    ],
)
def test_electrons_come_and_go_on_the_outside(element, charge, expected):
    assert atom_of(element, charge).shells == read_configuration(expected)


@given(st.integers(1, 92), st.floats(0, 1))
def test_any_ion_reads_its_own_configuration_back(number, share):
    atom = atom_of(number, share * number)
    assert_allclose(atom.n_electrons, (1 - share) * number, atol=1e-9)
    again = read_configuration(atom.configuration)
    assert again == pytest.approx(atom.shells)


def test_a_bare_nucleus_has_no_energy():
    proton = solve_atom("H", "orbital-free", charge=1)
    assert (proton.energy, proton.reliable, proton.levels, proton.name) == (0, True, {}, "H+1")


@pytest.mark.parametrize(
    ("element", "method", "charge"),
    [("H", "kohn-sham", -1), ("Cl", "kohn-sham", -1), ("O", "thomas-fermi", -2)],
)
def test_an_anion_that_does_not_bind_is_flagged(element, method, charge):
    with pytest.warns(SearchWarning) as caught:
        assert not solve_atom(element, method, charge=charge).reliable
    assert "bound" in str(caught[0].message)


@pytest.mark.parametrize("method", ["kohn-sham", "orbital-free", "thomas-fermi"])
def test_stopping_early_is_not_silent(method):
    with pytest.warns(SearchWarning, match=r"Ne \(and 1 more\): .* did not converge in 2 "):
        found = solve_atom(["Ne", 11], method, max_iterations=2)
    assert not any(atom.converged or atom.reliable for atom in found)


@pytest.mark.parametrize(
    ("element", "options", "message"),
    [
        ("Xx", {}, "no symbol from H to U"),
        ("Na+", {}, "its element and its charge"),
        (93, {}, "no Z from 1 to 92"),
        (0, {}, "element"),
        (2.5, {}, "element"),
        (None, {}, "element"),
        ("He", {"method": "exact"}, "method must be one of"),
        ("He", {"charge": 3}, "between -2 and Z"),
        ("He", {"charge": np.nan}, "charge"),
        ("He", {"configuration": "[U]"}, "between -2 and Z"),
        ("He", {"configuration": "1s3"}, "up to 2 electrons"),
        ("He", {"configuration": "1s1 1s1"}, "named once"),
        ("He", {"configuration": "1p2"}, "no shell"),
        ("He", {"configuration": [2]}, "must be a text"),
        ("He", {"configuration": "1s2", "charge": 1}, "has the charge 0"),
        ("He", {"configuration": "2s2", "method": "orbital-free"}, "hole"),
        ("He", {"functional": "links", "method": "orbital-free"}, "functional must be"),
        ("He", {"weizsacker_share": 0.2}, "goes with"),
        ("He", {"weizsacker_share": 0, "method": "thomas-fermi"}, "between 0.01 and 2"),
        ("He", {"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_input_is_refused_by_name(element, options, message):
    with pytest.raises(ValueError, match=message):
        solve_atom(element, **options)
