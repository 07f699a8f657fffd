"""Time and memory at ten times the usual size, and how close the solver is to its limits."""

import re
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from harness import best_time, duration, table_header, table_row, threads

import mlkedft as mk
from mlkedft.exact import numerov
from mlkedft.study.searches import search_quietly

USUAL = {"potentials": 1000, "grid points": 500, "training densities": 100}
DEPENDS_ON = {
    "`solve`": ("potentials", "grid points"),
    "`KernelFunctional.fit`": ("grid points", "training densities"),
    "`KernelFunctionalCV.fit`": ("training densities",),
    "`predict`": tuple(USUAL),
    "`variance`": tuple(USUAL),
    "Projected search": tuple(USUAL),
    "Search without projection": ("potentials", "grid points"),
}


def jobs(sizes: dict[str, int]) -> dict[str, Callable[[], Any]]:
    """Each job at the given sizes. The searches take a tenth of the potentials."""
    grid, family = mk.Grid(sizes["grid points"]), mk.GaussianDips()
    train = mk.solve(family.sample(sizes["training densities"], seed=0, grid=grid), 4)
    test = mk.solve(family.sample(sizes["potentials"], seed=1, grid=grid), 4)
    data, few = (train.density, train.kinetic_energy), test[: len(test) // 10]
    new_model = partial(mk.KernelFunctional, 73 * np.sqrt(grid.n_points / 500), 1e-12)
    model, projection = new_model().fit(*data), mk.LocalPCA(train.density)
    functions = [
        lambda: mk.solve(test.potential, 4),
        lambda: new_model().fit(*data),
        lambda: mk.KernelFunctionalCV(n_repeats=4).fit(*data),
        lambda: model.predict(test.density),
        lambda: model.variance(test.density),
        lambda: search_quietly(model, few, projection=projection),
        lambda: search_quietly(mk.pretrained_functional(), few),
    ]
    return dict(zip(DEPENDS_ON, functions, strict=True))


def cost(job: Callable[[], Any]) -> tuple[float, float]:
    """Seconds, and the peak of newly allocated megabytes, the output included."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return best_time(job), peak


def vector_divisions() -> str:
    """Count the divisions in the machine code of the solver's inner loop (x86-64 and ARM)."""
    kernel = numerov._shoot_levels  # numba shows no code that it took from its cache
    fresh = numba.njit(error_model="numpy")(kernel.py_func)
    fresh.compile(kernel.signatures[0])
    code = fresh.inspect_asm(fresh.signatures[0])
    vector = len(re.findall(r"divpd|fdiv\s+v|fdiv\.2d", code))
    assert vector > 0, "the solver's inner loop was not vectorized"
    return f"The solver's inner loop has {vector} vector divisions."


def report() -> None:
    with threads(1):
        usual_jobs = jobs(USUAL)
        for job in usual_jobs.values():
            job()
        usual = {name: cost(job) for name, job in usual_jobs.items()}
        larger = {size: jobs({**USUAL, size: 10 * USUAL[size]}) for size in USUAL}
        print(table_header("Work", "Usual", *(f"10× {size}" for size in USUAL)))
        for name, (seconds, peak) in usual.items():
            cells = dict.fromkeys(USUAL, "")
            for size in DEPENDS_ON[name]:
                more_seconds, more_peak = cost(larger[size][name])
                cells[size] = f"{more_seconds / seconds:.1f}× the time, {more_peak:.0f} MB"
            print(
                table_row(name, f"{duration(seconds)}, {peak:.1f} MB", *cells.values()), flush=True
            )

        potentials = mk.GaussianDips().sample(2048, seed=0)
        solving = best_time(lambda: mk.solve(potentials, 4))
        writing = best_time(lambda: (potentials.copy(), np.ones_like(potentials)))
    print(
        f"\nSolving 2048 potentials takes {solving / writing:.0f} times as long as merely writing "
        f"its two large outputs ({duration(writing)}).",
        vector_divisions(),
    )
