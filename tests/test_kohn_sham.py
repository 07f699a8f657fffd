"""The Kohn–Sham solver: its energies, its grids, its hard cases, and lists of systems."""

import dataclasses
import re

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special

import mlkedft as mk
from mlkedft.exact.ground_states import solve_quietly
from mlkedft.exact.safe_path import sum_states
from mlkedft.molecules import mixing
from mlkedft.systems import grids
from mlkedft.systems.exponential import Exponential
from mlkedft.xc.screening import Screening

KCAL = 1 / mk.HARTREE_TO_KCAL
A, KAPPA = 1.071295, 1 / 2.385345


def chain(n_atoms, *bonds, **settings):
    positions = np.r_[0, np.cumsum(np.resize(bonds, n_atoms - 1))]
    return mk.molecule([1] * n_atoms, positions, **settings)


def energy(*arguments, **settings):
    return mk.solve_kohn_sham(mk.molecule(*arguments, **settings)).energy


# An implementation that shares no code with the package: a sine basis, dense matrices, integrals
# by quadrature, the potential by differences of the energy, and plain mixing of the density.


def exponential_gas(up, down):
    def exchange(n):
        y = np.pi * n / KAPPA
        return n * A / (2 * np.pi) * (np.log1p(y**2) / y - 2 * np.arctan(y))

    n, last = up + down, np.pi * KAPPA**2 / A
    y = np.pi * n / KAPPA
    fits = [
        [2, -1.00077, 6.26099, -11.9041, 9.62614, -1.48334, last],
        [180.891, -541.124, 651.615, -356.504, 88.0733, -4.32708, 8 * last],
    ]
    plain, polarized = (-A * y / np.pi / np.polyval(fit[::-1], np.sqrt(y)) for fit in fits)
    correlation = plain + ((up - down) / n) ** 2 * (polarized - plain)
    return (exchange(2 * up) + exchange(2 * down)) / 2 + n * correlation


def soft_gas(up, down):
    def exchange(n):
        z = np.pi * n  # the integral of K₀ in terms of Struve's functions
        k0, k1 = special.k0(z), special.k1(z)
        integral = np.pi * z / 2 * (k0 * special.modstruve(-1, z) + k1 * special.modstruve(0, z))
        return -(z * integral - 1 + z * k1) / np.pi**2

    def fit(a, c, d, e, alpha, beta, m):
        return -(r + e * r**2) / 2 * np.log(1 + alpha * r + beta * r**m) / (a + c * r**2 + d * r**3)

    n = up + down
    r = 1 / (2 * n)
    plain = fit(18.40, 7.501, 0.10185, 0.012827, 1.511, 0.258, 4.424)
    polarized = fit(5.24, 1.568, 0.1286, 0.00320, 0.0538, 1.56e-5, 2.958)
    correlation = plain + ((up - down) / n) ** 2 * (polarized - plain)
    return (exchange(2 * up) + exchange(2 * down)) / 2 + n * correlation


MODELS = {
    "exponential": (lambda x: A * np.exp(-KAPPA * np.abs(x)), exponential_gas),
    "soft-coulomb": (lambda x: 1 / np.sqrt(1 + x**2), soft_gas),
}


