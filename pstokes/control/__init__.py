"""The reduced Hessian, its multilevel preconditioner, and the iterations that use them."""
