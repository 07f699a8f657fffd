"""`solve_exact` against dense matrices, closed forms, the grid solver and published energies."""

import itertools
from dataclasses import replace

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk
from mlkedft.many_body import refinement
from mlkedft.many_body.chain_operator import chain_operator
from mlkedft.many_body.correlations import correlations
from mlkedft.many_body.dmrg import MatrixProductState
from mlkedft.many_body.spin_coupling import sectors_for

GRID = mk.Grid(321, 24.0, -11.0)


def chain(count, bond, **options):
    return mk.molecule([1] * count, bond * np.arange(count), **options)


def hops(n_sites, count):
    """c†ₐc_b between the determinants of one spin, with the axes (a, b, bra, ket)."""
    strings = list(itertools.combinations(range(n_sites), count))
    table = np.zeros((n_sites, n_sites, len(strings), len(strings)))
    for ket, string in enumerate(strings):
        for place, old in enumerate(string):
            for new in set(range(n_sites)) - set(string) | {old}:
                moved = tuple(sorted(set(string) - {old} | {new}))
                table[new, old, strings.index(moved), ket] = (-1) ** (place + moved.index(new))
    return table


def dense_ground_state(one_body, repulsion, up, down):
    """The energy, the density matrix of each spin, and the pair occupations."""
    ups, downs = hops(len(one_body), up), hops(len(one_body), down)
    counts = np.einsum("aaii->ia", ups)[:, None] + np.einsum("aaii->ia", downs)
    counts = counts.reshape(-1, len(one_body))
    matrix = np.kron(np.tensordot(one_body, ups), np.eye(downs.shape[-1]))
    matrix += np.kron(np.eye(ups.shape[-1]), np.tensordot(one_body, downs))
    matrix += np.diag(((counts @ repulsion - repulsion.diagonal()) * counts).sum(axis=1) / 2)
    levels, states = np.linalg.eigh(matrix)
    wave, chances = states[:, 0].reshape(ups.shape[-1], -1), states[:, 0] ** 2
    spins = np.tensordot(ups, wave @ wave.T), np.tensordot(downs, wave.T @ wave)
    return levels[0], spins, counts.T * chances @ counts - np.diag(chances @ counts)


@pytest.mark.parametrize(("up", "down"), [(1, 1), (2, 1), (2, 2), (3, 1), (3, 0), (4, 1), (3, 3)])
def test_the_sweeps_and_their_correlations_match_a_dense_matrix(up, down):
    random, apart = np.random.default_rng(0), np.abs(np.arange(6.0)[:, None] - np.arange(6))
    one_body = 2 * (-1) ** apart / np.maximum(apart, 1) ** 2 + np.diag(random.normal(size=6))
    repulsion = 1 / np.hypot(1, 0.7 * apart)
    energy, spins, pairs = dense_ground_state(one_body, repulsion, up, down)
    operator = chain_operator(one_body, repulsion, 1e-12, 1e-12)
    flat = np.full((up + down, 6), 6**-0.5)
    state = MatrixProductState(operator, sectors_for(up + down, up - down), flat)
    assert_allclose(
        [state.sweep(1e-14, 1e-14, 12) for _ in range(8)][-1].energy, energy, atol=1e-10
    )
    assert_allclose(
        correlations(state), [spins[0] + spins[1], spins[0] - spins[1], pairs], atol=1e-5
    )


def test_a_grid_of_few_points_is_solved_on_its_points():
    grid = mk.Grid(9, 6.0, -2.0)
    system = mk.ElectronSystem(np.sin(grid.x), 3, grid=grid)
    with pytest.warns(mk.SearchWarning, match="too coarse"):
        found = mk.solve_exact(system, tolerance=1e-7)
    second = (np.eye(7, k=1) - 2 * np.eye(7) + np.eye(7, k=-1)) / grid.spacing**2
    kinetic = -np.linalg.solve(np.eye(7) + grid.spacing**2 * second / 12, second) / 2
    x = grid.x[1:-1]
    repulsion = system.pair_interaction.sampled(np.abs(x[:, None] - x), grid.spacing)
    energy, spins, _ = dense_ground_state(kinetic + np.diag(np.sin(x)), repulsion, 2, 1)
    assert abs(found.energy - energy) <= found.error_estimate
    assert_allclose(
        found.spin_densities[:, 1:-1] * grid.spacing, np.einsum("saa->sa", spins), atol=1e-3
    )


@pytest.mark.parametrize(
    "system",
    [
        mk.molecule(["He"], [0.3]),
        chain(2, 9.0),
        chain(2, 2.0, n_unpaired=2, interaction="soft-coulomb"),
        mk.molecule([2, 1], [0.0, 3.0], n_electrons=2, field=0.01),
        mk.ElectronSystem(0.05 * GRID.x, 2, grid=GRID, interaction=lambda r: -0.5 * np.exp(-r)),
    ],
    ids=repr,
)
def test_two_electrons_match_the_solver_on_the_whole_grid(system):
    found, reference = mk.solve_exact(system), mk.solve_two_electrons(system)
    assert abs(found.energy - reference.energy) <= found.error_estimate <= 1e-4
    assert system.grid.integrate(np.abs(found.density - reference.density)) < 3e-3
    for name in "kinetic_energy", "interaction_energy", "highest_level", "forces":
        assert_allclose(getattr(found, name), getattr(reference, name), atol=5e-4, err_msg=name)