def dense_kohn_sham(charges, positions, counts, interaction, spacing, half_width=14.0):
    """The energy with the interaction sampled as it is, cusp and all."""
    pair, gas = MODELS[interaction]
    size = round(2 * half_width / spacing)
    x, waves = spacing * np.arange(1, size) - half_width, np.arange(1, 81)
    basis = np.sin(np.outer(x + half_width, waves) * np.pi / (2 * half_width)) / half_width**0.5
    kinetic = (waves * np.pi / (2 * half_width)) ** 2 / 2
    external = -pair(x[:, None] - np.array(positions)) @ charges
    repulsion = spacing * pair(x[:, None] - x)
    spins = np.outer(counts, np.exp(-(x**2) / 8) / np.sqrt(8 * np.pi))
    for _ in range(300):
        safe, found, total = spins + 1e-7, np.zeros_like(spins), 0.0
        for spin, count in enumerate(counts):
            nudge = 1e-4 * safe * (np.arange(2) == spin)[:, None]
            local = (gas(*(safe + nudge)) - gas(*(safe - nudge))) / (2 * nudge[spin])
            potential = external + repulsion @ spins.sum(axis=0) + local
            matrix = np.diag(kinetic) + spacing * (basis.T * potential) @ basis
            vectors = np.linalg.eigh(matrix)[1][:, :count]
            found[spin] = ((basis @ vectors) ** 2).sum(axis=1)
            total += kinetic @ (vectors**2).sum(axis=1)
        if np.abs(found - spins).max() < 1e-4:
            break
        spins += 0.4 * (found - spins)
    else:
        pytest.fail("the dense loop did not converge")
    n = found.sum(axis=0)
    total += spacing * (n @ (external + repulsion @ n / 2) + gas(*(found + 1e-12)).sum())
    nuclei = np.outer(charges, charges) * pair(np.subtract.outer(positions, positions))
    return total + np.triu(nuclei, 1).sum()


@pytest.mark.parametrize(
    ("charges", "positions", "counts", "interaction"),
    [
        ([3, 1], [-1.5, 1.5], (2, 2), "exponential"),
        ([3], [0.0], (2, 1), "exponential"),
        ([1, 1], [-1.0, 1.0], (2, 0), "exponential"),
        pytest.param([3, 1], [-1.53, 1.4], (2, 2), "soft-coulomb", marks=pytest.mark.slow),
        ([2, 1, 1], [-2.0, 0.0, 2.2], (2, 1), "soft-coulomb"),
    ],
)
def test_an_independent_dense_solver_agrees(charges, positions, counts, interaction):
    coarse, fine = (
        dense_kohn_sham(charges, positions, counts, interaction, h) for h in (0.1, 0.05)
    )
    limit = (4 * fine - coarse) / 3  # the cusp's error goes as h²
    spins = {"n_electrons": sum(counts), "n_unpaired": counts[0] - counts[1]}
    ours = energy(charges, positions, interaction=interaction, **spins)
    assert ours == pytest.approx(limit, abs=0.02 * KCAL)


