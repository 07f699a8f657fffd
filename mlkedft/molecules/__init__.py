"""Interacting electrons: systems, the LDA, and their ground states with orbitals and without."""
