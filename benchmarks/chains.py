"""Hydrogen chains of growing length, with orbitals and without.

`python benchmarks/chains.py docs/chains.png` also draws the figure.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import processes
from harness import duration, table_header, table_row, threads

import mlkedft as mk

LENGTHS = (2, 4, 10, 20, 40, 100, 200, 400, 1000, 4000, 10_000)
LONGEST_WITH_ORBITALS = 1000
# Both solvers are also timed at the loosest tolerance that brings the energy within each of these
# of their own converged one. They are in hartree an atom.
ACCURACIES = (1e-5, 1e-6, 1e-7, 1e-8)


def chain(n_atoms: int) -> mk.ElectronSystem:
    """Bonds of 1.8 and 2.2 bohr in turn."""
    return mk.molecule([1] * n_atoms, np.cumsum(np.resize([2.2, 1.8], n_atoms)))


def orbital_free(n_atoms: int, **options: Any) -> mk.OrbitalFreeResult:
    with warnings.catch_warnings():  # the errors of a long chain add up to over 1 kcal/mol
        warnings.simplefilter("ignore", mk.SearchWarning)
        return mk.solve_orbital_free(chain(n_atoms), **options)


def kohn_sham(n_atoms: int, **options: Any) -> mk.KohnShamResult:
    with warnings.catch_warnings():  # the loose tolerances are meant
        warnings.filterwarnings("ignore", ".*stopped short")
        return mk.solve_kohn_sham(chain(n_atoms), **options)


def best_times(solvers: list[Callable[..., Any]], n_atoms: int) -> list[float]:
    """The solvers take turns, so that a busy spell of the machine hits them alike."""
    times = np.empty((3 if n_atoms > 400 else 7, len(solvers)))
    for turn, index in np.ndindex(times.shape):
        start = time.process_time()
        solvers[index](n_atoms)
        times[turn, index] = time.process_time() - start
    return list(times.min(axis=0))


def allocated_megabytes(n_atoms: int) -> float:
    tracemalloc.start()
    orbital_free(n_atoms)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def stopped_early(solver: Callable[..., Any], n_atoms: int) -> Iterator[Callable[..., Any]]:
    """`solver` with the loosest tolerance, of eight a decade, that reaches each of `ACCURACIES`."""
    energy = cache(lambda tolerance: solver(n_atoms, tolerance=tolerance).energy)
    for accuracy in ACCURACIES:
        tolerance = next(
            each
            for each in np.logspace(-1, -7, 49)
            if abs(energy(each) - energy(1e-7)) < accuracy * n_atoms
        )
        yield partial(solver, tolerance=tolerance)


def report_same_accuracy(n_atoms: int) -> None:
    print(table_header(f"{n_atoms} atoms, to within", "Orbital-free", "Kohn–Sham", "Ratio"))
    stopped = (stopped_early(solver, n_atoms) for solver in (orbital_free, kohn_sham))
    for accuracy, *solvers in zip(ACCURACIES, *stopped, strict=True):
        times = best_times(solvers, n_atoms)
        cells = (
            f"{duration(seconds)}, {solver(n_atoms).n_iterations} steps"
            for seconds, solver in zip(times, solvers, strict=True)
        )
        ratio = f"{times[1] / times[0]:.1f}×"
        print(table_row(f"{accuracy:g} hartree an atom", *cells, ratio), flush=True)


def resident_megabytes(n_atoms: int) -> float:
    """The peak of a new process that does nothing else."""
    here = str(Path(__file__).parent)
    script = f"import sys; sys.path.append({here!r}); import chains; chains.orbital_free({n_atoms})"
    return processes.run([script])[1]


def report() -> dict[int, list[float]]:
    """Print the table. Returns the seconds for each length: orbital-free, and Kohn–Sham if run."""
    titles = "Atoms", "Orbital-free", "Steps", "Memory", "Kohn–Sham", "Ratio", "Error an atom"
    print(table_header(*titles))
    seconds = {}
    with threads(1):
        for n_atoms in LENGTHS:
            found, peer = orbital_free(n_atoms), ["", "", ""]
            assert found.converged
            if n_atoms > LONGEST_WITH_ORBITALS:
                seconds[n_atoms] = best_times([orbital_free], n_atoms)
            else:
                expected = kohn_sham(n_atoms)
                error = (found.energy - expected.energy) * mk.HARTREE_TO_KCAL / n_atoms
                assert expected.converged
                assert abs(error) < 0.3
                seconds[n_atoms] = ours, theirs = best_times([orbital_free, kohn_sham], n_atoms)
                peer = [duration(theirs), f"{theirs / ours:.1f}×", f"{error:+.3f} kcal/mol"]
            memory = f"{allocated_megabytes(n_atoms):.1f} MB"
            own = duration(seconds[n_atoms][0]), found.n_iterations, memory
            print(table_row(n_atoms, *own, *peer), flush=True)
        report_same_accuracy(400)
    peak = resident_megabytes(LENGTHS[-1])
    print(f"\nA process that solves {LENGTHS[-1]:,} atoms peaks at {peak:.0f} MB.")
    return seconds


def draw(seconds: dict[int, list[float]], path: str) -> None:
    from mlkedft.plots import style  # only here, to keep it out of the memory that is measured

    ax = style.axes(xlabel="hydrogen atoms in the chain", ylabel="time (s)")
    both = {n_atoms: times for n_atoms, times in seconds.items() if len(times) == 2}
    lengths, (ours, theirs) = np.array(list(both)), np.array(list(both.values())).T
    ax.loglog(list(seconds), [times[0] for times in seconds.values()], "o-", label="orbital-free")
    ax.loglog(lengths, theirs, "s-", label="Kohn–Sham")
    behind = np.flatnonzero(ours > theirs)
    if len(behind) and behind[-1] + 1 < len(lengths):
        around = behind[-1] + np.array([0, 1])
        crossover = np.exp(np.interp(0, np.log(theirs / ours)[around], np.log(lengths[around])))
        ax.axvline(crossover, color=style.GRAY, ls=":", label=f"equal at {crossover:.0f} atoms")
    ax.legend(frameon=False)
    ax.figure.savefig(path, dpi=150)


if __name__ == "__main__":
    measured = report()
    if len(sys.argv) > 1:
        draw(measured, sys.argv[1])
