"""Moving nuclei: relaxation, vibrations, and ASE."""

import gc
import subprocess
import sys
import warnings
import weakref

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.calculator import PropertyNotImplementedError, SCFError
from ase.constraints import FixAtoms
from ase.io import read
from ase.md.langevin import Langevin
from ase.md.verlet import VelocityVerlet
from ase.mep import NEB
from ase.optimize import BFGS
from numpy.testing import assert_allclose

import mlkedft as mk
from mlkedft.ase import Calculator, as_atoms

KCAL = 1 / mk.HARTREE_TO_KCAL
LIH = mk.molecule(["Li", "H"], [0.0, 2.8])


def bonds(result):
    return np.diff(result.system.positions)


def test_a_diatomic_relaxes_to_the_minimum_of_its_curve():
    curve = mk.binding_curve(["Li", "H"], [3.0, 3.5], xc="exchange", masses=[7, 2])
    found = mk.relax(mk.molecule(["H", "Li"], [9.0, 4.0]), xc="exchange")
    assert found.reliable
    assert -bonds(found) == pytest.approx([curve.bond_length], abs=1e-3)
    assert found.system.positions.mean() == pytest.approx(6.5)
    modes = mk.vibrations(found, xc="exchange", masses=[2, 7])
    assert modes.reliable
    assert modes.wavenumbers == pytest.approx([curve.wavenumber], rel=2e-3)
    assert modes.zero_point_energy == pytest.approx(curve.frequency / 2, rel=2e-3)
    assert modes.modes @ modes.masses == pytest.approx([0], abs=1e-12)


@pytest.mark.parametrize(
    ("charges", "start"),
    [([4, 1], [0, 3.5]), ([1, 4, 1], [0, 3, 7]), ([1] * 6, np.arange(6) * 2.2)],
)
def test_orbital_free_agrees_with_kohn_sham(charges, start):
    reference, found = (
        mk.vibrations(mk.relax(mk.molecule(charges, start), method), method)
        for method in ("kohn-sham", "orbital-free")
    )
    assert_allclose(bonds(found.result), bonds(reference.result), atol=0.02)
    assert_allclose(found.wavenumbers, reference.wavenumbers, rtol=0.02)


def test_the_exact_solver_relaxes():
    ion = mk.molecule(["He", "H"], [0.0, 3.0], n_electrons=1, grid=mk.Grid(241, 30.0, -13.0))
    with pytest.warns(mk.SearchWarning, match="falls apart"):
        mk.relax(mk.molecule([2, 2], [0, 6], n_electrons=1, grid=ion.grid), "exact")
    curve = mk.binding_curve(["H", "H"], [2.0, 3.0], "exact", n_electrons=1)
    found = mk.relax(mk.molecule(["H", "H"], [0.0, 2.0], n_electrons=1), "exact")
    assert bonds(found) == pytest.approx([curve.bond_length], abs=2e-3)
    assert mk.vibrations(found, "exact").wavenumbers == pytest.approx([curve.wavenumber], rel=5e-3)


def test_an_atom_in_a_trap_moves_and_vibrates_as_a_whole():
    """The trap holds the electrons alone. They follow the nucleus but for a small polarization."""
    atom = mk.molecule(["He"], [1.0])
    trap = 0.001 * (atom.grid.x - 0.3) ** 2 / 2
    nuclei = {"charges": atom.charges, "positions": atom.positions}
    found = mk.relax(mk.ElectronSystem(atom.potential + trap, 2, grid=atom.grid, **nuclei))
    assert found.system.positions == pytest.approx([0.3], abs=0.02)
    assert mk.vibrations(found).hessian[0, 0] == pytest.approx(2 * 0.001, rel=0.01)


