"""A preconditioner for point data, whose coarse space is the smooth flows of the sampled window.

With G from a control to its weighted velocities at the samples, and R the control's cost, the optimum is R⁻¹Gᵀy, where
(I + K)y is the data and K = GR⁻¹Gᵀ. Unlike Ĥ, that matrix needs only an inexact model: K ≈ ΦΛΦᵀ, for some thousand
flows Φ. `window` has those, `prior` has Λ, which no sample and no β changes, and `inverse` joins them.
A force in a region has `region` instead, and one whose cost varies has `factored`.
"""
