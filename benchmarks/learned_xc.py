"""The learned XC model: a step beside one with the LDA, and a whole chain beside `solve_exact`."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import duration, table_header, table_row, threads

import mlkedft as mk


def chain(n_atoms: int) -> mk.ElectronSystem:
    return mk.molecule([1] * n_atoms, 1.8 * np.arange(n_atoms))


def timed(function: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least processor time of a few calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def report() -> None:
    systems = {"LiH": mk.molecule([3, 1], [0, 3.2]), "H₂₀": chain(20)}
    with threads(1), warnings.catch_warnings(action="ignore"):
        print(table_header("System", "Solver", "A step, LDA", "Learned", "Ratio", "Steps"))
        for name, system in systems.items():
            for solve in mk.solve_kohn_sham, mk.solve_orbital_free:
                runs = [timed(partial(solve, system, xc=xc), 4) for xc in ("lda", "learned")]
                assert all(found.converged for _, found in runs)
                lda, learned = (seconds / found.n_iterations for seconds, found in runs)
                steps = " and ".join(str(found.n_iterations) for _, found in runs)
                cells = duration(lda), duration(learned), f"{learned / lda:.1f}×", steps
                print(table_row(name, solve.__name__, *cells), flush=True)

        mk.solve_exact(chain(4))  # compiles
        slow, exact = timed(partial(mk.solve_exact, systems["H₂₀"]), 1)
        fast, found = timed(partial(mk.solve_orbital_free, systems["H₂₀"], xc="learned"))
        error = (found.energy - exact.energy) * mk.HARTREE_TO_KCAL
        print(table_header("H₂₀ at 1.8 bohr", "solve_exact", "Ratio", "Error in kcal/mol"))
        print(table_row(duration(fast), duration(slow), f"{slow / fast:.0f}×", f"{error:+.2f}"))


if __name__ == "__main__":
    report()
