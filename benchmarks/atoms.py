"""The tables of docs/atoms.md.

`python benchmarks/atoms.py docs/atoms.png` also draws the figure.
"""

import sys
import time
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from harness import duration, table_header, table_row, threads

import mlkedft as mk
from mlkedft.atoms.elements import reference_table

HARTREE_TO_EV = 27.211386
GROUPS = {"H to Ar": slice(18), "K to Kr": slice(18, 36), "Rb to Xe": slice(36, 54)}
BEYOND = (55, 56, 60, 70, 79, 86, 92)


def timed(numbers: Iterable[int], method: str, **options: Any) -> tuple[list[mk.AtomResult], float]:
    start = time.process_time()
    return mk.solve_atom(numbers, method, **options), time.process_time() - start


def energies(results: list[mk.AtomResult]) -> np.ndarray:
    return np.array([result.energy for result in results])


def worst(errors: np.ndarray, results: list[mk.AtomResult]) -> str:
    index = np.abs(errors).argmax()
    return f"{abs(errors[index]):.2g} ({results[index].name})"


def accuracy_row(name: str, found: list[mk.AtomResult], true: list[mk.AtomResult]) -> str:
    """No result is left out, whether it converged or not."""
    errors = np.abs(energies(found) - energies(true))
    kcal, bounds = errors * mk.HARTREE_TO_KCAL, np.array([each.error_bound for each in found])
    is_reliable = np.array([each.reliable for each in found])
    counts = [sum(each.converged for each in found), (errors < bounds + 1e-8).sum()]
    counts += [is_reliable.sum(), (is_reliable & (kcal > 1)).sum()]
    sizes = f"{np.median(kcal):.2g}", worst(kcal, found), worst(errors / energies(true), found)
    return table_row(name, len(found), *sizes, *counts)


def random_ions() -> list[tuple[int, float]]:
    """Elements up to xenon with any charge, mostly a small one."""
    rng = np.random.default_rng(0)
    return [(int(z), round(rng.random() ** 3 * (z - 2), 1)) for z in rng.integers(3, 55, 30)]


def measure() -> None:
    true, seconds = timed(range(1, 93), "kohn-sham")
    published = np.array([float(row["energy"]) for row in reference_table()])
    print(
        f"Kohn–Sham, H to U: {sum(each.converged for each in true)} converged in "
        f"{duration(seconds)}; worst {worst(energies(true) - published, true)} hartree."
    )
    mk.solve_atom("Li", "orbital-free")  # compilation is not timed
    found, seconds = timed(range(1, 55), "orbital-free")
    ratio = seconds / timed(range(1, 55), "kohn-sham")[1]
    print(f"Orbital-free, H to Xe: {duration(seconds)}, {ratio:.0f} times Kohn–Sham's time.")

    titles = "Median", "Worst", "Worst share of E", "Converged", "Within bound", "Reliable"
    print(table_header("Atoms", "Cases", *titles, "Reliable, but 1 off"))
    for name, group in GROUPS.items():
        print(accuracy_row(name, found[group], true[group]))
    ions = [
        [mk.solve_atom(z, method, charge=charge) for z, charge in random_ions()]
        for method in ("orbital-free", "kohn-sham")
    ]
    print(accuracy_row("Random ions", *ions))
    beyond = mk.solve_atom(BEYOND, "orbital-free", max_iterations=100)
    print(accuracy_row("Beyond Xe", beyond, [true[z - 1] for z in BEYOND]))

    ours, theirs = (
        energies(mk.solve_atom(range(1, 19), method, charge=1)) - energies(neutral[:18])
        for method, neutral in [("orbital-free", found), ("kohn-sham", true)]
    )
    errors = (ours - theirs) * HARTREE_TO_EV
    median = np.median(np.abs(errors))
    print(f"\nIonization, H to Ar, in eV: median {median:.2g}, worst {worst(errors, found)}.")

    noble = (2, 10, 18, 36, 54)
    print(table_header("Method", *(true[z - 1].name for z in noble)))
    rows = {
        "Kohn–Sham": [true[z - 1] for z in noble],
        "Orbital-free": [found[z - 1] for z in noble],
    }
    for inverse in (9, 5, 1):
        results = mk.solve_atom(noble, "thomas-fermi", weizsacker_share=1 / inverse)
        rows[f"Thomas–Fermi + T_W/{inverse}".removesuffix("/1")] = results
    for name, results in rows.items():
        print(table_row(name, *(f"{energy:.4f}".replace("-", "−") for energy in energies(results))))


def report() -> None:
    with threads(1), warnings.catch_warnings(action="ignore", category=mk.SearchWarning):
        measure()


if __name__ == "__main__":
    report()
    for path in sys.argv[1:]:
        argon = [
            mk.solve_atom("Ar", name) for name in ("kohn-sham", "orbital-free", "thomas-fermi")
        ]
        mk.plots.radial_density(argon).figure.savefig(path, dpi=160)
