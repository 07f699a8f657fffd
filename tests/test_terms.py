"""The terms of the energy: exchange and correlation, the interaction, a field, a fraction."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d

import mlkedft as mk
from mlkedft.xc.adapters import NAMED
from mlkedft.xc.screening import Screening

KCAL = 1 / mk.HARTREE_TO_KCAL
SOLVERS = [mk.solve_kohn_sham, mk.solve_orbital_free]
GRID = mk.Grid(161, 24.0, -12.0)
LIH = mk.molecule(["Li", "H"], [0.0, 3.0])


def gaussian(distance):
    return np.exp(-(distance**2) / 8)


def half_hartree(system, with_potential=True):
    def potential(spin_densities, grid):
        return -system.hartree_potential(spin_densities.sum(axis=0)) / 2

    def energy(spin_densities, grid):
        return grid.integrate(spin_densities * potential(spin_densities, grid)).sum() / 2

    return mk.as_xc(energy, potential if with_potential else None)


def smeared_lda(width=0.5):
    """The LDA of a blurred density, which is non-local at every point."""

    def blurred(values, grid):
        return gaussian_filter1d(values, width / grid.spacing, mode="constant")

    def both(spin_densities, grid):
        return mk.as_xc("lda").energy_and_potentials(blurred(spin_densities, grid), grid)

    return mk.as_xc(
        lambda n, grid: both(n, grid)[0], lambda n, grid: blurred(both(n, grid)[1], grid)
    )


# Exchange and correlation


@pytest.mark.parametrize(
    ("interaction", "xc"),
    [
        *(("exponential", name) for name in NAMED),
        ("soft-coulomb", "lda"),
        (mk.SoftCoulomb(0.7), "exchange"),
        (gaussian, "none"),
        ("exponential", smeared_lda() - 0.3 * mk.as_xc("exchange")),
        ("exponential", lambda n, grid: -grid.integrate(n[0] ** 1.5) * grid.integrate(n[1] ** 2)),
    ],
)
def test_every_terms_potential_and_kernel_are_derivatives_of_its_energy(interaction, xc):
    system = mk.ElectronSystem(0 * GRID.x, 3, grid=GRID, interaction=interaction)
    spins = np.array([np.exp(-(GRID.x**2) / 3), np.exp(-((GRID.x - 1) ** 2))])
    spins *= np.array([[2], [1]]) / GRID.integrate(spins)[:, None]
    shape = np.sin(GRID.x) - (spins @ np.sin(GRID.x) / spins.sum(axis=1))[:, None]
    change, terms = 1e-4 * spins * shape, Screening(system, mk.as_xc(xc))
    above, below = terms(spins + change), terms(spins - change)
    expected = GRID.integrate(terms(spins).potentials * change).sum()
    assert (sum(above[:2]) - sum(below[:2])) / 2 == pytest.approx(expected, rel=1e-5)
    moved = (above.potentials - below.potentials) / 2
    assert_allclose(
        spins * terms.kernel(spins)(change), spins * moved, atol=1e-2 * abs(moved).max()
    )


@pytest.mark.parametrize("solve", SOLVERS)
def test_minus_half_the_hartree_energy_is_hartree_fock_for_helium(solve):
    helium = mk.molecule(["He"], [0.0])
    found = solve(helium, xc=half_hartree(helium))
    assert found.reliable
    assert found.energy == pytest.approx(-2.22295, abs=1e-5)
    assert_allclose(found.xc_potentials[0, 1:-1], -found.hartree_potential[1:-1] / 2, atol=1e-12)


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_potential_comes_from_differences_or_from_torch(solve):
    helium = mk.molecule(["He"], [0.0], grid=GRID)
    expected = solve(helium, xc=half_hartree(helium)).energy
    assert solve(helium, xc=half_hartree(helium, False)).energy == pytest.approx(expected, abs=1e-8)
    torch = pytest.importorskip("torch")
    matrix = torch.tensor(helium.pair_interaction.sampled(GRID.x[:, None] - GRID.x, GRID.spacing))

    def energy(spin_densities, grid):
        density = torch.sum(spin_densities, dim=0) * grid.spacing
        return -density @ matrix @ density / 4

    assert solve(helium, xc=mk.as_xc(energy)).energy == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("charges", "bond"), [([3, 1], 3.0), ([3, 1], 12.0), ([1, 1], 10.0), ([3, 2], 8.0)]
)
def test_a_non_local_functional_converges_for_stretched_bonds(charges, bond):
    system, xc = mk.molecule(charges, [0.0, bond]), smeared_lda()
    found = mk.solve_kohn_sham(system, xc=xc)
    assert found.reliable
    own = system.potential + found.hartree_potential + found.xc_potentials
    assert np.vdot(found.spin_densities, (found.potentials - own) ** 2) < 1e-10
    with warnings.catch_warnings(action="ignore"):  # the link model may doubt a long bond
        free = mk.solve_orbital_free(system, xc=xc)
    assert free.converged
    assert free.energy == pytest.approx(found.energy, abs=2 * KCAL)


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_potential_that_is_not_the_derivative_draws_a_warning(solve):
    wrong = mk.as_xc(lambda n, grid: -grid.integrate(n**2).sum() / 2, lambda n, grid: -0.8 * n)
    with pytest.warns(mk.SearchWarning) as caught:
        assert not solve(LIH, xc=wrong).reliable
    assert "not the derivative" in str(caught[0].message)


def test_functionals_add_and_scale_and_reach_binding_curves():
    lda, exchange = mk.as_xc("lda"), mk.as_xc("exchange")
    same = sum([2 * lda / 2, exchange, -exchange])
    assert mk.solve_kohn_sham(LIH, xc=same).energy == pytest.approx(mk.solve_kohn_sham(LIH).energy)
    trap = mk.ElectronSystem(GRID.x**2 / 2, 2, grid=GRID)
    assert mk.solve_kohn_sham(trap, xc="none").exchange_correlation_energy == 0
    curve = mk.binding_curve(["H", "H"], [1.3, 2.0], xc="exchange")
    atom = mk.solve_kohn_sham(mk.molecule(["H"], [0.0]), xc="exchange")
    assert curve.separated_energy == 2 * atom.energy
    assert curve.results[0].xc == "exchange"


@pytest.mark.parametrize(
    ("xc", "words"),
    [
        ("pbe", "'lda', 'exchange', 'none'"),
        (None, "xc must be"),
        (mk.VonWeizsacker(), "xc must be"),
        (mk.XCFunctional(), "must define"),
        (lambda n, grid: n, "one real number"),
        (lambda n, grid: np.nan, "returned nan"),
        (mk.as_xc(lambda n, grid: 0.0, lambda n, grid: n[:, 1:]), "with the shape"),
        (mk.as_xc(lambda n, grid: 0.0, lambda n, grid: n * np.nan), "not finite"),
    ],
)
@pytest.mark.parametrize("solve", SOLVERS)
def test_a_nonsense_functional_is_refused(solve, xc, words):
    with pytest.raises(ValueError, match=words):
        solve(LIH, xc=xc)


# Interactions


@pytest.mark.parametrize("stiffness", [0.3, -0.2])
def test_harmonically_coupled_particles(stiffness):
    """The center of mass keeps the trap's frequency, and a mean field stiffens the trap."""
    system = mk.ElectronSystem(
        GRID.x**2 / 2, 2, grid=GRID, interaction=lambda distance: stiffness * distance**2 / 2
    )
    exact = (1 + math.sqrt(1 + 2 * stiffness)) / 2
    assert mk.solve_two_electrons(system).energy == pytest.approx(exact, abs=2e-5)
    for solve in SOLVERS:
        hartree = solve(system, xc="none").energy
        assert hartree == pytest.approx(math.sqrt(1 + 2 * stiffness), abs=2e-5)