@pytest.mark.parametrize(
    ("charge", "published"), [(1, -0.643370), (2, -2.196349), (3, -4.182480), (4, -6.786085)]
)
def test_published_atoms(charge, published):
    """Kalita et al. (2022) sampled the cusp at a spacing of 0.08, which we take into account."""
    atom = mk.solve_kohn_sham(mk.molecule([charge], [0.0]))
    n, at_nucleus = atom.density, atom.density[atom.grid.n_points // 2]
    cusp = A * KAPPA * 0.08**2 / 6 * (atom.grid.integrate(n**2) / 2 - charge * at_nucleus)
    assert atom.energy + cusp == pytest.approx(published, abs=0.1 * KCAL)


def test_the_parts_of_the_result_fit_together():
    system = mk.molecule(["Be", "H"], [0.0, 4.0])
    found = mk.solve_kohn_sham(system)
    box = {"box_length": system.grid.box_length}
    states = [mk.solve(v, n, **box) for v, n in zip(found.potentials, (3, 2), strict=True)]
    assert_allclose([state.density for state in states], found.spin_densities, atol=1e-9)
    assert sum(state.kinetic_energy for state in states) == pytest.approx(found.kinetic_energy)
    assert_allclose(np.concatenate(found.levels), np.concatenate([s.eigenvalues for s in states]))
    assert found.highest_level == max(found.levels[0][-1], found.levels[1][-1])
    assert found.history[-1] == pytest.approx(found.energy, abs=1e-12)
    assert len(found.history) == len(found.residuals) == found.n_iterations
    assert re.fullmatch(r"KohnShamResult\(BeH, E=-7\.\d+, converged=True, .*\)", repr(found))
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.converged = False


@pytest.mark.parametrize(
    ("charges", "bond", "counts"), [([3, 1], 10.0, [2]), ([2, 1], 3.0, [2, 1])]
)
def test_every_iteration_is_an_exact_state_to_train_on(charges, bond, counts):
    system = mk.molecule(charges, [0.0, bond])
    found = mk.solve_kohn_sham(system, keep_iterations=True)
    assert [states.n_particles for states in found.iterations] == counts
    for states, density in zip(found.iterations, found.spin_densities, strict=False):
        assert len(states) == found.n_iterations
        assert states.grid == system.grid
        assert_allclose(states.density[-1], density, atol=1e-8)
        first = mk.solve(states.potential[0], states.n_particles, box_length=states.grid.box_length)
        assert first.kinetic_energy == pytest.approx(states.kinetic_energy[0])


def test_any_potential_at_any_height_and_place():
    """In a harmonic trap a tilt only moves the electrons, however they interact."""
    grid = mk.Grid(301, 24.0, 100.0)
    x = grid.x - 112
    plain, tilted = mk.solve_kohn_sham(
        [mk.ElectronSystem(x**2 / 8 + extra, 5, grid=grid) for extra in (0, 0.2 * x + 1000)]
    )
    assert tilted.energy - plain.energy == pytest.approx(5 * (1000 - 0.08), abs=1e-6)
    assert_allclose(tilted.density[:-10], plain.density[10:], atol=1e-6)
    assert tilted.forces.shape == (0,)


@pytest.mark.parametrize("error", [0, 1e-9, 1e-3, 1, 1e4])
def test_a_bad_guess_of_the_levels_changes_nothing(error):
    potential = 3e4 * np.cos(np.linspace(0, 9 * np.pi, 700)) ** 2
    found = [(np.empty(40), np.empty(702), np.empty((0, 702))) for _ in range(2)]
    sum_states(potential, *found[0])
    guess = found[0][0] * (1 + error * np.random.default_rng(0).normal(size=40))
    sum_states(potential, *found[1], guess)
    assert_allclose(found[1][0], found[0][0], rtol=1e-12)
    assert_allclose(found[1][1], found[0][1], atol=1e-7)


# Grids


def finer(system, factor=3, extra=80):
    grid = system.grid
    margin = extra * grid.spacing
    n_points = factor * (grid.n_points - 1 + 2 * extra) + 1
    return mk.Grid(n_points, grid.box_length + 2 * margin, grid.origin - margin - 0.013)


@pytest.mark.parametrize(
    ("charges", "positions", "settings"),
    [
        ([4], [0.0], {}),
        ([3, 3], [-700.03, -694.5], {}),
        ([1, 1], [0.0, 0.01], {}),
        ([1, 4, 1], [0.0, 3.33, 7.01], {}),
        ([3, 4, 2, 3, 4, 1], [0.0, 5.1, 10.3, 15.0, 21.2, 25.0], {}),
        ([10], [0.0], {"n_electrons": 6}),
        ([18], [0.0], {"n_electrons": 10, "interaction": "soft-coulomb"}),
        ([3, 1], [0.0, 2.77], {"interaction": "soft-coulomb"}),
    ],
)
def test_the_default_grid_is_within_a_tenth_of_a_kcal(charges, positions, settings):
    system = mk.molecule(charges, positions, **settings)
    limit = energy(charges, positions, grid=finer(system), **settings)
    assert mk.solve_kohn_sham(system).energy == pytest.approx(limit, abs=0.1 * KCAL)


def test_beryllium_slides_across_a_cell():
    grid = mk.Grid(601, 36.0, -18.0)
    atoms = mk.solve_kohn_sham([mk.molecule([4], [x], grid=grid) for x in np.linspace(0, 0.06, 7)])
    assert np.ptp([atom.energy for atom in atoms]) < 0.001 * KCAL
    assert max(abs(atom.forces[0]) for atom in atoms) < 1e-5


@pytest.mark.parametrize("charges", [[1, 1], [3, 1], [4, 2]])
def test_a_coarse_grid_warns_before_it_costs_a_tenth_of_a_kcal(charges):
    positions = np.array([0.0, 4.0])
    widest = 0.999 * grids.widest_spacing(np.array(charges, float), positions, Exponential())
    size = int(44 / widest)
    allowed = energy(charges, positions, grid=mk.Grid(size + 1, size * widest, -20.0))
    assert allowed == pytest.approx(energy(charges, positions), abs=0.1 * KCAL)
    with pytest.warns(UserWarning, match="too coarse") as caught:
        mk.molecule(charges, positions, grid=mk.Grid(size - 10, 44.0, -20.0))
    assert caught[0].filename == __file__


def test_a_narrow_grid_warns_and_says_what_it_costs():
    squeezed = mk.molecule([3], [0.0], grid=mk.Grid(161, 16.0, -8.0))
    with pytest.warns(mk.SearchWarning, match="too narrow") as caught:
        cost = (mk.solve_kohn_sham(squeezed).energy - energy([3], [0.0])) / KCAL
    assert float(re.search(r"about (\S+)", str(caught[0].message))[1]) == pytest.approx(cost, 0.3)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="too narrow"):
        mk.molecule([1], [0.0], grid=mk.Grid(201, 20.0, -2.0))


