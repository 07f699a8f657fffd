"""Machine-learned kinetic-energy density functionals for fermions in a one-dimensional box."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use: `mlkedft --help` then needs neither numba nor scikit-learn, and `solve`
# needs no scikit-learn.
_HOMES = {
    "HARTREE_TO_KCAL": "exact.grid",
    "Grid": "exact.grid",
    "gaussian_dips": "exact.potentials",
    "GaussianDips": "exact.potentials",
    "solve": "exact.ground_states",
    "GroundStates": "exact.ground_states",
    "Functional": "functionals.base",
    "LocalDensity": "functionals.classical",
    "VonWeizsacker": "functionals.classical",
    "GradientExpansion": "functionals.classical",
    "KernelFunctional": "functionals.kernel_ridge",
    "KernelFunctionalCV": "functionals.cross_validation",
    "PauliFunctional": "functionals.pauli",
    "GradientKernelFunctional": "functionals.gradient_kernel",
    "TransferableFunctional": "functionals.transferable",
    "select_by_variance": "functionals.active_learning",
    "LocalPCA": "orbital_free.local_pca",
    "minimize_energy": "orbital_free.minimize",
    "SearchResult": "orbital_free.result",
    "SearchWarning": "orbital_free.result",
    "DensityMap": "orbital_free.density_map",
    "published_potentials": "study.published",
    "published_functional": "study.published",
    "pretrained_functional": "study.pretrained",
    "save": "files.archive",
    "load": "files.archive",
    "read_potential": "files.reading",
    "read_density": "files.reading",
}
__all__ = [
    "HARTREE_TO_KCAL",
    "Grid",
    "gaussian_dips",
    "GaussianDips",
    "solve",
    "GroundStates",
    "Functional",
    "LocalDensity",
    "VonWeizsacker",
    "GradientExpansion",
    "KernelFunctional",
    "KernelFunctionalCV",
    "PauliFunctional",
    "GradientKernelFunctional",
    "TransferableFunctional",
    "select_by_variance",
    "LocalPCA",
    "minimize_energy",
    "SearchResult",
    "SearchWarning",
    "DensityMap",
    "published_potentials",
    "published_functional",
    "pretrained_functional",
    "save",
    "load",
    "read_potential",
    "read_density",
    "plots",
]

if TYPE_CHECKING:
    from . import plots
    from .exact.grid import Grid, HARTREE_TO_KCAL
    from .exact.ground_states import GroundStates, solve
    from .exact.potentials import GaussianDips, gaussian_dips
    from .files.archive import load, save
    from .files.reading import read_density, read_potential
    from .functionals.active_learning import select_by_variance
    from .functionals.base import Functional
    from .functionals.classical import GradientExpansion, LocalDensity, VonWeizsacker
    from .functionals.cross_validation import KernelFunctionalCV
    from .functionals.gradient_kernel import GradientKernelFunctional
    from .functionals.kernel_ridge import KernelFunctional
    from .functionals.pauli import PauliFunctional
    from .functionals.transferable import TransferableFunctional
    from .orbital_free.density_map import DensityMap
    from .orbital_free.local_pca import LocalPCA
    from .orbital_free.minimize import minimize_energy
    from .orbital_free.result import SearchResult, SearchWarning
    from .study.pretrained import pretrained_functional
    from .study.published import published_functional, published_potentials
else:

    def __getattr__(name: str) -> Any:
        if name == "plots":
            return import_module(".plots", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