def test_a_function_gives_what_its_name_gives():
    def scalar(distance):
        return 1.071295 * math.exp(-distance / 2.385345)

    for name, function in [
        ("exponential", scalar),
        ("soft-coulomb", lambda x: (1 + x * x) ** -0.5),
    ]:
        named, own = (
            mk.solve_kohn_sham(mk.molecule([2, 1], [0, 2.53], interaction=each), xc="exchange")
            for each in (name, function)
        )
        assert own.energy == pytest.approx(named.energy, abs=2e-5)
        assert_allclose(own.forces, named.forces, atol=2e-5)


def test_a_sharp_interaction_gets_a_finer_grid():
    sharp = mk.SoftCoulomb(0.1)
    atom = mk.molecule([1], [0.0], interaction=sharp)
    finer = mk.molecule([1], [0.003], interaction=sharp, grid=mk.Grid(4001, 20.0, -10.0))
    assert atom.lowest_level() == pytest.approx(finer.lowest_level(), abs=0.1 * KCAL)


@pytest.mark.parametrize(
    ("interaction", "words"),
    [
        (lambda x: 1 / x, "not finite at the distance 0"),
        (lambda x: 1j * x, "real number"),
        (lambda: 1.0, "fails on a distance"),
        (3.0, "function of the distance"),
        (gaussian, "xc='lda' does not exist for this interaction, the function gaussian"),
        (mk.SoftCoulomb(2), r"does not exist for this interaction, SoftCoulomb\(2\)"),
    ],
)
def test_a_nonsense_interaction_is_refused(interaction, words):
    with pytest.raises(ValueError, match=words):
        mk.solve_kohn_sham(mk.molecule([2], [0.0], interaction=interaction))