def test_a_saddle_point_is_reported():
    ring = mk.molecule(["He", "H", "He"], [-4.0, 0.0, 4.0], n_electrons=4)
    squeezed = 0.5 * np.exp(-(ring.grid.x**2)) + 0.002 * ring.grid.x**2
    nuclei = {"charges": ring.charges, "positions": ring.positions}
    system = mk.ElectronSystem(ring.potential + squeezed, 4, grid=ring.grid, **nuclei)
    with pytest.warns(mk.SearchWarning, match="saddle point"):
        top = mk.relax(system)
    assert top.converged
    assert not top.reliable
    with pytest.warns(mk.SearchWarning, match="saddle point"):
        modes = mk.vibrations(top)
    assert modes.wavenumbers[0] < 0
    assert mk.plots.modes(modes).get_yticklabels()[0].get_text().endswith("i")
    lower = mk.relax(top.system.with_positions(top.system.positions + 0.3 * modes.modes[0]))
    assert lower.energy < top.energy - 0.1 * KCAL


def test_a_molecule_that_falls_apart_is_reported():
    with pytest.warns(mk.SearchWarning, match="falls apart"):
        assert not mk.relax(mk.molecule(["He", "H"], [0.0, 4.0], n_electrons=1)).reliable


def test_unfinished_and_doubtful_steps_are_reported():
    with pytest.warns(mk.SearchWarning, match="did not come to rest"):
        assert not mk.relax(LIH, max_steps=2).converged
    with pytest.warns(mk.SearchWarning) as caught:
        assert not mk.relax(LIH, max_iterations=2).converged
    assert "The electrons failed" in str(caught[-1].message)
    with pytest.warns(mk.SearchWarning, match=r"In \d+ of \d+ steps: .*too narrow") as caught:
        mk.relax(mk.molecule(["Li", "H"], [0.0, 3.2], grid=mk.Grid(201, 16.0, -7.0)))
    assert caught[0].filename == __file__
    with pytest.warns(mk.SearchWarning, match="from any minimum"):
        assert not mk.vibrations(LIH).reliable


@pytest.mark.parametrize(
    ("function", "system", "options", "words"),
    [
        (mk.relax, mk.ElectronSystem(np.zeros(9), 1, grid=mk.Grid(9)), {}, "nuclei to move"),
        (mk.relax, LIH, {"method": "hartree-fock"}, "kohn-sham"),
        (mk.relax, LIH, {"force_tolerance": 0}, "force_tolerance"),
        (mk.relax, mk.molecule([2], [0], n_electrons=1, field=0.01), {}, "ion in a field"),
        (mk.vibrations, LIH, {"functional": mk.VonWeizsacker()}, "not functional"),
        (mk.vibrations, LIH, {"masses": [1]}, "one for each"),
        (mk.vibrations, mk.molecule([1.5, 0.5], [0, 2]), {}, "give masses"),
        (mk.vibrations, mk.molecule([1] * 2001, np.arange(2001)), {}, "limit"),
    ],
)
def test_nonsense_is_refused(function, system, options, words):
    with pytest.raises(ValueError, match=words):
        function(system, **options)


# ASE


def with_calculator(system, *arguments, **options):
    atoms = as_atoms(system)
    atoms.calc = Calculator(*arguments, **options)
    return atoms


def test_the_calculator_speaks_ases_units():
    system = mk.molecule(["Li", "H"], [1.0, 4.0], n_electrons=3, field=0.002)
    found = mk.solve_kohn_sham(system, xc="exchange")
    atoms = with_calculator(system, xc="exchange", field=0.002 * 51.42207)
    assert atoms.get_potential_energy() == pytest.approx(found.energy * 27.211386)
    assert_allclose(atoms.get_forces(), np.outer(found.forces, [51.42207, 0, 0]), rtol=1e-4)
    assert_allclose(atoms.get_dipole_moment(), [found.dipole * 0.529177, 0, 0], rtol=1e-5)
    with pytest.raises(PropertyNotImplementedError):
        atoms.calc.get_stress(atoms)


def test_the_calculator_recomputes_only_after_a_change():
    atoms = with_calculator(LIH)
    energy, first = atoms.get_potential_energy(), atoms.calc.result
    atoms.get_forces()
    assert atoms.calc.result is first
    atoms.positions[1, 0] += 0.01
    assert atoms.get_potential_energy() != energy
    assert atoms.calc.result.n_iterations < first.n_iterations
    atoms.set_initial_charges([1, 0])
    atoms.get_forces()
    assert atoms.calc.result.system.n_electrons == 3
    atoms.calc.set(method="orbital-free")
    atoms.get_forces()
    assert isinstance(atoms.calc.result, mk.OrbitalFreeResult)


