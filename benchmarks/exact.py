"""Print the tables of docs/exact.md.

Run alone, it takes the names of parts: accuracy, estimates, chains, peers.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import exact_peers
import numpy as np
from harness import duration, table_header, table_row, threads
from joblib.externals.loky import ProcessPoolExecutor

import mlkedft as mk
from mlkedft.exact.grid import HARTREE_TO_KCAL as KCAL
from mlkedft.many_body.mean_field import rough_layouts
from mlkedft.many_body.refinement import solve_on_sites
from mlkedft.many_body.sites import make_sites

EQUAL_ACCURACY = 0.03 / KCAL
TIGHTER = 5  # a reference has the default tolerance divided by this
GRID = mk.Grid(481, 48.0, -24.0)


def chain(count: int, bond: float, **options: Any) -> mk.ElectronSystem:
    return mk.molecule([1] * count, bond * np.arange(count), **options)


def timed(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[Any, float]:
    """The outcome, and the least CPU time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        outcome = function(*arguments)
        times.append(time.process_time() - start)
    return outcome, min(times)


def error_of(found: mk.ExactResult) -> float:
    """Against a tighter run, or against the solver on the whole grid where there is one."""
    if found.system.n_electrons == 2:
        return found.energy - mk.solve_two_electrons(found.system).energy
    return found.energy - mk.solve_exact(found.system, tolerance=found.tolerance / TIGHTER).energy


def accuracy() -> None:
    print(table_header("Chain", "Bond", "Error", "Estimate", "Sites", "States", "Time"))
    for count, bond in [(4, 2.0), *((12, bond) for bond in (10.0, 6.5, 4.0, 2.0, 0.9))]:
        found, seconds = timed(mk.solve_exact, chain(count, bond))
        errors = f"{KCAL * error_of(found):.3f}", f"{KCAL * found.error_estimate:.3f}"
        sizes = found.n_sites, found.bond_dimension, duration(seconds)
        print(table_row(f"H{count}", bond, *errors, *sizes), flush=True)


def random_systems(random: np.random.Generator) -> Iterator[tuple[str, mk.ElectronSystem]]:
    """One system of each family."""

    def molecule(bonds: tuple[float, float], charge: int = 0, **options: Any) -> mk.ElectronSystem:
        charges = random.choice([1, 2, 3], random.integers(2, 6), p=[0.7, 0.2, 0.1])
        charges = charges[: max(2, np.searchsorted(np.cumsum(charges), 7, "right"))]
        count = max(int(charges.sum()) - charge, 2)
        if options.pop("high_spin", False):
            options["n_unpaired"] = min(count % 2 + 2, count)
        options.setdefault("interaction", str(random.choice(["exponential", "soft-coulomb"])))
        positions = np.cumsum(random.uniform(*bonds, len(charges)))
        return mk.molecule(charges, positions - positions.mean(), n_electrons=count, **options)

    def wells(count: int, **options: Any) -> mk.ElectronSystem:
        depths, places, widths = random.uniform([1, -10, 1], [4, 10, 3], (3, 3)).T
        potential = -np.exp(-(((GRID.x[:, None] - places) / widths) ** 2)) @ depths
        return mk.ElectronSystem(potential, count, grid=GRID, **options)

    yield "Molecules, bonds of 0.9 to 4", molecule((0.9, 4))
    yield "Stretched, bonds of 4 to 10", molecule((4, 10))
    yield "Cations, bonds of 1 to 8", molecule((1, 8), int(random.integers(1, 3)))
    yield "High spin", molecule((1.5, 6), high_spin=True)
    yield "In a field of up to 0.005", molecule((1, 6), field=random.uniform(0, 0.005))
    yield (
        "Softening of 0.4 to 2",
        molecule((1, 5), interaction=mk.SoftCoulomb(random.uniform(0.4, 2))),
    )
    yield "Three Gaussian wells", wells(int(random.integers(2, 7)))
    count, (trap, coupling) = int(random.integers(2, 7)), random.uniform([0.1, -0.1], [0.6, 0.5])
    springs = {"interaction": lambda distance: coupling * trap * distance**2 / 2}
    yield "Harmonic coupling", mk.ElectronSystem(trap * GRID.x**2 / 2, count, grid=GRID, **springs)


