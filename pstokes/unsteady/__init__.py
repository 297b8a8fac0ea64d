"""Control in time, as a wrapper of the steady problem. A vector holds N stages, one after the other.

The Hessian, the cycle and the optimisers only see longer vectors. Sums over the stages leave out the factor Δt, which
only the diagnostics have.
"""