def test_a_users_function_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match="your own function, gaussian"):
        mk.save(mk.molecule([1], [0.0], interaction=gaussian), tmp_path / "atom.npz")
    assert not list(tmp_path.iterdir())


def test_two_nuclei_at_one_place_feel_the_same_force():
    joined, whole = (
        mk.solve_kohn_sham(mk.molecule(*nuclei, grid=LIH.grid))
        for nuclei in (([1, 1, 2], [0, 0, 3]), ([2, 2], [0, 3]))
    )
    assert_allclose(joined.forces, whole.forces[[0, 0, 1]] * [0.5, 0.5, 1], atol=1e-9)
    assert joined.energy - whole.energy == pytest.approx(1.071295)


# Fractions


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("count", [0.3, 1.4, 2.4, 3.5])
@pytest.mark.parametrize("has_nuclei", [True, False])
def test_janaks_theorem(solve, count, has_nuclei):
    def system(count):
        if has_nuclei:
            return mk.molecule([3, 1], [0.0, 2.5], n_electrons=count)
        return mk.ElectronSystem(GRID.x**2 / 8, count, grid=GRID)

    below, found, above = solve([system(count + step) for step in (-1e-3, 0, 1e-3)])
    assert found.grid.integrate(found.density) == pytest.approx(count)
    assert (above.energy - below.energy) / 2e-3 == pytest.approx(found.highest_level, abs=1e-5)
    assert found.energy == pytest.approx(mk.solve_kohn_sham(system(count)).energy, abs=0.3 * KCAL)


def test_a_fraction_crosses_a_stretched_bond():
    found = mk.solve_kohn_sham(mk.molecule([3, 1], [0.0, 10.0], n_electrons=3.6))
    assert found.reliable
    assert_allclose(np.concatenate(found.occupations), [1, 1, 1, 0.6])
    assert found.gap == 0


def test_the_lda_curves_below_the_straight_line_in_the_plot():
    counts = [2, 1, 1.5, 1 + 1e-7]
    results = mk.solve_kohn_sham([mk.molecule([2], [0.0], n_electrons=n) for n in counts])
    curve, straight = mk.plots.energy_against_electrons({"LDA": results}).lines
    assert_array_equal(curve.get_xdata(), sorted(counts))
    assert curve.get_ydata()[1] == pytest.approx(curve.get_ydata()[0], abs=1e-6)
    assert curve.get_ydata()[2] < straight.get_ydata().mean() - 0.03


def test_the_spins_of_a_fraction():
    def spins(count, **settings):
        return mk.molecule([3], [0.0], n_electrons=count, **settings).spin_counts

    assert_allclose([spins(2.4), spins(1.4)], [(1.4, 1), (1, 0.4)])
    assert_allclose(spins(2.4, n_unpaired=2.4), (2.4, 0))
    with pytest.raises(ValueError, match="one spin has a whole number"):
        spins(2.4, n_unpaired=0)
    with pytest.raises(ValueError, match="two electrons"):
        mk.solve_two_electrons(mk.molecule([3], [0.0], n_electrons=2.4))


# A field


@pytest.mark.parametrize(
    ("solve", "charges", "force"),
    [
        (SOLVERS[0], [3, 1], 1e-5),
        (SOLVERS[1], [1, 1], 1e-5),
        (mk.solve_two_electrons, [1, 1], 1e-5),
    ],
)
def test_a_neutral_molecule_feels_no_net_force_and_the_dipole_is_the_slope(solve, charges, force):
    grid = mk.Grid(301, 36.0, 82.0)
    below, found, above = solve(
        [
            mk.molecule(charges, [99, 101.5], grid=grid, field=0.005 + step)
            for step in (-1e-4, 0, 1e-4)
        ]
    )
    assert abs(found.forces.sum()) < force
    assert (below.energy - above.energy) / 2e-4 == pytest.approx(found.dipole, abs=1e-4)
    assert abs(found.dipole) > 0.01


def test_a_field_pulls_an_ion_and_shifts_a_trap():
    ion = mk.solve_kohn_sham(mk.molecule([3], [40.0], n_electrons=2, field=0.01))
    assert ion.forces[0] == pytest.approx(0.01, abs=1e-6)
    trap = mk.ElectronSystem(GRID.x**2 / 2, 3, grid=GRID)
    plain, tilted = mk.solve_kohn_sham([trap, dataclasses.replace(trap, field=0.3)])
    assert tilted.energy - plain.energy == pytest.approx(-3 * 0.3**2 / 2, abs=1e-6)
    assert tilted.dipole == pytest.approx(3 * 0.3, abs=1e-5)


def test_a_field_that_ionizes_is_not_reliable():
    with pytest.warns(mk.SearchWarning, match="not all bound"):
        assert not mk.solve_kohn_sham(mk.molecule([3], [0.0], field=0.02)).reliable


# What a result offers


