"""`invert` beside iDEA's reverse engineering, and its cost on finer grids and for more particles.

iDEA is under the GPL, so only benchmarks import it.
"""

import time
from types import SimpleNamespace

import iDEA
import numpy as np
from harness import best_time, duration, table_header, table_row, threads
from numpy.testing import assert_allclose
from scaling import cost

import mlkedft as mk
from mlkedft.utils.checks import Array

GRID = mk.Grid(201, 20, -10)
DENSITY_ERROR = 1e-5  # ∫|n[v] − n| in particles, which both must reach
MOST_PEER_STEPS = 5000  # iDEA itself would go on for ever
PEER_STEPS = 1.0, 3.0  # iDEA's default, and a larger one that takes fewer steps here


def with_idea(density: Array, external: Array, step: float) -> tuple[Array, int, float]:
    """The potential between the walls, the number of steps, and the seconds they took."""
    x, n_steps = GRID.x[1:-1], 0

    def solve(*arguments, **options):
        nonlocal n_steps
        n_steps += 1
        assert n_steps < MOST_PEER_STEPS, "iDEA did not converge"
        return iDEA.methods.non_interacting.solve(*arguments, **options)

    system = iDEA.system.System(x, external[1:-1].copy(), np.zeros((len(x), len(x))), "uu")
    method, start = SimpleNamespace(solve=solve), time.process_time()
    found = iDEA.reverse_engineering.reverse(
        system, density[1:-1], method, mu=step, tol=DENSITY_ERROR, silent=True
    )
    return found.v_ext, n_steps, time.process_time() - start


def beside_idea() -> None:
    """Two interacting electrons of one spin. iDEA starts from their external potential."""
    print(table_header("Density, 201 points", "Ours", "iDEA's `mu`", "iDEA", "Ratio"))
    wells = {
        "Harmonic well": GRID.x**2 / 32,
        "Two soft-Coulomb wells": -sum(2 / np.hypot(GRID.x - x, 1) for x in (-1.5, 1.5)),
    }
    for name, external in wells.items():
        system = mk.ElectronSystem(external, 2, grid=GRID, n_unpaired=2, interaction="soft-coulomb")
        density = mk.solve_two_electrons(system).density
        ours = mk.invert(density, box_length=GRID.box_length)
        assert ours.density_error < DENSITY_ERROR
        seconds = best_time(lambda density=density: mk.invert(density, box_length=GRID.box_length))
        for step in PEER_STEPS:
            potential, n_steps, peer = with_idea(density, external, step)
            difference = (potential - ours.potential[1:-1])[density[1:-1] > 1e-3]
            assert_allclose(difference, difference.mean(), atol=1e-3)
            cells = f"{duration(seconds)}, {ours.n_iterations} steps", f"{step:g}"
            theirs = f"{duration(peer)}, {n_steps} steps", f"{peer / seconds:.0f}×"
            print(table_row(name, *cells, *theirs), flush=True)


def growth() -> None:
    sizes = 501, 5001, 50_001
    print(table_header("`invert`, a lattice", *(f"{size} points" for size in sizes)))
    for n_particles in 2, 5, 20:
        cells = []
        for size in sizes[: 2 if n_particles > 5 else 3]:
            potential = 300 * np.cos(14 * np.pi * mk.Grid(size).x + 1)
            density = mk.solve(potential, n_particles).density
            assert mk.invert(density).converged
            seconds, peak = cost(lambda density=density: mk.invert(density))
            cells.append(f"{duration(seconds)}, {peak:.1f} MB")
        print(table_row(f"N = {n_particles}", *cells, *[""] * (3 - len(cells))), flush=True)


def report() -> None:
    with threads(1):
        beside_idea()
        growth()