@pytest.mark.parametrize(("up", "down"), [(1, 0), (3, 2), (4, 1)])
def test_electrons_that_do_not_interact_fill_the_lowest_levels(up, down):
    potential = GRID.x**2 / 8 + np.sin(GRID.x)
    options = {"grid": GRID, "n_unpaired": up - down, "interaction": lambda distance: 0 * distance}
    found = mk.solve_exact(mk.ElectronSystem(potential, up + down, **options))
    free = mk.solve(potential, up, box_length=GRID.box_length, orbitals=True)
    energy = free.eigenvalues.sum() + free.eigenvalues[:down].sum()
    assert abs(found.energy - energy) <= found.error_estimate + 1e-12
    expected = [np.square(free.orbitals[:count]).sum(axis=0) for count in (up, down)]
    assert_allclose(found.spin_densities, expected, atol=1e-3)


@pytest.mark.parametrize(("up", "down", "spring"), [(2, 2, 0.1), (3, 2, -0.02), (3, 0, 0.3)])
def test_harmonically_coupled_particles_have_their_closed_form(up, down, spring):
    """The center of mass keeps the trap's frequency, and all other modes share a new one."""
    options = {"grid": GRID, "n_unpaired": up - down, "interaction": lambda r: spring * r**2 / 2}
    found = mk.solve_exact(mk.ElectronSystem((GRID.x - 1) ** 2 / 8, up + down, **options))
    energy = 0.25 + (0.25 + (up + down) * spring) ** 0.5 * (up**2 + down**2 - 1) / 2
    assert abs(found.energy - energy) <= found.error_estimate
    assert_allclose(found.kinetic_energy, energy / 2, atol=1e-3)


def test_soft_coulomb_atoms_have_their_published_energies():
    """Wu et al., arXiv:2603.23897."""
    atoms = [mk.molecule([charge], [0.0], interaction="soft-coulomb") for charge in (1, 2, 3, 4)]
    energies = [found.energy for found in mk.solve_exact(atoms)]
    assert_allclose(energies, [-0.669777, -2.238258, -4.210532, -6.785078], atol=3e-5)


def test_atoms_with_plain_cusps_have_their_published_energies():
    """Kalita et al. 2022 sampled the cusps at a spacing of 0.08, whose error we add to ours."""
    published = {2: -2.237782, 3: -4.216254, 4: -6.810583}
    grid = mk.Grid(513, 40.96, -20.48)
    for charge, energy in published.items():
        system = mk.molecule([charge], [0.0], grid=grid)
        found = mk.solve_exact(system, pair_density=True)
        # The trapezoidal rule misses h²/6 of a cusp's slope.
        contact = grid.integrate(found.pair_density.diagonal()) / 2 - charge * found.density[256]
        shift = -system.pair_interaction.cusp * contact * 0.08**2 / 6
        assert_allclose(found.energy + shift, energy, atol=5e-5)


def test_distant_fragments_add_up_and_share_out_their_electrons():
    for charges in [3, 1], [1.6, 1.4]:
        pair = mk.molecule(charges, [0.0, 40.0], n_electrons=3)
        alone = [
            [
                mk.solve_exact(mk.molecule([charge], [0.0], n_electrons=count)).energy
                for count in (1, 2)
            ]
            for charge in charges
        ]
        shared = [alone[0][1] + alone[1][0], alone[0][0] + alone[1][1]]
        if charges[0] == 3:
            shared.append(mk.solve_exact(mk.molecule([3], [0.0])).energy)
        assert_allclose(mk.solve_exact(pair).energy, min(shared), atol=1e-4)


def test_an_electron_finds_a_well_that_the_first_guess_leaves_empty():
    grid = mk.Grid(401, 40.0, -20.0)
    wells = -4 * np.exp(-((grid.x - 8) ** 2) / 4) - 2 * np.exp(-((grid.x + 8) ** 2) / 4)
    found = mk.solve_exact(mk.ElectronSystem(wells, 3, grid=grid))
    assert_allclose(grid.integrate(found.spin_densities * (grid.x < 0)), [1, 0], atol=1e-3)


@pytest.mark.parametrize("tolerance", [1e-4, 2e-5])
def test_the_first_sweep_does_not_strand_an_electron(tolerance):
    """Two electrons in each well are half a hartree higher, and no sweep leads back from there."""
    grid = mk.Grid(481, 48.0, -24.0)
    wells = -2.35 * np.exp(-(((grid.x + 1.5) / 2.1) ** 2)) - 4.7 * np.exp(
        -(((grid.x - 8.2) / 2.2) ** 2)
    )
    found = mk.solve_exact(mk.ElectronSystem(wells, 4, grid=grid), tolerance=tolerance)
    assert_allclose(grid.integrate(found.density * (grid.x < 3)), 1, atol=0.01)


