"""Every option of pstokes's own. Parsing, `-help`, the check for misspellings and the reference page all read this."""

from __future__ import annotations

import re
from typing import NamedTuple


class Option(NamedTuple):
    name: str
    value: str  # how the help shows it; empty for a flag, and in brackets if it may be left out
    default: str
    help: str


GROUPS = {
    "Problem": [
        Option("cells", "NX[,NY[,NZ]]", "64; 16 in 3D; or by -data", "cells per axis; one number serves all axes"),
        Option("domain", "x0,x1,y0,y1[,z0,z1]", "unit box; around -data", "the box"),
        Option("viscosity", "E", "1", "the dynamic viscosity; it may vary with the place, t and shear_rate"),
        Option("beta", "B[,B...]", "scaled to the problem", "weight of the control's norm; a list is a sweep"),
        Option("gamma_u", "G", "1", "weight of the velocity's misfit"),
        Option("gamma_p", "G", "0", "weight of the pressure's misfit"),
        Option("target_u", '"EX, EY[, EZ]"', "the paper's", "the wanted velocity"),
        Option("target_p", "E", "the paper's", "the wanted pressure"),
        Option("wall_u", '"EX, EY[, EZ]"', "0", "the velocity on the walls"),
        Option("force", '"EX, EY[, EZ]"', "0", "a given force, besides the control"),
        Option("pressure_gauge", "mean|corner", "mean", "where the pressure is zero"),
        Option(
            "walls",
            "KIND[,KIND...]",
            "fixed; control around -data",
            "fixed, slip, control, outflow or periodic, for all or each",
        ),
        Option("beta_wall", "B", "scaled to the problem", "weight of the controlled walls' velocity"),
        Option("drag", "E", "0", "friction per velocity, as in a porous medium; it may vary with the place and t"),
        Option("density", "RHO", "0", "the density, which brings inertia"),
        Option("weight_u", "E", "1", "weight of the velocity's misfit from place to place"),
        Option("solid", "E|FILE", "none", "the box is solid where E is not 0, or where an image is dark"),
        Option("solid_u", '"EX, EY[, EZ]"', "0", "the solid's velocity"),
    ],
    "Time": [
        Option("time", "T", "steady", "control over (0, T); it needs -density"),
        Option("steps", "N", "", "the number of equal steps"),
        Option("scheme", "auto|midpoint|bdf2|imex|euler|periodic", "auto", "auto is midpoint unless that would ring"),
        Option("initial_u", '"EX, EY[, EZ]"', "0", "the velocity at t = 0"),
        Option("gamma_final", "G", "0", "weight of the velocity's misfit at t = T"),
        Option("convection", "on|off", "on", "off leaves unsteady Stokes flow"),
        Option("output_every", "K", "1", "keep the fields of every Kth step, and of the last"),
        Option("probes", '"X,Y[,Z]; ..."', "none", "points whose velocity and pressure are kept at every step"),
    ],
    "Objectives and unknowns": [
        Option("objective", "E", "none", "is added to J; it may use integral(E), boundary(E), solid_fx and unknowns"),
        Option("unknowns", '"a=1, b(t)=0 in -2..2, m(x,y)=0.5"', "none", "numbers, histories and fields to optimise"),
        Option("constraint", '"E <= C; E == C"', "none", "conditions on the optimum, in the terms of -objective"),
    ],
    "Constraints on the force": [
        Option("lower", '"EX, EY[, EZ]"', "-inf", "least value of each component"),
        Option("upper", '"EX, EY[, EZ]"', "inf", "greatest value of each component"),
        Option("max_force", "F", "", "greatest length of the force"),
        Option("sparsity", "ALPHA", "0", "weight of the force's L1 norm, which gathers it in few places"),
        Option("control_region", "E|unsampled", "everywhere", "the force is zero where E is 0"),
    ],
    "Point data": [
        Option("data", "FILE", "", "samples of the velocity, in place of -target_u; a quoted glob gives frames"),
        Option("noise", "SIGMA", "estimated", "the noise per component, which chooses beta"),
        Option(
            "data_columns", "X,Y[,Z],U,V[,W][,FLAG]", "by name", "columns, by name or number; also sigma:, uu:, uv:, …"
        ),
        Option("data_length_scale", "S[,SY[,SZ]]", "by unit", "factor for the positions, or one for each axis"),
        Option("data_velocity_scale", "S[,SV[,SW]]", "by unit", "factor for the velocities, or one for each component"),
        Option("data_flip_y", "", "", "negate y and v"),
        Option("data_zeros", "auto|mask|keep", "auto", "whether a vector of exact zeros is missing"),
        Option("data_decimal", "auto|point|comma", "auto", "the decimal mark"),
        Option("data_dataset", "PATH", "the only one", "the table within an HDF5 file"),
        Option(
            "data_frames",
            "pool|mean|each|series|N",
            "pool",
            "all as one, their mean flow, each as steady, each in time, or one by number",
        ),
        Option("data_dt", "DT", "by the file", "the time between frames"),
        Option("data_inertia", "auto|coupled|split", "auto", "whether inertia is part of the fit, or added after it"),
        Option("outliers", "keep|drop", "keep", "what to do with wild vectors"),
        Option(
            "error_bars", "[DRAWS]", "off; 32", "standard deviations under the samples' noise; at most 10,000 draws"
        ),
    ],
    "Solver": [
        Option("levels", "N", "chosen", "grids in the preconditioner; 1 is plain CG"),
        Option("cycle", "auto|newton|krylov|v", "auto", "the step on the levels between"),
        Option(
            "optimiser",
            "auto|ksp|newton|descent|asymptotes|tao",
            "auto",
            "the method; -ksp_view shows what auto chose, and why",
        ),
        Option(
            "coarse_solver",
            "auto|transform|sparse|shifted|modes|samples|cg",
            "auto",
            "the solver on the coarsest level",
        ),
        Option("stokes_solver", "transform|direct|multigrid", "transform", "the Stokes solver"),
        Option("da_grid_x", "N", "3", "vertices of the coarsest grid, in place of -cells"),
        Option("da_grid_y", "N", "as x", "the same along y"),
        Option("da_grid_z", "N", "2D", "the same along z"),
        Option("da_refine", "R", "0", "times that grid is refined"),
        Option("da_processors_x", "N", "chosen", "ranks along x"),
        Option("da_processors_y", "N", "chosen", "ranks along y"),
        Option("da_processors_z", "N", "chosen", "ranks along z"),
    ],
    "Run": [
        Option("output", "FILE", "outputs/solution.h5", "the result; for tables, a folder"),
        Option("restart", "FILE", "", "start from the control of a result or checkpoint, or from its last step"),
        Option("time_limit", "SECONDS", "", "stop with a checkpoint after this long"),
        Option("checkpoint_interval", "SECONDS", "600", "time between checkpoints"),
        Option("options_file", "FILE", "", "read more options; the command line overrides them"),
        Option("independent", "", "", "each of the launcher's processes works alone; in Python, comm=MPI.COMM_SELF"),
        Option("help", "", "", "these options"),
        Option("help_petsc", "", "", "PETSc's options, as the run meets them"),
        Option("version", "", "", "the version of pstokes"),
    ],
    "Studies": [
        Option("grids", "N[,N...]", "", "spectrum, bench: cells per axis of several grids"),
        Option("solvers", "NAME[,NAME...]", "transform", "bench: the Stokes solvers to time"),
        Option(
            "jobs",
            "NAME[,NAME...]",
            "all; paper with other options",
            "bench: paper, box, data, limits, inertia, time, solid",
        ),
        Option("quick", "", "", "tables: only the coarser grids"),
    ],
}
OPTIONS = {option.name: option for group in GROUPS.values() for option in group}

# PETSc's options for objects, of which we can ask whether anything used them, and for the library as a whole.
SOLVER_OPTION = re.compile(
    r"((stokes_|base_|newton_|stokes_walls_)?(ksp|pc|mat)|tao|(stokes|base)_(fieldsplit|mg|sub)|vec|dm|sf|viewer|draw)_\w+"
)
LIBRARY_OPTION = re.compile(
    r"log_(view\w*|trace|exclude|sync|threshold)|options_(left|view|monitor|suppress_deprecated_warnings)|info"
    r"|malloc_(debug|dump|test|view)|memory_view|objects_dump|fp_trap|on_error_\w+|start_in_debugger"
    r"|debugger_\w+|no_signal_handler|use_gpu_aware_mpi|skip_petscrc|citations|history"
)
