"""Molecules beside iDEA's LDA, on the same soft-Coulomb system and grid.

iDEA's LDA is another fit, so the energies differ. The two sides are held to the same tolerance
instead: each density of H₂ must be within 1e-5 electrons of where its own loop ends when run on.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import iDEA
import numpy as np
from harness import Pair

import mlkedft as mk
from mlkedft.utils.checks import Array

GRID = mk.Grid(241, 36.0, -18.0)
DISTANCES = np.linspace(1.5, 6.0, 30)
PEER_ROW = 10  # iDEA does only this distance, near the minimum; longer bonds take it longer
# iDEA's best share of the new density, in steps of 0.1. LiH never converges with its default, 0.5.
MIXING = {"H2": 0.8, "LiH": 0.3}
TOLERANCE = 1e-6  # ours is on the potential, iDEA's on the electrons moved in one iteration
LIH = [3, 1]


def system_of(charges: list[int], bond: float) -> mk.ElectronSystem:
    return mk.molecule(charges, [-bond / 2, bond / 2], interaction="soft-coulomb", grid=GRID)


def idea_density(system: mk.ElectronSystem, tolerance: float = TOLERANCE) -> Array:
    """With one density for both spins, as ours."""
    x = GRID.x
    repulsion = 1 / np.sqrt(1 + (x[:, None] - x) ** 2)
    same = iDEA.system.System(x, system.potential, repulsion, "ud" * system.spin_counts[0])
    mixing = MIXING[system.formula]
    state = iDEA.methods.lda.solve(same, restricted=True, mixing=mixing, tol=tolerance, silent=True)
    return iDEA.observables.density(same, state)


def check_tolerance(ours: mk.KohnShamResult, peers: Array) -> None:
    settled = mk.solve_kohn_sham(ours.system, tolerance=1e-10).density
    assert GRID.integrate(np.abs(ours.density - settled)) < 1e-5
    assert GRID.integrate(np.abs(peers - idea_density(ours.system, 1e-9))) < 1e-5
    check_alike(ours.density, peers)


def check_alike(ours: Array, peers: Array) -> None:
    """The two fits put nine electrons in ten in the same place. They differ most in a core."""
    assert GRID.integrate(np.abs(ours - peers)) / 2 < 0.1 * GRID.integrate(ours)


def our_curve(method: str) -> mk.BindingCurve:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not reliable")
        return mk.binding_curve(
            LIH, DISTANCES, method, interaction="soft-coulomb", grid=GRID, tolerance=TOLERANCE
        )


def check_curve(ours: mk.BindingCurve, peers: Array) -> None:
    assert ours.converged.all()
    check_alike(ours.results[PEER_ROW].density, peers)


def pairs() -> Iterator[Pair]:
    h2 = system_of([1, 1], 1.6)
    yield Pair(
        f"Kohn–Sham, H₂ on {GRID.n_points} points",
        "iDEA's LDA",
        partial(mk.solve_kohn_sham, h2, tolerance=TOLERANCE),
        partial(idea_density, h2),
        check_tolerance,
    )
    for method in ("kohn-sham", "orbital-free"):
        yield Pair(
            f"Binding curve of LiH, {len(DISTANCES)} points, {method}",
            "iDEA's LDA",
            partial(our_curve, method),
            partial(idea_density, system_of(LIH, DISTANCES[PEER_ROW])),
            check_curve,
            peer_share=1 / len(DISTANCES),
        )
