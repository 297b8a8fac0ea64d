"""From an iterate to a result: its diagnostics, and its fields at the nodes."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from datetime import datetime, timezone
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from pstokes import __version__
from pstokes.api.case import Case
from pstokes.api.nodal import Makers, NodalFields
from pstokes.fem.grid import Grid
from pstokes.optimise.outcome import Outcome
from pstokes.results import hdf5, layout
from pstokes.results.hdf5 import Block
from pstokes.results.result import Result
from pstokes.runtime.timing import phase

if TYPE_CHECKING:
    from pstokes.problem.statement import Statement

Piece = tuple[int | None, Makers]  # the fields of one stage, or with None those that have no stages


class Contents:
    """What a result will hold. `attributes`, `arrays` and `makers` may be added to before `result` is called.

    `makers` has a function for each field of a steady result, which gives its nodal array.
    """

    def __init__(self, case: Case, outcome: Outcome) -> None:
        self.case, self.grid, self.state, self.beta = case, case.model.grids[0], outcome.state, outcome.beta
        self.objective = outcome.state.objective or case.objective
        self.arrays = axes_of(self.grid)
        self.arrays["residual_history"] = np.array(outcome.history)
        self.arrays["cost_history"] = np.array(outcome.costs or [outcome.state.diagnostics["cost"]])
        self.arrays |= case.frame.arrays if case.frame else {}
        steps, every = case.problem.steps or 0, case.problem.output_every or 1
        # The stages whose fields are kept. A checkpoint has all, since a restart needs the whole control.
        self.stages = [n for n in range(steps) if (n + 1) % every == 0 or n + 1 == steps or outcome.failure]
        self.arrays |= {"history_t": np.array(case.problem.schedule.times)} if case.problem.schedule else {}
        self.attributes = attributes_of(case, outcome)
        self.makers = {} if case.problem.time else NodalFields(self.objective, outcome.state, outcome.beta).makers()
        if case.problem.solid is not None:
            from pstokes.api.solid_forces import force_tables

            self.arrays |= force_tables(
                self.objective.by_transforms if outcome.failure and not self.state.objective else self.objective,
                outcome.state,
                outcome.beta,
            )
        self.fields, self._unknowns = dict(layout.FIELDS), list[Piece]()
        if case.statement and case.problem.stated:
            self._add_stated(case.statement)

    def _add_stated(self, statement: Statement) -> None:
        """The unknowns, the terms of J, and the constraints' left sides."""
        parts = dict(self.state.parts)
        if "objective_value" in self.state.diagnostics:
            parts[statement.problem.objective or ""] = self.attributes.pop("objective_value")
        constraints = [parts.pop(quantity.text, math.nan) for quantity in statement.quantities[1:]]
        if rest := self.attributes["cost"] - sum(parts.values()):
            parts["misfit and controls"] = rest * (abs(rest) > 1e-14 * abs(self.attributes["cost"]))
        parts = {name: value for name, value in parts.items() if value or name != "misfit and controls"}
        self.attributes |= {"term_names": tuple(parts), "term_values": tuple(parts.values())} if parts else {}
        self.attributes |= {"constraint_values": tuple(constraints)} if constraints else {}
        for unknown in statement.unknowns:
            name, values = layout.UNKNOWN + unknown.name, self.state.unknowns[unknown.name]
            if not unknown.axes:
                self.arrays[name] = values if unknown.timed else values[0]
                continue
            self.fields[name] = layout.Field(1, vector=False, staged=unknown.timed)
            kept = enumerate(values[self.stages] if unknown.timed else values)
            self._unknowns += [(n if unknown.timed else None, {name: x[None].copy}) for n, x in kept]

    def result(self, path: Path | None = None, keep: bool = True) -> Result:
        """Compute the fields, and write each to `path` as soon as it is ready. Collective.

        Without `keep`, a field is dropped once it is written, and the result has only its attributes and tables.
        """
        makers, self.makers = self.makers, {}  # they may refer to this object, and a cycle would keep the fields alive
        pieces: list[Piece] = self._stages() if self.case.problem.time else [(None, makers)]
        pieces += self._unknowns
        names = [name for _, some in pieces for name in some]
        shapes = {name: self.fields[name].shape(self.case.box.cells, len(self.stages) or None) for name in names}
        fields: dict[str, Block] = {}
        computed = self._computed(pieces, shapes)
        computed = self._kept(computed, fields) if keep else computed
        if path is None:
            deque(computed, maxlen=0)
        else:
            with phase("write"):
                hdf5.write(path, self.attributes, self.arrays, shapes, computed, self.case.comm)
        return Result(self.attributes, self.arrays, fields, self.case.comm)

    def _computed(self, pieces: list[Piece], shapes: dict[str, tuple[int, ...]]) -> Iterator[tuple[str, Block]]:
        """Each field of each piece in turn. The pieces are used up, so that what they hold is freed."""
        while pieces:
            stage, makers = pieces.pop(0)
            for name, make in makers.items():
                with phase("fields"):
                    block = block_of(self.grid, make(), self.fields[name].degree, shapes[name], stage)
                yield name, block

    def _kept(self, blocks: Iterator[tuple[str, Block]], fields: dict[str, Block]) -> Iterator[tuple[str, Block]]:
        """Pass the blocks on, and put each in its place in `fields`, where a field has all its stages."""
        for name, block in blocks:
            if len(block.owned) == self.grid.dim:
                fields[name] = block
            else:
                if name not in fields:
                    whole = np.empty(block.shape[:1] + block.values.shape[1:])
                    fields[name] = Block(whole, (slice(0, len(whole)), *block.owned[1:]), block.shape)
                fields[name].values[block.owned[0]] = block.values
            yield name, block

    def _stages(self) -> list[Piece]:
        """Those that are kept. The tables are thinned to them too, and the histories have all."""
        from pstokes.unsteady.objective import UnsteadyObjective

        objective = self.objective
        assert isinstance(objective, UnsteadyObjective)
        makers = [NodalFields(*instant, self.beta).makers() for instant in objective.instants(self.state)]
        if points := self.case.problem.probes:
            from pstokes.api.probes import DATASETS, Probes

            probes = Probes(self.grid, points)
            self.arrays |= {key: np.array([probes(x[name]()) for x in makers]) for name, key in DATASETS.items()}
            self.arrays["probe_points"] = probes.points
        if "surface_forces" in self.arrays:
            self.arrays["history_surface_forces"] = self.arrays["surface_forces"]
        self.arrays |= {name: self.arrays[name][self.stages] for name in layout.FORCES if name in self.arrays}
        self.arrays["t"] = self.arrays["history_t"][self.stages]
        pieces: list[Piece] = [(row, makers[n]) for row, n in enumerate(self.stages)]
        return [*pieces, (None, {"final_velocity": partial(objective.nodal_final, self.state.velocity)})]