def test_atoms_polarize_each_other_across_a_gap():
    """Four atoms bind as three pairs do. Without its van der Waals part they are 9e-5 higher."""
    atom, pair = mk.solve_exact(chain(1, 0.0)).energy, mk.solve_two_electrons(chain(2, 10.0)).energy
    assert_allclose(mk.solve_exact(chain(4, 10.0)).energy, 3 * pair - 2 * atom, atol=2e-5)


def test_a_tighter_tolerance_stays_within_the_estimate():
    system = mk.molecule([1, 2, 1, 1], [0.0, 2.2, 5.5, 7.0], interaction="soft-coulomb")
    loose, tight = (mk.solve_exact(system, tolerance=each) for each in (1e-3, 2e-5))
    assert 0 < loose.energy - tight.energy < loose.error_estimate <= 1e-3
    assert tight.error_estimate <= 2e-5


def test_forces_and_the_dipole_are_slopes_of_the_energy():
    system, step = mk.molecule([2, 1, 1], [0.0, 2.5, 4.0]), np.array([0, 0.04, 0])
    moved = [system.with_positions(system.positions + sign * step) for sign in (1, -1)]
    pulled = [replace(system, field=field) for field in (2e-3, -2e-3)]
    found, *others = mk.solve_exact([system, *moved, *pulled], tolerance=2e-5)
    assert_allclose(found.forces[1], (others[1].energy - others[0].energy) / 0.08, atol=3e-4)
    assert_allclose(found.dipole, (others[3].energy - others[2].energy) / 4e-3, atol=5e-3)


def test_the_pair_density_has_its_sum_rule_and_the_interaction_energy():
    system = chain(3, 2.5, interaction="soft-coulomb")
    found, x = mk.solve_exact(system, pair_density=True), system.grid.x
    assert_allclose(system.grid.integrate(found.pair_density), 2 * found.density, atol=1e-8)
    energy = (found.pair_density / np.hypot(1, x[:, None] - x)).sum() * system.grid.spacing**2 / 2
    assert_allclose(energy, found.interaction_energy, atol=2e-3)
    assert mk.solve_exact(system).pair_density is None


def test_a_fraction_of_an_electron_mixes_two_ground_states():
    ions = [mk.molecule(["Li"], [0.0], n_electrons=count) for count in (2, 2.4, 3, 0.5)]
    cation, mixture, atom, half = mk.solve_exact(ions, pair_density=True)
    for name in "energy", "spin_densities", "pair_density", "error_estimate":
        assert_allclose(
            getattr(mixture, name), 0.6 * getattr(cation, name) + 0.4 * getattr(atom, name)
        )
    assert_allclose([mixture.highest_level, atom.highest_level], atom.energy - cation.energy)
    assert_allclose([2 * half.energy, half.highest_level], ions[3].lowest_level())


def test_workers_change_nothing():
    systems = [chain(3, bond) for bond in (1.5, 5.0)]
    with joblib.parallel_config("threading"):
        shared = mk.solve_exact(systems, n_jobs=2)
    for system, found in zip(systems, shared, strict=True):
        assert_array_equal(found.spin_densities, mk.solve_exact(system).spin_densities)
    assert mk.solve_exact([]) == []


@pytest.mark.parametrize(("limit", "value"), [("MAX_BOND_DIMENSION", 4), ("MAX_SITES", 20)])
def test_it_says_when_a_limit_keeps_it_from_its_tolerance(monkeypatch, limit, value):
    reference = mk.solve_exact(chain(4, 1.2), tolerance=1e-5)
    monkeypatch.setattr(refinement, limit, value)
    with pytest.warns(mk.SearchWarning, match="did not converge"):
        found = mk.solve_exact(chain(4, 1.2), tolerance=1e-6)
    assert (found.converged, found.reliable) == (False, False)
    assert abs(found.energy - reference.energy) < found.error_estimate


def test_an_anion_is_judged_by_its_exact_level():
    assert mk.solve_exact(mk.molecule(["H"], [0.0], n_electrons=2)).reliable
    with pytest.warns(mk.SearchWarning, match="not all bound"):
        assert not mk.solve_exact(mk.molecule(["He"], [0.0], n_electrons=3)).reliable


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (chain(101, 2.0), {}, "limit is 100"),
        (chain(2, 1.1e5), {}, "grid points"),
        (chain(2, 400.0), {"pair_density": True}, "pair density"),
        (chain(2, 2.0), {"pair_density": "no"}, "True or False"),
        (chain(2, 2.0), {"tolerance": 0}, "tolerance"),
        (chain(2, 2.0), {"tolerance": np.nan}, "tolerance"),
        ("H2", {}, "ElectronSystem"),
    ],
)
def test_bad_input_is_refused(system, options, message):
    with pytest.raises(ValueError, match=message):
        mk.solve_exact(system, **options)
