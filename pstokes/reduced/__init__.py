"""Any objective and any unknown: J as a function of the controls alone, with its exact derivatives, and its optimisers.

The flow is solved for each value of the controls. Gradients come from the adjoint, and Hessian products from one more
linearised solve and one more adjoint. Every expression is differentiated symbolically.
"""