def test_the_calculator_refuses_by_name():
    for atoms, words in [
        (Atoms("H2", [[0, 0, 0], [0, 0, 0.8]]), "Atom 1 is off the x axis"),
        (Atoms("H2", [[0, 0, 0], [0.8, 0, 0]], cell=[5, 5, 5], pbc=True), "Periodic"),
    ]:
        atoms.calc = Calculator()
        for _ in range(2):  # a refusal is not cached as a result
            with pytest.raises(ValueError, match=words):
                atoms.get_potential_energy()
    with pytest.raises(ValueError, match="not kpts"):
        Calculator(kpts=4)
    with pytest.raises(SCFError), warnings.catch_warnings(action="ignore"):
        with_calculator(LIH, max_iterations=2).get_forces()


def test_a_missing_ase_is_named():
    script = "import sys; sys.modules['ase'] = None; import mlkedft.ase"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install 'mlkedft[ase]'" in ended.stderr


def test_an_optimizer_a_thermostat_and_a_trajectory_file(tmp_path):
    atoms = with_calculator(LIH, "orbital-free", xc=mk.as_xc("lda"))
    with BFGS(atoms, logfile=None, trajectory=str(tmp_path / "path.traj")) as optimizer:
        assert optimizer.run(fmax=1e-3)
    assert atoms.get_distance(0, 1) / units.Bohr == pytest.approx(bonds(mk.relax(LIH))[0], abs=0.02)
    assert read(tmp_path / "path.traj").get_potential_energy() == atoms.get_potential_energy()
    settings = {"temperature_K": 300, "friction": 0.1, "fixcm": False}
    dynamics, path = Langevin(atoms, 0.2 * units.fs, rng=np.random.default_rng(0), **settings), []
    dynamics.attach(lambda: path.append(atoms.calc.result))
    dynamics.run(5)
    assert atoms.get_kinetic_energy() > 0
    assert_allclose(
        mk.plots.trajectory(path).lines[0].get_ydata()[-1], atoms.positions[0, 0] / units.Bohr
    )


def test_a_nudged_elastic_band_finds_the_symmetric_top():
    """A proton hops between two helium atoms that are held in place."""
    path = [[0.0, x, 9.0] for x in (2.5, 4.0, 6.5)]
    images = [with_calculator(mk.molecule([2, 1, 2], x, n_electrons=4)) for x in path]
    for image in images:
        image.set_constraint(FixAtoms([0, 2]))
    band = NEB(images, climb=True, method="improvedtangent")
    assert BFGS(band, logfile=None).run(fmax=0.005, steps=30)
    assert images[1].get_distance(0, 1) == pytest.approx(images[1].get_distance(1, 2), abs=0.02)


@pytest.mark.parametrize(
    ("method", "n_steps"),
    [("kohn-sham", 150), pytest.param("orbital-free", 1000, marks=pytest.mark.slow)],
)
def test_verlet_conserves_the_energy_while_the_grid_follows(method, n_steps):
    atoms, energies = with_calculator(LIH, method), np.zeros(n_steps + 1)
    atoms.set_velocities(np.full((2, 1), 6 / (n_steps * 0.1 * units.fs)) * [1, 0, 0])
    dynamics = VelocityVerlet(atoms, 0.1 * units.fs)
    for step, _ in enumerate(dynamics.irun(n_steps)):
        energies[step] = atoms.get_total_energy()
    assert atoms.calc.result.grid.origin > LIH.grid.origin + 5
    assert np.ptp(energies) < 0.02 * units.kcal / units.mol


def test_a_step_keeps_nothing_of_those_long_before_it():
    atoms = with_calculator(LIH)
    atoms.get_forces()
    first = weakref.ref(atoms.calc.result.system.potential)
    for _ in range(2):
        atoms.positions[1, 0] += 0.01
        atoms.get_forces()
    gc.collect()
    assert first() is None
