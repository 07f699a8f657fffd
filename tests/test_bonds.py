"""Two electrons exactly, binding curves, their plots, and the molecule command."""

import json
import shlex
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

import mlkedft as mk
from mlkedft.cli import main
from mlkedft.many_body import two_electrons

KCAL = 1 / mk.HARTREE_TO_KCAL
GRID = mk.Grid(141, 28.0, -14.0)


def hydrogens(bond, **settings):
    return mk.molecule([1, 1], [-bond / 2, bond / 2], **({"grid": GRID} | settings))


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("n_unpaired", [0, 2])
def test_two_electrons_against_the_dense_matrix(n_unpaired):
    grid, size = mk.Grid(28, 9.0, -4.0), 26
    potential, x, one = grid.x**2 / 4 + np.sin(2 * grid.x), grid.x[1:-1], np.eye(size)
    stencil = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * one
    kinetic = -np.linalg.inv(one + stencil / 12) @ stencil / (2 * grid.spacing**2)
    single = kinetic + np.diag(potential[1:-1])
    repulsion = 1 / np.sqrt(1 + (x[:, None] - x) ** 2)
    matrix = np.kron(single, one) + np.kron(one, single) + np.diag(repulsion.ravel())
    energies, vectors = np.linalg.eigh(matrix)
    waves = vectors.T.reshape(-1, size, size)
    index = np.argmax(np.einsum("kij,kji->k", waves, waves) * (1 - n_unpaired) > 0.5)

    settings = {"grid": grid, "n_unpaired": n_unpaired, "interaction": "soft-coulomb"}
    found = mk.solve_two_electrons(mk.ElectronSystem(potential, 2, **settings))
    wave = waves[index]
    assert found.energy == pytest.approx(energies[index], abs=1e-10)
    assert found.kinetic_energy == pytest.approx(2 * np.vdot(wave, kinetic @ wave), abs=1e-7)
    assert_allclose(found.density[1:-1], 2 * (wave**2).sum(axis=1) / grid.spacing, atol=1e-7)
    assert_allclose(grid.integrate(found.spin_densities), [2, 0] if n_unpaired else [1, 1])


