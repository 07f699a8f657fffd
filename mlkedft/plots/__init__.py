"""Figures. Each function takes `ax=None` and returns the axes."""

from .paper import (
    density_spread,
    derivative,
    energy_along,
    error_against_variance,
    learning_curve,
    search_history,
    start_dependence,
    validation_errors,
    weights,
)
from .results import density, levels

__all__ = [
    "density",
    "density_spread",
    "derivative",
    "energy_along",
    "error_against_variance",
    "learning_curve",
    "levels",
    "search_history",
    "start_dependence",
    "validation_errors",
    "weights",
]