def attributes_of(case: Case, outcome: Outcome) -> dict[str, Any]:
    return {
        **case.attributes,
        "beta": outcome.beta,
        **({"beta_wall": case.problem.wall_beta(case.box, outcome.beta)} if case.model.physics.controlled else {}),
        "converged": outcome.failure is None,
        "status": outcome.failure or "converged",
        "iterations": outcome.iterations,
        "levels": outcome.levels,
        "preconditioner": outcome.method,
        **outcome.state.diagnostics,
        **(case.frame.attributes if case.frame else {}),
        "fingerprint": case.fingerprint,
        "command": case.command,
        "ranks": case.comm.size,
        "pstokes_version": __version__,
        "petsc_version": ".".join(map(str, PETSc.Sys.getVersion())),
        "created": datetime.now(timezone.utc).isoformat(timespec="seconds"),
    }


def axes_of(grid: Grid) -> dict[str, np.ndarray]:
    return {axis: line.nodes for axis, line in zip("xyz", grid.lines, strict=False)}


def block_of(grid: Grid, nodal: np.ndarray, degree: int, shape: tuple[int, ...], stage: int | None = None) -> Block:
    """A nodal array as this rank's part of a dataset, or of one of its stages. Collective."""
    values, owned = _interleaved(grid.for_result(nodal, degree)), grid.result_layout(degree).owned[::-1]
    return (
        Block(values, owned, shape) if stage is None else Block(values[None], (slice(stage, stage + 1), *owned), shape)
    )


def _interleaved(values: np.ndarray) -> np.ndarray:
    """From a nodal array to a new one in the file's order, which has the component last."""
    return np.stack(list(values), axis=-1) if len(values) > 1 else values[0].astype(float, order="C")
