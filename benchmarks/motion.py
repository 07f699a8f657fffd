"""A warm step beside Kohn–Sham's. Run with a folder, it draws the figures of docs/motion.md."""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from ase import units
from ase.constraints import FixAtoms
from ase.md.langevin import Langevin
from harness import duration, table_header, table_row, threads
from scipy.optimize import minimize_scalar

import mlkedft as mk
from mlkedft.ase import Calculator, as_atoms
from mlkedft.plots.style import panels

N_ATOMS = 1000


def warm_steps(method: str, n_steps: int) -> tuple[float, np.ndarray, list[int]]:
    """The best time of a step, the last forces, and the memory held after each further step."""
    atoms = as_atoms(mk.molecule([1] * N_ATOMS, np.resize([2.2, 1.8], N_ATOMS).cumsum()))
    atoms.calc = Calculator(method)
    # About how far hydrogen moves in 0.25 fs at room temperature, in Å.
    moves = 0.004 * np.random.default_rng(0).normal(size=N_ATOMS)
    times, held = [], []
    for step in range(4 + n_steps):
        if step == 4:
            forces = atoms.get_forces()
            tracemalloc.start()
        atoms.positions[:, 0] += moves
        start = time.process_time()
        atoms.get_forces()
        times.append(time.process_time() - start)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return min(times[2:4]), forces, held[4:]


def report() -> None:
    with threads(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not reliable")  # the bounds of 1000 atoms add up
        ours, forces, held = warm_steps("orbital-free", 20)
        peer, reference, _ = warm_steps("kohn-sham", 1)
    assert np.abs(forces - reference).max() < 0.05 * np.abs(reference).max()
    titles = "Warm step", "Orbital-free", "Kohn–Sham", "Ratio", "Memory after 5 and 20 steps"
    memory = f"{held[4] / 1e6:.1f} and {held[-1] / 1e6:.1f} MB"
    print(table_header(*titles))
    print(table_row(f"H{N_ATOMS}", duration(ours), duration(peer), f"{peer / ours:.0f}×", memory))


def exchange_path(ax, label: str, solve) -> None:
    """H + H₂: for each difference of the two bonds, the least energy over the shorter one."""

    def least(difference: float) -> float:
        def energy(bond: float) -> float:
            return solve(mk.molecule([1, 1, 1], [0, bond, 2 * bond + difference])).energy

        return minimize_scalar(energy, bounds=(1.4, 2.4), options={"xatol": 0.01}).fun

    differences = np.array([0, 0.3, 0.6, 1, 1.5, 2.2, 3, 4.5, 6, 9])
    energies = np.array([least(each) for each in differences])
    apart = minimize_scalar(
        lambda bond: solve(mk.molecule([1, 1], [0, bond])).energy, bounds=(1.4, 1.9)
    ).fun
    energies = (energies - apart - solve(mk.molecule([1], [0])).energy) * mk.HARTREE_TO_KCAL
    style = "o" if label.startswith("learned") else "-" if label == "exact" else "--"
    mirrored = np.r_[-differences[:0:-1], differences], np.r_[energies[:0:-1], energies]
    ax.plot(*mirrored, style, label=label, markersize=3.5)
    print(f"{label}: symmetric {energies[0]:.2f}, lowest {energies.min():.2f} kcal/mol")


def barrier(path: Path) -> None:
    (ax,) = panels()
    exchange_path(ax, "exact", mk.solve_exact)
    exchange_path(ax, "LDA", mk.solve_kohn_sham)
    exchange_path(ax, "learned", lambda system: mk.solve_orbital_free(system, xc="learned"))
    ax.set(xlabel="difference of the bonds (bohr)", ylabel="E − E(H + H₂) (kcal/mol)")
    ax.legend(frameon=False)
    ax.figure.savefig(path)


def cooling(path: Path, n_atoms: int = 300, n_steps: int = 300) -> None:
    """Even bonds at first, with the two end atoms held, and a thermostat that cools to zero."""
    atoms = as_atoms(mk.molecule([1] * n_atoms, 2.2 * np.arange(n_atoms)))
    atoms.set_constraint([*atoms.constraints, FixAtoms([0, n_atoms - 1])])
    atoms.calc, rng, bonds = Calculator("orbital-free"), np.random.default_rng(0), []
    settings = {"temperature_K": 2000, "friction": 0.1 / units.fs, "fixcm": False, "rng": rng}
    dynamics = Langevin(atoms, 0.5 * units.fs, **settings)
    for step, _ in enumerate(dynamics.irun(n_steps)):
        dynamics.set_temperature(temperature_K=2000 * max(1 - 1.3 * step / n_steps, 0))
        bonds.append(np.diff(atoms.positions[:, 0]) / units.Bohr)
    top, bottom = panels(2)
    alternation = np.diff(bonds, axis=1) * (-1) ** np.arange(n_atoms - 2)
    extent = 0, 0.5 * n_steps, 1, n_atoms - 1
    image = top.imshow(alternation.T, "RdBu", aspect="auto", origin="lower", extent=extent)
    image.set_clim(-1.6, 1.6)
    top.set(xlabel="time (fs)", ylabel="atom")
    top.figure.colorbar(image, ax=top, label="alternation (bohr)")
    bottom.plot(bonds[-1], ".", markersize=3)
    bottom.set(xlabel="bond", ylabel="its last length (bohr)")
    top.figure.savefig(path, dpi=100)
    print("Last bonds, quartiles:", np.percentile(bonds[-1], [25, 75]).round(2))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*not reliable")
    barrier(Path(sys.argv[1], "barrier.png"))
    cooling(Path(sys.argv[1], "dimerization.png"))