@pytest.mark.parametrize("n_unpaired", [0, 2])
def test_two_electrons_in_a_trap_separate(n_unpaired):
    """The center of mass is an oscillator, and the distance a particle of mass ½ by itself."""
    grid = mk.Grid(161, 16.0, -8.0)
    found = mk.solve_two_electrons(
        mk.ElectronSystem(grid.x**2 / 8, 2, grid=grid, n_unpaired=n_unpaired)
    )
    u = np.linspace(-16, 16, 16_001)
    relative = u**2 / 16 + 1.071295 * np.exp(-np.abs(u) / 2.385345)
    levels = 2 * mk.solve(relative / 2, 2, box_length=32).eigenvalues
    assert found.energy == pytest.approx(0.25 + levels[n_unpaired // 2], abs=2e-6)


def test_stretched_hydrogen_is_two_atoms_and_the_lda_is_not():
    grid = mk.Grid(201, 40.0, -20.0)
    atoms = 2 * mk.molecule([1], [0.0]).lowest_level()
    pair = [hydrogens(18.0, grid=grid, n_unpaired=unpaired) for unpaired in (0, 2)]
    for found in mk.solve_two_electrons(pair):
        assert found.energy == pytest.approx(atoms, abs=0.05 * KCAL)
        assert found.highest_level == pytest.approx(atoms / 2, abs=1e-3)
    assert mk.solve_kohn_sham(pair[0]).energy > atoms + 50 * KCAL


def test_the_second_electron_finds_a_far_well_above_many_levels():
    """Over sixteen levels of the wide well lie below the narrow one's, but repulsion decides."""
    grid = mk.Grid(321, 80.0, -40.0)
    potential = 0.002 * np.abs(grid.x + 20) + 0.9 - 0.9 * np.exp(-((grid.x + 20) ** 2) / 50)
    far = potential - 0.95 * np.exp(-((grid.x - 28) ** 2) / 18)
    found = mk.solve_two_electrons(mk.ElectronSystem(far, 2, grid=grid))
    assert grid.integrate(found.density * (grid.x > 10)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("solver", [mk.solve_two_electrons, mk.solve_kohn_sham])
@pytest.mark.parametrize("height", [1e12, 1e60])
def test_a_high_step_is_a_wall(solver, height):
    grid = mk.Grid(121, 12.0, -6.0)
    boxed = solver(mk.ElectronSystem(np.zeros(61), 2, grid=mk.Grid(61, 6.0)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too coarse")  # the density has a kink at the step
        stepped = solver(mk.ElectronSystem(height * (np.abs(grid.x) > 2.95), 2, grid=grid))
    assert stepped.converged
    assert stepped.energy == pytest.approx(boxed.energy, abs=0.01)


def test_exact_forces_are_the_slopes_of_the_energy():
    before, at, after = mk.solve_two_electrons([hydrogens(bond) for bond in (2.499, 2.5, 2.501)])
    assert at.forces[1] == pytest.approx((before.energy - after.energy) / 0.002, abs=1e-6)


def test_a_correlated_density_can_be_inverted():
    triplet = mk.solve_two_electrons(hydrogens(3.0, n_unpaired=2))
    states = mk.invert(triplet.density, box_length=GRID.box_length)
    assert states.converged
    assert 0 < triplet.kinetic_energy - states.kinetic_energy < 0.01


def test_two_electrons_refuse_and_warn(monkeypatch):
    with pytest.raises(ValueError, match="has 3"):
        mk.solve_two_electrons([hydrogens(2.0), mk.molecule([3], [0.0])])
    with pytest.raises(ValueError, match="coarser"):
        mk.solve_two_electrons(hydrogens(2.0, grid=mk.Grid(5001, 30.0, -15.0)))
    with pytest.warns(mk.SearchWarning, match="not all bound"):
        mk.solve_two_electrons(mk.molecule([1], [0.0], n_electrons=2, n_unpaired=2, grid=GRID))
    monkeypatch.setattr(two_electrons, "_MAX_ITERATIONS", 1)
    with pytest.warns(mk.SearchWarning, match="did not converge"):
        assert not mk.solve_two_electrons(hydrogens(2.0)).converged


# Binding curves


def kohn_sham(charges, positions, **settings):
    return mk.solve_kohn_sham(mk.molecule(charges, positions, **settings))


@pytest.mark.parametrize("distances", [np.linspace(1, 8, 12), [8.0, 1.0], [5.0, 3.0, 3.0, 2.0]])
def test_the_bond_does_not_depend_on_the_scan(distances):
    curve = mk.binding_curve(["Li", "H"], distances, masses=[7, 1])
    best = minimize_scalar(lambda bond: kohn_sham([3, 1], [0, bond]).energy, (3, 3.3), tol=1e-5)
    near, far = (kohn_sham([3, 1], [0, best.x + step]).forces[1] for step in (-0.05, 0.05))
    atoms = kohn_sham([3], [0]).energy + kohn_sham([1], [0]).energy
    assert curve.bond_length == pytest.approx(best.x, abs=1e-3)
    assert curve.depth == pytest.approx(atoms - best.fun, abs=1e-6)
    assert curve.frequency == pytest.approx(np.sqrt((near - far) / 0.1 / (7 / 8 * 1822.888)), 3e-3)
    assert curve.wavenumber == pytest.approx(219_474.63 * curve.frequency)
    assert curve.energies[0] == pytest.approx(kohn_sham([3, 1], [0, distances[0]]).energy)


def test_the_three_methods_on_hydrogen():
    scan = (["H", "H"], [1.0, 2.0, 4.0])
    with_orbitals = mk.binding_curve(*scan, grid=GRID)
    without = mk.binding_curve(*scan, "orbital-free", grid=GRID, functional=mk.VonWeizsacker())
    exact = mk.binding_curve(*scan, "exact", grid=GRID)
    for name in ("energies", "bond_length", "depth", "frequency"):
        assert_allclose(getattr(without, name), getattr(with_orbitals, name), rtol=1e-5)
    assert [with_orbitals.method, without.method, exact.method] == list(
        mk.molecules.methods.METHODS
    )
    far = mk.solve_two_electrons(hydrogens(14.0))
    assert exact.depth == pytest.approx(far.energy - exact.minimum_energy, abs=0.05 * KCAL)


def test_the_exact_curve_of_any_number_of_electrons():
    ion = mk.binding_curve(["H", "H"], [2.0, 3.0, 8.0], "exact", n_electrons=1)
    far = mk.molecule(["H", "H"], [0.0, 8.0], n_electrons=1)
    assert ion.energies[-1] == pytest.approx(far.lowest_level() + far.nuclear_repulsion, abs=1e-6)
    assert ion.separated_energy == pytest.approx(mk.molecule([1], [0]).lowest_level(), abs=1e-6)


def test_an_ion_parts_where_that_costs_least():
    curve = mk.binding_curve(["H", "He"], [1.0, 4.0], n_electrons=2)
    assert curve.separated_energy == kohn_sham([2], [0]).energy


def test_a_curve_without_a_minimum_says_so():
    curve = mk.binding_curve(["H", "H"], [2.5, 3.0, 4.0])
    assert np.isnan([curve.bond_length, curve.depth, curve.frequency]).all()
    assert "no minimum" in repr(curve)


def test_a_curve_passes_each_warning_on_once():
    with pytest.warns(mk.SearchWarning) as caught:
        curve = mk.binding_curve(["Li", "H"], [2.0, 3.0, 4.0], max_iterations=3)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not curve.converged.any()
    assert np.isnan(curve.bond_length)


@pytest.mark.parametrize(
    ("charges", "distances", "settings", "words"),
    [
        ([1], [1.0], {}, "two nuclei"),
        ([1, 1], [], {}, "distances"),
        ([1, 1], [0.0, 1.0], {}, "positive"),
        ([1, 1], [1.0], {"method": "hartree-fock"}, "kohn-sham"),
        ([1, 1], [1.0], {"functional": mk.VonWeizsacker()}, "not functional"),
        ([1, 1], [1.0], {"masses": [1]}, "one for each of the 2"),
        ([1, 1], [30.0], {"grid": GRID}, "not inside"),
        ([3, 1], [3.0], {"method": "exact", "xc": "lda"}, "not xc"),
    ],
)
def test_a_nonsense_curve_is_refused(charges, distances, settings, words):
    with pytest.raises(ValueError, match=words):
        mk.binding_curve(charges, distances, **settings)


def test_the_plots_draw_what_they_are_given():
    curve = mk.binding_curve(["H", "H"], [3.0, 1.0, 2.0])
    ax = mk.plots.binding_curve({r"_cost in $\x$": curve})
    ax.figure.canvas.draw()
    assert_array_equal(ax.lines[0].get_xydata().T, [[1, 2, 3], curve.energies[[1, 2, 0]]])
    assert len(ax.get_legend().get_texts()) == 1

    lithium = kohn_sham([3], [5.0])
    *densities, nuclei = mk.plots.electron_density(lithium).lines
    assert_array_equal([line.get_ydata() for line in densities[1:]], lithium.spin_densities)
    assert_array_equal(nuclei.get_xdata(), [5.0])
    drawn = mk.plots.convergence([lithium]).lines[0].get_ydata()
    assert drawn[0] == pytest.approx(lithium.history[0] - lithium.energy)
    with pytest.raises(ValueError, match="BindingCurve"):
        mk.plots.binding_curve(lithium)


# The command


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        returned = main(["molecule", *shlex.split(line)])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return json.loads(printed.out) if "--json" in line else printed

    return call


def test_the_command_gives_one_energy(command, tmp_path):
    lih = kohn_sham([3, 1], [0, 3])
    printed = command("Li H --bond 3 --method kohn-sham --out lih.csv --plot lih.png")
    assert f"{lih.energy:.6f}" in printed.out
    assert (tmp_path / "lih.png").read_bytes().startswith(b"\x89PNG")
    assert_allclose(mk.read_density(tmp_path / "lih.csv")[0], lih.density)
    found = command("3 H --positions -1.5 1.5 --method kohn-sham --json")
    assert_allclose([found["energy"], *found["forces"]], [lih.energy, *lih.forces])
    chain = "H H H H --bond 1.8 2.2 --method kohn-sham"
    ion = command(f"{chain} --n-electrons 3 --interaction soft-coulomb --json")
    same = kohn_sham([1] * 4, [0, 1.8, 4.0, 5.8], n_electrons=3, interaction="soft-coulomb")
    assert ion["energy"] == pytest.approx(same.energy)
    assert command("He --method exact --json")["energy"] < kohn_sham([2], [0]).energy - 0.03


def test_the_command_takes_every_term_and_any_exact_count(command):
    options = "--n-electrons 1.5 --interaction soft-coulomb --softening 1.2 --field 0.01"
    found = command(f"He {options} --xc exchange --method kohn-sham --json")
    ion = mk.molecule([2], [0], n_electrons=1.5, interaction=mk.SoftCoulomb(1.2), field=0.01)
    same = mk.solve_kohn_sham(ion, xc="exchange")
    assert (found["energy"], found["dipole"]) == (same.energy, same.dipole)
    lithium = command("Li --method exact --json --out lithium.npz")
    assert lithium["energy"] == mk.load("lithium.npz").energy == pytest.approx(-4.21497, abs=2e-4)


def test_the_command_relaxes(command):
    found = command("LiH --bond 2.8 --relax --method both --json --out lih.csv")
    curve = mk.binding_curve(["Li", "H"], [3.0, 3.5])
    assert found["kohn_sham_bonds"] == pytest.approx([curve.bond_length], abs=1e-3)
    assert found["orbital_free_wavenumbers"] == pytest.approx([curve.wavenumber], rel=0.02)
    assert "wavenumbers (1/cm): 24" in command("H2 --bond 2 --relax").out


def test_the_command_takes_the_link_model_unless_told_otherwise(command):
    found = command("Li H --bond 3 --json")
    assert found["reliable"]
    assert found["energy"] == mk.solve_orbital_free(mk.molecule([3, 1], [0, 3])).energy
    parted = mk.solve_kohn_sham(mk.molecule([1, 1], [0, 6]), break_symmetry=True)
    assert command("H H --bond 6 --break-symmetry --json")["energy"] == parted.energy


def test_the_command_scans_a_bond_by_both_methods(command, tmp_path):
    line = "H H --scan 1 3 --points 5 --method both --model von-weizsacker"
    found = command(f"{line} --json --out h2.csv --plot h2.svg")
    curve = mk.binding_curve([1, 1], np.linspace(1, 3, 5))
    assert found["orbital_free_bond_length"] == pytest.approx(curve.bond_length, abs=1e-4)
    assert found["largest_energy_error_kcal"] < 0.01
    table = np.genfromtxt(tmp_path / "h2.csv", delimiter=",", names=True)
    assert_array_equal(table["kohn_sham_energy"], curve.energies)
    assert "<svg" in (tmp_path / "h2.svg").read_text()


def test_the_command_saves_what_load_opens(command):
    command("H H --scan 1 3 --points 3 --method kohn-sham --out curve.npz")
    assert mk.load("curve.npz").depth == mk.binding_curve([1, 1], [1, 2, 3]).depth
    command("Li --method kohn-sham --out atom.npz")
    assert mk.load("atom.npz").energy == kohn_sham([3], [0]).energy


def test_the_command_fails_if_a_calculation_does(command):
    assert "did not converge" in command("Li H --bond 3 --max-iterations 2", status=1).err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Li H", "where the nuclei are"),
        ("Li Xx --bond 3", "no symbol"),
        ("Li H --bond -3", "positive"),
        ("Li H --bond 3 4", "at most 1"),
        ("Li H --scan 8 1", "smaller one first"),
        ("Li H --scan 1 8 --points 1", "--points"),
        ("Li H --scan 1 8 --bond 2", "not allowed"),
        ("H H H --scan 1 8", "two nuclei"),
        ("Li --method exact --xc lda", "--xc"),
        ("Li --xc pbe", "xc must be"),
        ("Li --softening 2", "soft-coulomb"),
        ("Li H --scan 1 8 --field 0.01", "--field"),
        ("Li H --scan 1 8 --relax", "--relax"),
        ("Li --method kohn-sham --model local", "--model"),
        ("Li --method both --out li.npz", "one method"),
    ],
)
def test_the_command_refuses_nonsense_in_one_line(command, line, words):
    printed = command(line, status=2)
    assert words in printed.err
    assert printed.err.count("\n") == 1
