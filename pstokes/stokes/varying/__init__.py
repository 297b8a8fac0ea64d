"""Stokes solvers for a viscosity and a drag that are arrays at the Gauss points. `solver` chooses among them."""