@pytest.mark.parametrize(
    ("grid", "stiffness", "n_electrons"),
    [(mk.Grid(33, 16.0, -8.0), 1, 6), (mk.Grid(50, 400.0), 0, 1)],
)
def test_a_coarse_grid_without_nuclei_warns(grid, stiffness, n_electrons):
    with pytest.warns(mk.SearchWarning, match="too coarse"):
        mk.solve_kohn_sham(mk.ElectronSystem(stiffness * grid.x**2 / 2, n_electrons, grid=grid))


@pytest.mark.parametrize("interaction", MODELS)
def test_forces_are_the_slopes_of_the_energy(interaction):
    charges, positions = [1, 3, 1], np.array([3.1, 0.0, -4.04])
    settings = {"interaction": interaction, "grid": mk.Grid(401, 40.0, -20.0)}
    slopes = [
        (
            energy(charges, positions + step, **settings)
            - energy(charges, positions - step, **settings)
        )
        / 2e-4
        for step in 1e-4 * np.eye(3)
    ]
    forces = mk.solve_kohn_sham(mk.molecule(charges, positions, **settings)).forces
    assert_allclose(-forces, slopes, atol=1e-6)


# Hard cases


def assert_ground_state(found):
    """The density is that of the lowest levels in the potential that it gives rise to."""
    assert found.converged
    assert found.whole_occupations
    system = found.system
    terms = Screening(system, mk.as_xc("lda"))(found.spin_densities)
    for spin in range(np.count_nonzero(system.spin_counts)):
        potential, density = found.potentials[spin], found.spin_densities[spin]
        assert density @ (potential - system.potential - terms.potentials[spin]) ** 2 < 1e-9
        # A corrected cusp midway between two points looks like a kink, and `solve` would warn.
        state = solve_quietly(
            potential, system.spin_counts[spin], box_length=system.grid.box_length
        )
        assert_allclose(state.density, density, atol=1e-5)


@pytest.mark.parametrize("interaction", MODELS)
@pytest.mark.parametrize("charges", [[3, 1], [3, 3]])
def test_stretched_bonds(charges, interaction):
    systems = [mk.molecule(charges, [0.0, bond], interaction=interaction) for bond in range(7, 13)]
    results = mk.solve_kohn_sham(systems)
    for found in results:
        assert_ground_state(found)
    # One smooth branch: the forces add up to the change of the energy.
    work = integrate.simpson([found.forces[1] for found in results], dx=1.0)
    assert results[0].energy - results[-1].energy == pytest.approx(work, abs=1e-4)