def estimates(seed: int = 1, n_each: int = 5) -> None:
    random, rows = np.random.default_rng(seed), {}
    with warnings.catch_warnings(action="ignore"):  # the unreliable ones count too
        for _ in range(n_each):
            for family, system in random_systems(random):
                found, seconds = timed(mk.solve_exact, system)
                row = abs(error_of(found)), found.error_estimate, seconds, found.converged
                rows.setdefault(family, []).append(row)
    titles = "Converged", "Mean error", "Worst", "Worst error / estimate", "Median time"
    print(table_header(f"{n_each} systems each", *titles))
    for family, table in rows.items():
        errors, bounds, seconds, converged = np.transpose(table)
        cells = f"{KCAL * errors.mean():.3f}", f"{KCAL * errors.max():.3f}"
        ratio, median = f"{(errors / bounds).max():.2f}", duration(np.median(seconds))
        print(table_row(family, int(converged.sum()), *cells, ratio, median), flush=True)


def in_own_process(count: int) -> tuple[mk.ExactResult, float, float]:
    with threads(1):
        mk.solve_exact(chain(3, 2.0))
        found, seconds = timed(mk.solve_exact, chain(count, 2.0), repeats=1 + (count < 30))
    unit = 1 if sys.platform == "darwin" else 1024
    return found, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def chains() -> None:
    print(
        table_header(
            "Bonds of 2", "Error an atom", "Estimate", "Sites", "States", "Time", "To H10", "Memory"
        )
    )
    first = None
    for count in 10, 40:
        with ProcessPoolExecutor(1) as pool:
            found, seconds, memory = pool.submit(in_own_process, count).result()
        first = first or seconds
        # A reference for the longest chain would take minutes.
        error = f"{KCAL * error_of(found) / count:.4f}" if count < 30 else ""
        estimate = f"{KCAL * found.error_estimate / count:.4f}"
        cells = error, estimate, found.n_sites, found.bond_dimension
        costs = duration(seconds), f"{seconds / first:.1f}×", f"{memory:.0f} MB"
        print(table_row(f"H{count}", *cells, *costs), flush=True)


def beside_dmrg(peer: str, sweeps: Callable[..., Any], count: int, sizes: list[int]) -> None:
    """The peer stops at its first sweep that is accurate enough, and its set-up is not timed."""
    layout = rough_layouts(chain(count, 2.0))[0][0]
    sites = make_sites(layout, 4.0)
    limit = solve_on_sites(layout, sites, 1e-5)
    ours, seconds = timed(solve_on_sites, layout, sites, 1e-4, repeats=3)
    assert abs(ours.energy - limit.energy) < EQUAL_ACCURACY
    occupations, times = limit.correlations.density_matrix.diagonal().copy(), []
    for size in sizes:
        for energy, so_far in sweeps(sites, occupations, size):
            if abs(energy - limit.energy) < EQUAL_ACCURACY:
                times.append(so_far)
                break
    assert times, f"{peer} and solve_exact disagree"
    cells = duration(seconds), duration(min(times)), f"{min(times) / seconds:.0f}×"
    print(table_row(f"H{count} on {len(sites.positions)} sites", peer, *cells), flush=True)


def beside_idea() -> None:
    """On a ladder of grids, iDEA stops at the first that is accurate enough."""
    lithium = mk.molecule(["Li"], [0.0], interaction="soft-coulomb")
    ours, seconds = timed(mk.solve_exact, lithium, repeats=5)
    limit = mk.solve_exact(lithium, tolerance=1e-6).energy
    assert abs(ours.energy - limit) < EQUAL_ACCURACY
    for half_width, spacing in (10, 0.5), (10, 0.4), (12, 0.3):
        energy, peer = exact_peers.idea_lithium(half_width, spacing)
        if abs(energy - limit) < EQUAL_ACCURACY:
            name = f"iDEA, ±{half_width} bohr at a spacing of {spacing}"
            cells = duration(seconds), duration(peer), f"{peer / seconds:.0f}×"
            return print(table_row("Soft-Coulomb Li", name, *cells), flush=True)
    raise AssertionError("iDEA and solve_exact disagree")


def peers() -> None:
    print(table_header("To 0.03 kcal/mol", "Peer", "Ours", "Peer's", "Ratio"))
    jobs = {
        "block2": lambda: beside_dmrg("block2", exact_peers.block2_sweeps, 10, [56]),
        "tenpy": lambda: beside_dmrg("TeNPy", exact_peers.tenpy_sweeps, 4, [50]),
        "iDEA": beside_idea,
    }
    for module, job in jobs.items():
        if find_spec(module):
            job()
        else:
            print(f"Skipped: {module} is not installed.")


def report(parts: list[str] | None = None) -> None:
    known = {part.__name__: part for part in (accuracy, estimates, chains, peers)}
    with threads(1):
        mk.solve_exact(chain(3, 2.0))  # compiles
        for name in parts or known:
            known[name]()


if __name__ == "__main__":
    report(sys.argv[1:])
