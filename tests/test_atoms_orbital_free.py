"""Atoms without orbitals: the channels, the functionals, the shipped model, and the command."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk
from mlkedft import cli
from mlkedft.atoms import grid as radial
from mlkedft.atoms.elements import atom_of
from mlkedft.atoms.grid import RadialGrid
from mlkedft.atoms.kinetic import OnEvenGrid, ThomasFermi
from mlkedft.atoms.links import RadialLinks, atom_weights
from mlkedft.atoms.orbital_free import Channel
from mlkedft.training import atoms as training
from mlkedft.training.atoms_states import made_up_atom


def error_in_kcal(found, **options):
    true = mk.solve_atom(int(found.nuclear_charge), **options)
    return abs(found.energy - true.energy) * mk.HARTREE_TO_KCAL


@pytest.mark.parametrize("element", ["Li", "C", "Na", "Ar"])
def test_a_light_atom_has_the_energy_and_the_shells_of_kohn_sham(element):
    found, true = mk.solve_atom(element, "orbital-free"), mk.solve_atom(element)
    assert found.reliable
    assert error_in_kcal(found) < 0.3
    assert np.abs(found.partial_densities - true.partial_densities).sum(0) @ true.weights < 0.02
    assert_allclose(found.kinetic_energy, true.kinetic_energy, rtol=1e-3)
    assert found.levels == {}


@pytest.mark.parametrize(("element", "charge"), [("Ti", 0), ("K", 1.3), ("Fe", 2.5), ("Kr", 0)])
def test_a_heavier_one_is_right_to_a_millionth(element, charge):
    found = mk.solve_atom(element, "orbital-free", charge=charge)
    assert_allclose(found.energy, mk.solve_atom(element, charge=charge).energy, rtol=1e-6)


def test_no_level_is_ever_solved_for(monkeypatch):
    solve = RadialGrid.solve

    def only_poisson(grid, potential, sources):
        assert not potential.any()
        return solve(grid, potential, sources)

    monkeypatch.setattr(RadialGrid, "solve", only_poisson)
    monkeypatch.delattr(radial.linalg, "eigvalsh_tridiagonal")
    assert mk.solve_atom("Mg", "orbital-free").reliable


def test_an_atom_beyond_the_training_is_flagged():
    with pytest.warns(mk.SearchWarning) as caught:
        found = mk.solve_atom("Cs", "orbital-free", charge=0.5, max_iterations=60)
    assert not found.reliable
    assert "up to xenon" in " ".join(str(each.message) for each in caught)


def test_von_weizsacker_is_exact_for_one_shell_of_each_l_and_flagged_otherwise():
    options = {"configuration": "1s2 2p4.5 3d1"}
    found = mk.solve_atom("Si", "orbital-free", functional=mk.VonWeizsacker(), **options)
    assert found.reliable
    assert error_in_kcal(found, **options) < 1e-4
    with pytest.warns(mk.SearchWarning, match="Be: The result is not reliable"):
        assert not mk.solve_atom("Be", "orbital-free", functional=mk.VonWeizsacker()).reliable


def test_the_model_finds_the_same_atom_through_an_even_grid():
    as_sum = 1.0 * mk.pretrained_functional("atoms")
    found = mk.solve_atom("Be", "orbital-free", functional=as_sum)
    assert_allclose(found.energy, mk.solve_atom("Be", "orbital-free").energy, atol=1e-5)


def test_a_functional_of_your_own_runs_and_gives_no_verdict():
    local = mk.as_functional(lambda n, grid: 0.1 * grid.integrate(n**3), lambda n, grid: 0.3 * n**2)
    found = mk.solve_atom("Be", "orbital-free", functional=mk.VonWeizsacker() + local)
    assert found.converged
    assert not found.reliable
    assert np.isnan(found.error_bound)


@pytest.mark.parametrize(
    "make",
    [
        lambda grid: RadialLinks(grid, 2, atom_weights()),
        lambda grid: OnEvenGrid(grid, 2, mk.LocalDensity() + 0.5 * mk.VonWeizsacker()),
        lambda grid: OnEvenGrid(grid, 2, mk.LocalDensity()),
        lambda grid: ThomasFermi(grid, 4, 0.2),
    ],
)
def test_every_derivative_is_the_gradient_of_its_energy(make):
    kinetic = make(grid := RadialGrid(4))
    particles = Channel(0, kinetic.count, 2).start(atom_of(4), grid)
    wave = np.cos(3 * np.log(grid.r))
    nudge = 1e-5 * particles * (wave - wave @ particles / kinetic.count)
    rows = np.pad(particles + np.outer([-1, 0, 1], nudge), [(0, 0), (1, 1)]) * (len(grid.r) + 1)
    energy, derivative = kinetic.energy_and_derivative(rows)
    assert_allclose((energy[2] - energy[0]) / 2, derivative[1, 1:-1] @ nudge, rtol=1e-5)


def test_no_made_up_atom_is_near_a_real_one():
    rng = np.random.default_rng(0)
    charges = np.array([made_up_atom(rng).nuclear_charge for _ in range(500)])
    assert np.abs(charges - charges.round()).min() >= 0.15


def test_an_interrupted_training_run_ends_with_the_same_weights(tmp_path, capsys):
    def run(folder, *more):
        training.main([str(tmp_path / folder), "--quick", "--out", str(tmp_path / "a.npz"), *more])
        with np.load(tmp_path / "a.npz") as arrays:
            return dict(arrays)

    whole = run("whole")
    (tmp_path / "half").mkdir()
    for name in ("recipe", "training", "fit-0"):
        shutil.copy(tmp_path / "whole" / f"{name}.npz", tmp_path / "half")
    for name, array in run("half").items():
        assert_array_equal(array, whole[name])
    with pytest.raises(SystemExit):
        run("half", "--seed", "1")
    assert "other settings" in capsys.readouterr().err


def test_results_of_every_method_are_saved_and_loaded(tmp_path):
    results = [mk.solve_atom("B", method) for method in ("kohn-sham", "orbital-free")]
    results.append(mk.solve_atom("H", charge=1))
    mk.save(results, tmp_path / "atoms.npz")
    for loaded, saved in zip(mk.load(tmp_path / "atoms.npz"), results, strict=True):
        assert (repr(loaded), loaded.levels) == (repr(saved), saved.levels)
        assert_array_equal(loaded.density, saved.density)


def test_the_command_compares_methods_and_writes_its_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = ["atom", "10", "--method", "all", "--charge", "1", "--out", "ne.csv", "--plot", "ne.png"]
    assert cli.main([*line, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["levels"] == mk.solve_atom("Ne", charge=1).levels
    assert abs(found["orbital_free_energy_error_kcal"]) < 0.3
    r, weight, *densities = np.loadtxt("ne.csv", delimiter=",", skiprows=1).T
    assert_allclose(densities @ (4 * np.pi * r**2 * weight), [9, 9, 9])
    assert (tmp_path / "ne.png").read_bytes().startswith(b"\x89PNG")

    assert cli.main(["atom", "He", "--out", "he.npz"]) == 0
    assert f"{mk.load('he.npz').energy:.6f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("Xx", 2, "no symbol"),
        ("Ar --model links", 2, "--model does not go with"),
        ("Ar --method both --out ar.npz", 2, "one method's result"),
        ("Ar --max-iterations 1", 1, "did not converge"),
    ],
)
@pytest.mark.filterwarnings("default")
def test_the_command_says_what_is_wrong(line, status, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["atom", *line.split()]) == status
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