@pytest.mark.parametrize(
    ("n_atoms", "bond"), [(4, 10.0), (7, 6.0), (10, 8.0), (20, 5.0), (60, 2.0)]
)
def test_stretched_and_even_chains(n_atoms, bond):
    assert_ground_state(mk.solve_kohn_sham(chain(n_atoms, bond)))


def test_a_chain_too_long_for_newton_keeps_mixing(monkeypatch):
    usual = mk.solve_kohn_sham(chain(4, 6.0))
    monkeypatch.setattr(mixing, "_MAX_ORBITAL_VALUES", 0)
    monkeypatch.delattr(mixing, "screening_step")
    assert mk.solve_kohn_sham(chain(4, 6.0)).energy == pytest.approx(usual.energy, abs=1e-9)


def random_molecules(count, longest_bond):
    rng = np.random.default_rng(count)
    for _ in range(count):
        charges = rng.choice([1, 2, 3, 4], rng.integers(2, 7), p=[0.45, 0.3, 0.15, 0.1])
        yield mk.molecule(charges, np.cumsum(rng.uniform(1.5, longest_bond, len(charges))))


@pytest.mark.filterwarnings("ignore:.*(not all bound|too narrow)")
@pytest.mark.parametrize(
    ("count", "longest_bond"), [(15, 9.0), pytest.param(200, 12.0, marks=pytest.mark.slow)]
)
def test_random_molecules(count, longest_bond):
    for found in mk.solve_kohn_sham(random_molecules(count, longest_bond)):
        assert_ground_state(found)


def test_levels_that_coincide_share_an_electron_and_say_so():
    with pytest.warns(mk.SearchWarning, match="not whole"):
        ion = mk.solve_kohn_sham(chain(2, 40.0, n_electrons=1))
    assert ion.converged
    assert "fractional" in repr(ion)
    assert_allclose(ion.occupations[0], 0.5, atol=1e-4)
    assert_allclose(ion.density, ion.density[::-1], atol=1e-5)


def test_broken_symmetry_parts_the_spins_only_where_that_pays():
    systems = [chain(2, bond) for bond in (1.6, 3.0, 3.6, 3.7, 4.0, 6.0, 24.0)]
    # At 24 bohr the two levels coincide, and spins that must be equal share them.
    with pytest.warns(mk.SearchWarning, match=r"1 of 7 systems \(first: system 6\).*not whole"):
        shared = mk.solve_kohn_sham(systems)
    free = mk.solve_kohn_sham(systems, break_symmetry=True)
    gains = np.array([one.energy - other.energy for one, other in zip(shared, free, strict=True)])
    assert_allclose(gains[:3], 0, atol=1e-10)
    assert (np.diff(gains[2:]) > 1e-5).all()
    assert free[-1].energy == pytest.approx(2 * energy([1], [0.0]), abs=0.01 * KCAL)
    assert_array_equal(*shared[-1].spin_densities)


@pytest.mark.parametrize("max_iterations", [1, 3, 20])
def test_an_unconverged_energy_comes_with_a_warning(max_iterations):
    with pytest.warns(mk.SearchWarning, match=f"did not converge in {max_iterations} it"):
        found = mk.solve_kohn_sham(mk.molecule([3, 1], [0, 12]), max_iterations=max_iterations)
    assert not found.converged


@pytest.mark.parametrize(
    ("charges", "positions", "n_electrons"), [([1], [0], 2), ([2], [0], 3), ([4, 4], [0, 3], 8)]
)
def test_electrons_that_do_not_bind_warn(charges, positions, n_electrons):
    with pytest.warns(mk.SearchWarning, match="not all bound"):
        energy(charges, positions, n_electrons=n_electrons)


# Nonsense

GRID = mk.Grid(201, 20.0, -10.0)


