"""Machine-learned kinetic-energy density functionals for fermions in one dimension."""

from mlkedft.utils.lazy import public_names as _public_names

__version__ = "0.1.0"

# The names are listed in __init__.pyi, and load on first use: `mlkedft --help` then needs neither
# numba nor scikit-learn, and `solve` needs no scikit-learn.
__getattr__, __dir__, __all__ = _public_names(__name__, __file__)