def test_orbitals_gap_and_potentials():
    found = mk.solve_kohn_sham(mk.molecule(["Be", "H"], [0.0, 4.0]))
    grid, inside = found.grid, found.grid.n_points - 2
    for orbitals, density in zip(found.orbitals, found.spin_densities, strict=True):
        assert_allclose(grid.spacing * orbitals @ orbitals.T, np.eye(len(orbitals)), atol=1e-9)
        assert_allclose((orbitals**2).sum(axis=0), density, atol=1e-9)
    stencil = np.eye(inside, k=1) + np.eye(inside, k=-1) - 2 * np.eye(inside)
    kinetic = -np.linalg.solve(np.eye(inside) + stencil / 12, stencil) / (2 * grid.spacing**2)
    up, down = (np.linalg.eigvalsh(kinetic + np.diag(v[1:-1])) for v in found.potentials)
    assert found.gap == pytest.approx(min(up[3], down[2]) - max(up[2], down[1]), abs=1e-9)
    assert grid.integrate(found.density * found.hartree_potential) / 2 == pytest.approx(
        found.hartree_energy
    )


@pytest.mark.parametrize(("solve", "count"), [(SOLVERS[0], 3.3), (SOLVERS[0], 1), (SOLVERS[1], 4)])
def test_local_quantities_of_a_result(solve, count):
    found = solve(mk.molecule([3, 1], [0.0, 3.0], n_electrons=count))
    total = found.grid.integrate(mk.kinetic_energy_density(found))
    assert total == pytest.approx(found.kinetic_energy, abs=0.2 * KCAL)
    pauli = mk.pauli_potential(found)
    assert pauli.shape == found.spin_densities.shape
    assert [own.any() for own in pauli] == [each > 1 for each in found.system.spin_counts]


def test_the_new_fields_survive_a_file(tmp_path):
    system = mk.molecule([2], [1.0], n_electrons=1.5, interaction=mk.SoftCoulomb(1.2), field=0.01)
    found = mk.solve_kohn_sham(system, xc="exchange")
    mk.save(found, tmp_path / "found.npz")
    loaded = mk.load(tmp_path / "found.npz")
    assert repr(loaded.system) == repr(system)
    assert_array_equal(loaded.system.potential, system.potential)
    for name in ("energy", "dipole", "gap", "xc", "xc_potentials", "reliable", "doubts"):
        assert_array_equal(getattr(loaded, name), getattr(found, name))
    assert_allclose(
        loaded.system.with_positions([2]).potential, system.with_positions([2]).potential
    )


# Moved nuclei and warm starts


def test_the_potential_follows_the_nuclei():
    expected = mk.solve_kohn_sham(mk.molecule(["Li", "H"], [0.0, 4.0])).energy
    for moved in (LIH.with_positions([0, 4]), dataclasses.replace(LIH, positions=[0, 4])):
        assert moved.grid == LIH.grid
        assert mk.solve_kohn_sham(moved).energy == pytest.approx(expected, abs=0.001 * KCAL)
    bump = np.exp(-(LIH.grid.x**2))
    bumped = dataclasses.replace(LIH, potential=LIH.potential + bump).with_positions([0, 4])
    assert_allclose(bumped.potential, LIH.with_positions([0, 4]).potential + bump, atol=1e-12)
    with pytest.raises(ValueError, match="not inside the grid"):
        bumped.with_positions([0, 40])
    with pytest.raises(ValueError, match="2 charges, but 1 positions"):
        LIH.with_positions([0])


def test_the_grid_follows_nuclei_that_travel():
    system, energies = LIH, []
    for shift in range(0, 60, 5):
        system = system.with_positions(LIH.positions + shift)
        energies.append(mk.solve_kohn_sham(system).energy)
    assert np.ptp(energies) < 0.001 * KCAL
    assert system.grid.n_points <= LIH.grid.n_points + 2


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_warm_start_saves_steps_and_changes_nothing(solve):
    cold = solve(LIH)
    wide = solve(mk.molecule([3, 1], [0, 3], grid=mk.Grid(451, 40.0, -17.0)))
    finer = solve(dataclasses.replace(LIH, grid=dataclasses.replace(LIH.grid, n_points=700)))
    near = solve(LIH.with_positions([0.5, 3.51]))
    for start in (cold, wide, near, finer.density, (wide.spin_densities, wide.grid)):
        warm = solve(LIH, initial_density=start)
        assert warm.energy == pytest.approx(cold.energy, abs=1e-7)
        assert warm.n_iterations < cold.n_iterations
    ion = mk.molecule([3, 1], [0, 3], n_electrons=3)
    assert solve(ion, initial_density=cold).energy == pytest.approx(solve(ion).energy, abs=1e-7)
    with pytest.raises(ValueError, match=r"451 points; pass \(density, grid\)"):
        solve(LIH, initial_density=wide.density)
