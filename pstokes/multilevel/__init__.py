"""The paper's preconditioner: its cycle, its configurations and its coarse solvers."""
