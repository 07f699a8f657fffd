"""The shipped XC model against exact energies, and what users do with it."""

import json
from importlib.resources import files

import numpy as np
import pytest

import mlkedft as mk
from mlkedft.cli import main
from mlkedft.study.scorecard import exact_molecules
from mlkedft.study.scorecard.exact_molecules import even, exact_energy

SOLVERS = mk.solve_kohn_sham, mk.solve_orbital_free
KCAL = 1 / mk.HARTREE_TO_KCAL


def test_the_file_is_small():
    assert len((files("mlkedft") / "data/xc.npz").read_bytes()) < 5e6


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(
    "case",
    [even([4]), even([3, 1], 3.2), even([4, 1], 3), even([1] * 5, 2), even([1] * 4, 5)],
    ids=str,
)
def test_it_is_chemically_accurate_and_says_so(solve, case):
    found = solve(case.system(), xc="learned")
    assert found.energy == pytest.approx(exact_energy(case), abs=KCAL)
    assert (found.converged, found.reliable, found.xc) == (True, True, "learned")


@pytest.mark.filterwarnings("ignore::mlkedft.SearchWarning")
@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("charges", [[1, 1], [3, 1], [1] * 4], ids=str)
def test_bonds_break_into_their_atoms(solve, charges):
    found = solve(even(charges, 30).system(), xc="learned")
    atoms = sum(solve(even([z]).system(), xc="learned").energy for z in charges)
    assert found.converged
    assert found.energy == pytest.approx(atoms, abs=0.3 * KCAL)


@pytest.mark.filterwarnings("ignore::mlkedft.SearchWarning")
@pytest.mark.parametrize(
    "bond", [16, pytest.param(30, marks=pytest.mark.xfail(strict=True, reason="1.5 too high"))]
)
def test_kohn_sham_does_not_stay_with_a_shared_electron_if_a_whole_one_is_lower(bond):
    found = mk.solve_kohn_sham(even([2, 2], bond, 1).system(), xc="learned")
    assert found.converged
    assert found.energy < exact_energy(even([2])) + exact_energy(even([2], 0, 1)) + 0.3 * KCAL


def test_it_works_without_nuclei():
    grid = mk.Grid(201, 16.0, -8.0)
    trap = mk.ElectronSystem(0.05 * grid.x**2, 3, grid=grid)
    assert mk.solve_kohn_sham(trap, xc="learned").energy == pytest.approx(
        mk.solve_exact(trap).energy, abs=KCAL
    )


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_density_unlike_any_in_its_training_is_doubted(solve):
    grid = mk.Grid(201, 0.6)
    with pytest.warns(mk.SearchWarning) as caught:
        found = solve(mk.ElectronSystem(0 * grid.x, 4, grid=grid), xc="learned")
    assert not found.reliable
    assert any("exact energy" in str(each.message) for each in caught)


def test_forces_are_the_slope_of_the_energy():
    lih = even([3, 1], 4).system()
    above, below = (
        mk.solve_kohn_sham(lih.with_positions([0, 4 + side]), xc="learned").energy
        for side in (1e-3, -1e-3)
    )
    force = mk.solve_kohn_sham(lih, xc="learned").forces[1]
    assert force == pytest.approx((below - above) / 2e-3, abs=1e-5)


@pytest.mark.filterwarnings("ignore::mlkedft.SearchWarning")
def test_fine_tuning_learns_new_states_and_keeps_the_old():
    def boxed(length):
        return mk.ElectronSystem(np.zeros(101), 2, grid=mk.Grid(101, length))

    def error(model, system, exact):
        return abs(mk.solve_kohn_sham(system, xc=model).energy - exact)

    shipped = mk.pretrained_xc()
    tuned = shipped.fine_tune(mk.solve_exact([boxed(x) for x in (0.9, 1.1, 1.3)]), n_steps=150)
    exact = mk.solve_exact(boxed(1.0)).energy
    assert error(tuned, boxed(1.0), exact) < error(shipped, boxed(1.0), exact) / 2
    lih = even([3, 1], 3.2)
    assert error(tuned, lih.system(), exact_energy(lih)) < KCAL


@pytest.mark.filterwarnings("ignore::mlkedft.SearchWarning")
def test_the_command_trains_a_model_for_another_interaction(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    h2 = "molecule H H --interaction soft-coulomb"
    assert not main(f"{h2} --scan 1 3 --points 5 --method exact --out exact.npz".split())
    assert not main(["train", "exact.npz", "--model", "xc", "--steps", "300", "--out", "xc.npz"])
    capsys.readouterr()
    assert not main(f"{h2} --positions 0 1.8 --method kohn-sham --xc xc.npz --json".split())
    exact = mk.solve_exact(mk.molecule([1, 1], [0, 1.8], interaction="soft-coulomb"))
    assert json.loads(capsys.readouterr().out)["energy"] == pytest.approx(exact.energy, abs=KCAL)
    assert (
        main(["train", "exact.npz", "--model", "xc", "--start", "learned", "--out", "tuned.npz"])
        == 2
    )
    assert "soft-coulomb" in capsys.readouterr().err


def test_every_case_has_a_shipped_energy_and_one_is_computed_again():
    lines = (files("mlkedft") / "data/exact_molecules.csv").read_text("utf-8").splitlines()
    assert len([line for line in lines if line[0].isdigit()]) == len(exact_molecules.all_cases())
    case = even([1, 1], 5)
    assert exact_energy(case) == pytest.approx(
        mk.solve_two_electrons(case.system()).energy, abs=1e-4
    )


def test_the_scorecard_reports_what_a_user_would_measure():
    card = mk.molecule_scorecard(xc="exchange", groups=["one electron", "straight line of E(N)"])
    hydrogen = mk.solve_kohn_sham(even([1]).system(), xc="exchange")
    assert card.errors[0, 0] * KCAL == pytest.approx(
        hydrogen.energy - hydrogen.system.lowest_level(), abs=1e-6
    )
    ends = [mk.solve_kohn_sham(even([2], 0, charge).system()).energy for charge in (0, 0.5, 1)]
    assert card.errors[1, 4] * KCAL == pytest.approx(np.dot(ends, [-0.5, 1, -0.5]), abs=1e-9)
    assert card.score("one electron", 2).maximum < 0.001
    assert "whole electrons" in str(card)
    with pytest.raises(ValueError, match="groups must be"):
        mk.molecule_scorecard(groups=["bonds"])


def test_the_scorecard_survives_a_functional_that_raises():
    def broken(spin_densities, grid):
        raise RuntimeError("<no>")

    card = mk.molecule_scorecard(xc=broken, groups=["one electron"])
    assert card["one electron"].converged == 0
    assert "&lt;no&gt;" in card._repr_html_()


def test_an_ion_of_three_fragments_is_not_reliable():
    with pytest.warns(mk.SearchWarning, match="three or more fragments"):
        assert not mk.solve_kohn_sham(
            mk.molecule([2, 2, 1], [0, 6, 13], n_electrons=4), xc="learned"
        ).reliable
