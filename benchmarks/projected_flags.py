"""How often the flag of the projected search is wrong, on the potentials that it was set on."""

from collections.abc import Iterator

import numpy as np
from harness import table_header, table_row

import mlkedft as mk
from mlkedft.study.searches import search_quietly
from mlkedft.utils.checks import Array

NARROW, EXPANDED = mk.GaussianDips(), mk.GaussianDips.expanded()


def cases() -> Iterator[tuple[str, Array, Array]]:
    """A name, the training potentials, and those to search in."""
    narrow, expanded = NARROW.sample(300, seed=101), EXPANDED.sample(200, seed=102)
    yield "The paper's 100", mk.published_potentials(), narrow
    yield "The paper's 100, on the expanded family", mk.published_potentials(), expanded
    yield "60 of the narrow family", NARROW.sample(60, seed=103), narrow
    yield "200 of the expanded family", EXPANDED.sample(200, seed=104), expanded


def counts(training: Array, potentials: Array, n_particles: int) -> list[int]:
    train, exact = mk.solve(training, n_particles), mk.solve(potentials, n_particles)
    model = mk.KernelFunctionalCV(n_repeats=2).fit(train.density, train.kinetic_energy)
    found = search_quietly(model, exact, projection=mk.LocalPCA(train.density))
    is_right = np.abs(found.kinetic_energy - exact.kinetic_energy) * mk.HARTREE_TO_KCAL < 1
    return [is_right.sum(), found.reliable.sum(), (found.reliable & ~is_right).sum()]


def report() -> None:
    print(table_header("Training set", "N", "Right to 1 kcal/mol", "Accepted", "Accepted, wrong"))
    for name, training, potentials in cases():
        for n_particles in (1, 2, 3, 4, 6):
            print(table_row(name, n_particles, *counts(training, potentials, n_particles)))


if __name__ == "__main__":
    report()
