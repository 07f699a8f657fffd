"""The peers of `solve_exact`. block2 and iDEA are under the GPL, so only benchmarks use them.

A DMRG peer gets our sites, and yields its energy and its sweeps' CPU time so far after each sweep.
"""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator

import numpy as np

from mlkedft.many_body.chain_operator import compress
from mlkedft.many_body.sites import Sites

MOST_SWEEPS = 20


def block2_sweeps(
    sites: Sites, occupations: np.ndarray, size: int
) -> Iterator[tuple[float, float]]:
    """With SU(2), a compressed operator, and a start that knows the occupations."""
    from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes

    with tempfile.TemporaryDirectory() as scratch:
        driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=1)
        driver.bw.b.Random.rand_seed(1)
        driver.initialize_system(len(occupations), n_elec=round(occupations.sum()), spin=0)
        terms = driver.expr_builder()
        for (a, b), hop in np.ndenumerate(sites.one_body):
            terms.add_term("(C+D)0", [a, b], 2**0.5 * hop)
            terms.add_term("((C+(C+D)0)1+D)0", [a, b, b, a], sites.repulsion[a, b])
        algorithm = MPOAlgorithmTypes.FastBlockedSVD
        operator = driver.get_mpo(terms.finalize(), algo_type=algorithm, cutoff=1e-10, iprint=0)
        state = driver.get_random_mps("state", bond_dim=size // 2, occs=occupations)
        seconds = 0.0
        for sweep in range(MOST_SWEEPS):
            start = time.process_time()
            energy = driver.dmrg(
                operator,
                state,
                n_sweeps=1,
                bond_dims=[size // 2 if sweep < 2 else size],
                noises=[1e-5 if sweep < 3 else 0],
                thrds=[1e-5 if sweep < 2 else 1e-7],
                iprint=0,
            )
            seconds += time.process_time() - start
            yield energy, seconds


def tenpy_sweeps(sites: Sites, occupations: np.ndarray, size: int) -> Iterator[tuple[float, float]]:
    """With the numbers of both spins, which is all that TeNPy conserves, and our compression."""
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.lattice import Chain
    from tenpy.models.model import MPOModel
    from tenpy.networks.mpo import MPOGraph
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfFermionSite

    chain = Chain(len(occupations), SpinHalfFermionSite("N", "Sz"))
    graph = MPOGraph(chain.mps_sites(), "finite", unit_cell_width=len(occupations))
    hops, charges = compress(sites.one_body, 1e-5), compress(sites.repulsion, 1e-6)
    kinds = [(charges, "Ntot", "Id", "Ntot")]
    for spin in "ud":
        kinds += [
            (hops, f"Cd{spin} JW", "JW", f"C{spin}"),
            (hops, f"JW C{spin}", "JW", f"Cd{spin}"),
        ]
    for site in range(len(occupations)):
        graph.add(site, "IdL", "IdR", "Ntot", sites.one_body[site, site])
        graph.add(site, "IdL", "IdR", "NuNd", sites.repulsion[site, site])
        for pieces, opening, passing, closing in kinds:
            ends, mixing = pieces[site]
            for old, weight in enumerate(ends):
                graph.add(site, f"{opening} {old}", "IdR", closing, weight)
            for (old, new), weight in np.ndenumerate(mixing):
                source = (f"{opening} {old}", passing) if old < len(ends) else ("IdL", opening)
                graph.add(site, source[0], f"{opening} {new}", source[1], weight)
    graph.add_missing_IdL_IdR()
    start = ["empty"] * len(occupations)
    middles = np.arange(round(occupations.sum())) + 0.5
    for index, site in enumerate(np.searchsorted(np.cumsum(occupations), middles)):
        start[site] = ("up", "down")[index % 2]
    state = MPS.from_product_state(chain.mps_sites(), start, unit_cell_width=len(occupations))
    options = {"trunc_params": {"chi_max": size, "svd_min": 1e-5}, "lanczos_params": {"N_max": 8}}
    engine, seconds = TwoSiteDMRGEngine(state, MPOModel(chain, graph.build_MPO()), options), 0.0
    for _ in range(MOST_SWEEPS):
        begun = time.process_time()
        engine.sweep()
        seconds += time.process_time() - begun
        yield engine.update_stats["E_total"][-1], seconds


def idea_lithium(half_width: float, spacing: float) -> tuple[float, float]:
    """The energy of soft-Coulomb lithium, and the CPU time."""
    import iDEA

    x = np.linspace(-half_width, half_width, round(2 * half_width / spacing) + 1)
    start = time.process_time()
    system = iDEA.system.System(x, -3 / np.hypot(x, 1), 1 / np.hypot(x[:, None] - x, 1), "udu")
    with contextlib.redirect_stdout(io.StringIO()):
        energy = iDEA.methods.interacting.solve(system).energy
    return float(energy), time.process_time() - start
