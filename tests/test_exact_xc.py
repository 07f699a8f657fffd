"""`exact_xc`, its plot and the labels, against closed forms and the inversion on the grid."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlkedft as mk
from mlkedft.exact.ground_states import solve_quietly
from mlkedft.many_body.labels import xc_labels


def xc_of(charges, positions, **options):
    return mk.exact_xc(mk.solve_exact(mk.molecule(charges, positions, **options)))


@pytest.mark.parametrize("solve", [mk.solve_exact, mk.solve_two_electrons])
def test_a_singlet_has_the_potential_of_its_one_orbital(solve):
    system = mk.molecule([1, 1], [0.0, 6.0], interaction="soft-coulomb")
    found, reference = mk.exact_xc(solve(system)), mk.solve_two_electrons(system)
    root, spacing = np.sqrt(reference.density), system.grid.spacing
    is_dense = reference.density[1:-1] > 1e-3
    potential = reference.highest_level + np.diff(root, 2) / root[1:-1] / (2 * spacing**2)
    assert_allclose(found.kohn_sham_potential[1:-1][is_dense], potential[is_dense], atol=0.02)
    assert_allclose(found.kinetic_energy, np.square(np.diff(root)).sum() / (2 * spacing), atol=5e-4)
    assert_allclose(found.exchange_energy, -found.hartree_energy / 2, atol=2e-5)


def test_helium():
    assert_allclose(xc_of(["He"], [0.0]).energy, -0.7306, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "occupations"),
    [({}, [2, 1]), ({"n_unpaired": 3}, [1, 1, 1]), ({"n_electrons": 2.4}, [2, 0.4])],
)
def test_the_potential_gives_the_density_back_on_the_grid(options, occupations):
    system = mk.molecule([2, 1, 1], [0.0, 2.5, 4.5], **({"n_electrons": 3} | options))
    exact = mk.solve_exact(system)
    found, grid = mk.exact_xc(exact), system.grid
    states = solve_quietly(
        found.kohn_sham_potential, len(occupations), box_length=grid.box_length, orbitals=True
    )
    assert_allclose(found.occupations, occupations, atol=1e-6)
    assert grid.integrate(np.abs(occupations @ states.orbitals**2 - exact.density)) < 1e-3
    assert_allclose(states.eigenvalues[-1], exact.highest_level, atol=1e-5)
    kinetic = occupations @ states.eigenvalues - grid.integrate(exact.density * states.potential)
    assert_allclose(found.kinetic_correlation, exact.kinetic_energy - kinetic, atol=1e-5)
    assert found.correlation_energy < 0 < found.kinetic_correlation


def test_without_an_interaction_there_is_nothing_to_find():
    grid = mk.Grid(241, 12.0, 3.0)
    system = mk.ElectronSystem((grid.x - 8) ** 2, 5, grid=grid, interaction=lambda r: 0 * r)
    # The default's density leaves ripples of 0.05 hartree at the edges of so steep a trap.
    found = mk.exact_xc(mk.solve_exact(system, tolerance=1e-5))
    assert abs(found.energy) < 1e-4
    assert np.abs(found.potential[found.density > 0.05]).max() < 0.02


def test_stretched_lithium_hydride_steps_up_by_the_difference_of_the_ionization_energies():
    atoms = mk.solve_exact([mk.molecule([charge], [0.0]) for charge in (3, 1)])
    found = xc_of([3, 1], [0.0, 14.0])
    on_hydrogen = np.interp(14.0, found.grid.x, found.potential + found.hartree_potential)
    assert_allclose(on_hydrogen, atoms[0].highest_level - atoms[1].highest_level, atol=0.02)


def test_a_density_that_no_potential_gives_is_reported():
    exact = mk.solve_exact(mk.molecule(["Li"], [0.0]))
    rough = exact.spin_densities * (1 + 0.3 * (-1) ** np.arange(exact.grid.n_points))
    with pytest.warns(mk.SearchWarning, match="misplace"):
        assert not mk.exact_xc(replace(exact, spin_densities=rough)).converged


def test_only_exact_results_are_taken():
    approximate = mk.solve_kohn_sham(mk.molecule(["He"], [0.0]))
    with pytest.raises(ValueError, match="KohnShamResult"):
        mk.exact_xc(approximate)
    with pytest.raises(ValueError, match="exact_xc"):
        mk.plots.xc_potential(approximate)


def test_the_plot_shows_the_peak_of_a_stretched_bond():
    ax = mk.plots.xc_potential({"$6$": xc_of([1, 1], [0.0, 6.0])}, with_hartree=True)
    x, potential = ax.lines[0].get_data()
    assert abs(x[np.nanargmax(potential)] - 3) < 0.15
    assert ax.get_legend().get_texts()[0].get_text() == r"\$6\$"
    plt.close(ax.figure)


@pytest.mark.parametrize("positions", [[0.0, 2.0, 4.5, 6.0], [0.0, 5.0, 11.0, 13.0]])
def test_the_quick_labels_agree_with_the_careful_inversion(positions):
    system = mk.molecule([1, 2, 1, 1], positions)
    exact, labels = mk.solve_exact(system), xc_labels(system)
    careful, grid = mk.exact_xc(exact), system.grid
    assert labels.converged
    assert_allclose(labels.energy, exact.energy, atol=1e-4)
    # E_Hxc belongs to the labels' own density, which differs a little.
    change = grid.integrate(labels.potential * (labels.density - exact.density))
    assert_allclose(
        labels.hartree_xc_energy - change, careful.energy + careful.hartree_energy, atol=1e-4
    )
    difference = labels.potential - careful.potential - careful.hartree_potential
    assert np.ptp(difference[exact.density > 0.05]) < 0.03
