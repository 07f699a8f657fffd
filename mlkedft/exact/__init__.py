"""The exact problem: grid, potentials, Numerov solver and ground states."""
