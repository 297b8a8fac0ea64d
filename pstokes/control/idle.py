"""Warnings of options that can have no effect on a problem, although they are allowed."""

from __future__ import annotations

from pstokes.control.norms import WeightedNorm
from pstokes.control.objective import Objective
from pstokes.control.terms import Tracking
from pstokes.problem import Problem


def idle_options(objective: Objective, problem: Problem | None = None) -> list[str]:
    """`problem` is the one in time, if the objective is only an instant's. Collective."""
    model, problem, given, constraints = (
        objective.model,
        problem or objective.model.problem,
        objective.given,
        objective.constraints,
    )
    empty = constraints is not None and constraints.volume == 0
    weights = [
        term.norm.mass.entries[0, 0] if isinstance(term.norm, WeightedNorm) else objective.sample_norm.importance
        for term in objective.terms[: problem.weight_u is not None]
        if isinstance(term, Tracking) and term.field == 0
    ]
    unweighted = bool(weights) and not model.comm.allreduce(bool(weights[0].any()), max)
    untargeted = problem.data is None and not (given.fields.target_u or given.fields.target_p)
    cases = [
        (
            empty,
            ("lower", "upper", "max_force", "sparsity"),
            "there is no force to limit, since -control_region is empty",
        ),
        (empty and not problem.forceless, ("control_region",), "it covers no volume, so there is no force"),
        (problem.forceless and not model.walls(), ("beta",), "neither a force nor a wall is controlled"),
        (untargeted and (problem.forward or problem.stated), ("gamma_u", "weight_u"), "there is no target"),
        (unweighted, ("weight_u",), "the weight covers no volume, so the velocity's misfit is 0"),
        (
            given.fields.wall_u is not None and problem.unknowns is None and given.walls_at_rest(model),
            ("wall_u",),
            "it is 0 wherever a wall takes it",
        ),
        (problem.levels in (1, 2) or len(model.grids) < 3, ("cycle",), "there is no level between two others"),
    ]
    return [
        f"-{' and -'.join(names)} {'have' if len(names) > 1 else 'has'} no effect: {reason}"
        for applies, options, reason in cases
        if applies and (names := problem.given(*options))
    ]
