"""What a result file holds. Anything besides the fields named here is a small table or an attribute.

A result is in time if its attributes have `steps`. It then has format 2, in which the fields and the tables of forces
have a first axis of stages, whose times are the array `t`. Those may be fewer than the steps.
Any other result has format 1.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pstokes.problem import Problem
from pstokes.problem.box import Box
from pstokes.problem.physics import Varying

FORMAT_VERSION = 2  # the newest
REQUIRED_ATTRIBUTES = (
    *("beta", "gamma_u", "gamma_p", "viscosity", "cells", "domain", "converged", "iterations", "levels", "cost"),
    *("velocity_error", "pressure_error", "control_norm", "gradient_norm"),
)


class Field(NamedTuple):
    """A dataset with a value at each node of the elements of this degree. Viewers see it as `shown`, if at all.

    In a result in time, one that is `staged` has such values at every stage.
    """

    degree: int
    vector: bool
    required: bool = False
    shown: str | None = None
    staged: bool = True

    def shape(self, cells: Sequence[int], steps: int | None = None) -> tuple[int, ...]:
        """([steps,] [z,] y, x[, component]), for `cells` in the order x, y[, z]."""
        stages = (int(steps),) if steps is not None and self.staged else ()
        return stages + tuple(self.degree * int(n) + 1 for n in cells[::-1]) + (len(cells),) * self.vector


FIELDS = {
    "velocity": Field(2, vector=True, required=True, shown="velocity"),
    "control": Field(2, vector=True, required=True, shown="control"),
    "pressure": Field(1, vector=False, required=True),
    "nodal_pressure": Field(2, vector=False, shown="pressure"),
    "nodal_viscosity": Field(2, vector=False, shown="viscosity"),
    "nodal_drag": Field(2, vector=False, shown="drag"),
    "target_velocity": Field(2, vector=True, shown="target_velocity"),
    "target_pressure": Field(1, vector=False),
    "adjoint_velocity": Field(2, vector=True, required=True, shown="adjoint_velocity"),
    "adjoint_pressure": Field(1, vector=False, required=True),
    "velocity_std": Field(2, vector=True, shown="velocity_std"),
    "control_std": Field(2, vector=True, shown="control_std"),
    "pressure_std": Field(1, vector=False),
    "nodal_pressure_std": Field(2, vector=False, shown="pressure_std"),
    "control_region": Field(2, vector=False, shown="control_region"),
    "active": Field(2, vector=False, shown="active"),
    "solid": Field(2, vector=False, shown="solid"),
    "sampled": Field(2, vector=False, shown="sampled"),
    "final_velocity": Field(2, vector=True, staged=False),
}
# Tables with a row for each body: its centroid, and its force on the fluid. The last also has that force's torque.
FORCES = ("body_forces", "body_forces_std", "solid_forces", "surface_forces")

# In time, tables with a row for every step, whether or not its fields are kept.
HISTORIES = ("history_t", "history_surface_forces", "history_probe_velocity", "history_probe_pressure")
RESTART = "restart_velocities"  # in the checkpoint of a flow that streams: what its next step needs

UNKNOWN = "unknown_"  # before an unknown's name


def field_of(name: str, shape: Sequence[int], dim: int) -> Field | None:
    """What a dataset is, unless it is a table. An unknown field has stages only if it depends on the time."""
    if name.startswith(UNKNOWN) and len(shape) >= dim:
        return Field(1, vector=False, staged=len(shape) > dim)
    return FIELDS.get(name)


def format_version(attributes: Mapping[str, Any]) -> int:
    """The oldest format that holds a result with these attributes, so that earlier releases read what they can."""
    return 2 if "steps" in attributes else 1


def problem_attributes(problem: Problem, box: Box) -> dict[str, Any]:
    """The problem's numbers and names, but for β, which a run chooses. One that does not apply is left out."""
    physics = problem.physics(box.dim)
    names = ["gamma_u", "gamma_p", "viscosity", "drag", "density", "sparsity", "max_force", "beta_wall"]
    names += ["pressure_gauge", "stokes_solver"]
    names += ["noise", "data_frames", "data_dt", "outliers", "error_bars"] * (problem.data is not None)
    names += ["time", "steps", "scheme", "gamma_final", "output_every"] * (problem.time is not None)
    names += ["convection"] * (problem.time is not None or problem.data_frames == "series")
    names += problem.given("data_inertia")  # the run records what `auto` has become
    names += ["objective", "unknowns", "constraint"]
    given = {name: value for name in names if (value := getattr(problem, name)) is not None}
    given |= {"gamma_u": 0.0} if problem.stated and problem.target_u is None and problem.data is None else {}
    given |= {"controlled": False} if problem.forceless and not physics.controlled else {}
    for name in ("viscosity", "drag"):  # a formula's number is its typical value
        if isinstance(value := given[name], Varying):
            text = (
                value.formula if isinstance(value.formula, str) else getattr(value.formula, "text", "a Python function")
            )
            given |= {name: float(value), f"{name}_formula": text}
    box_and_walls = {"cells": box.cells, "domain": box.domain, "walls": physics.walls}
    return {"format_version": format_version(given), **box_and_walls, **given}