@pytest.mark.parametrize(
    ("charges", "positions", "settings", "words"),
    [
        ([1], [0], {"n_electrons": 0}, "n_electrons"),
        ([1], [0], {"n_electrons": "two"}, "n_electrons"),
        ([2], [0], {"n_unpaired": 1}, "even"),
        ([2], [0], {"n_unpaired": 4}, "at most 2"),
        ([2], [0], {"n_unpaired": -2}, "n_unpaired"),
        ([1], [10.0], {"grid": GRID}, "not inside the grid"),
        ([1], [0], {"grid": GRID.x}, "must be a Grid"),
        ([1], [0], {"interaction": "coulomb"}, "soft-coulomb"),
        ([1, 1], [0], {}, "2 charges, but 1 positions"),
        ([1, 1], [[0, 0, 0], [0, 0, 1.4]], {}, "one row"),
        ([1, 1], [0, np.nan], {}, "finite"),
        ([1, 1], [0, 1e8], {}, "in bohr"),
        ([], [], {}, "needs a nucleus"),
        ([-1], [0], {}, "positive"),
        ([1.5], [0], {}, "give n_electrons"),
        ("LiH", [0, 3], {}, "no symbol"),
        ([None], [0], {}, "charge"),
        ([1], [0], {"n_electrons": 10**6}, "cannot hold"),
    ],
)
def test_a_nonsense_molecule_is_refused(charges, positions, settings, words):
    with pytest.raises(ValueError, match=words):
        mk.molecule(charges, positions, **settings)


def test_nonsense_potentials_and_options_are_refused():
    with pytest.raises(ValueError, match="201"):
        mk.ElectronSystem(np.zeros(50), 2, grid=GRID)
    with pytest.raises(ValueError, match="potential"):
        mk.ElectronSystem(np.where(GRID.x == 0, np.nan, 0), 2, grid=GRID)
    for given in (GRID.x, "LiH", None):
        with pytest.raises(ValueError, match="ElectronSystem"):
            mk.solve_kohn_sham(given)
    for name, value in [("tolerance", 0), ("max_iterations", 0), ("n_jobs", 0)]:
        with pytest.raises(ValueError, match=name):
            mk.solve_kohn_sham(chain(2, 1.6), **{name: value})


def test_a_system_keeps_its_own_copy_and_ignores_the_walls():
    potential = GRID.x**2 / 2
    plain = mk.ElectronSystem(potential, 2, grid=GRID)
    potential[[0, -1]] = np.inf
    walled = mk.ElectronSystem(potential, 2, grid=GRID)
    potential[:] = 0
    assert mk.solve_kohn_sham(walled).energy == mk.solve_kohn_sham(plain).energy


# Lists

SYSTEMS = [chain(2, 1.6), mk.molecule([3], [0.0]), mk.molecule([3, 1], [0.0, 9.0])]


def test_a_list_gives_what_each_system_gives_alone():
    alone = [mk.solve_kohn_sham(system).energy for system in SYSTEMS]
    assert [found.energy for found in mk.solve_kohn_sham(iter(SYSTEMS))] == alone
    with joblib.parallel_config(backend="threading"):
        assert [found.energy for found in mk.solve_kohn_sham(SYSTEMS, n_jobs=2)] == alone
    assert mk.solve_kohn_sham([]) == []


@pytest.mark.slow
def test_worker_processes_give_the_same_results_and_warnings():
    anion = mk.molecule([1], [0.0], n_electrons=2)
    with pytest.warns(mk.SearchWarning, match=r"1 of 4 systems \(first: system 3\)"):
        spread = mk.solve_kohn_sham([*SYSTEMS, anion], n_jobs=2)
    for found, alone in zip(spread, mk.solve_kohn_sham(SYSTEMS), strict=False):
        assert_array_equal(found.density, alone.density)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results(dask_client):
    with joblib.parallel_config(backend="dask"):
        spread = mk.solve_kohn_sham(SYSTEMS, n_jobs=-1)
    assert sum(dask_client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert [each.energy for each in spread] == [each.energy for each in mk.solve_kohn_sham(SYSTEMS)]
