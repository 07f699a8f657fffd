"""Classical and learned kinetic-energy functionals T[n]."""
