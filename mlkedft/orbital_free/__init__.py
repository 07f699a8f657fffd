"""Finding densities without orbitals: local PCA, energy minimization, the density map."""
