"""What a flow that streams leaves behind: its kept stages, its histories, and what a restart needs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pstokes.api.case import Case
from pstokes.api.contents import block_of
from pstokes.api.nodal import NodalFields
from pstokes.api.probes import DATASETS, Probes
from pstokes.control.objective import Objective
from pstokes.control.solid_forces import SurfaceForces
from pstokes.forward.stepper import Stage, Stepper
from pstokes.results import hdf5
from pstokes.results.layout import FIELDS, RESTART
from pstokes.results.result import Result
from pstokes.results.stream import Stream
from pstokes.results.stripes import Block
from pstokes.runtime.parallel import Owner, together
from pstokes.runtime.timing import phase

ZERO = ("control", "adjoint_velocity", "adjoint_pressure", "control_region", "active")  # which need no writing
FORCES, FINAL = "history_surface_forces", "final_velocity"
MEMORY = 3  # velocities of `Stepper.memory`. The file has room for two sets, so that a whole one outlasts a crash.


class Record(Owner):
    """`rest` is the fluid at rest, as a pattern for the fields. They go to `path`, if there is one, and with `keep`
    they stay in memory too. Every method is collective.
    """

    def __init__(self, case: Case, rest: NodalFields, path: Path | None, keep: bool) -> None:
        assert case.problem.schedule is not None
        self.case, self.grid, self.schedule, self.rest = case, case.model.grids[0], case.problem.schedule, rest
        self.every, self.kept, self.slot = case.problem.output_every or 1, list[int](), 0
        self.names, cells, steps = list(rest.makers()), case.box.cells, self.schedule.steps
        self.shapes = {name: FIELDS[name].shape(cells, math.ceil(steps / self.every)) for name in self.names}
        self.shapes[FINAL] = FIELDS[FINAL].shape(cells)
        self.fields = {name: self._zeros(name) for name in self.shapes} if keep else {}
        self.shapes[RESTART] = (2 * MEMORY, *self.shapes[FINAL])
        self.forces = SurfaceForces(case.model) if case.problem.solid is not None else None
        self.probes = Probes(self.grid, case.problem.probes) if case.problem.probes else None
        rows: dict[str, tuple[int, ...]] = {FORCES: self.forces.shape} if self.forces else {}
        if self.probes:
            rows |= {DATASETS["velocity"]: self.probes.points.shape, DATASETS["pressure"]: self.probes.points.shape[:1]}
        self.histories = {name: np.zeros((steps, *shape)) for name, shape in rows.items()}
        self.stream = Stream(path, self.shapes, case.comm) if path else None

    def destroy(self) -> None:
        if stream := vars(self).get("stream"):
            stream.close()
        super().destroy()

    def add(self, stage: Stage) -> None:
        n = stage.number
        if self.forces and self.forces.shape[0]:
            load = stage.inertia + stage.force if stage.force.ndim else stage.inertia
            self.histories[FORCES][n] = self.forces(stage.model, stage.response, load)
        if self.probes:
            for name, values in zip(DATASETS.values(), self.probes.of_stage(stage), strict=True):
                self.histories[name][n] = values
        if (n + 1) % self.every == 0 or n + 1 == self.schedule.steps:
            self.add_fields(stage)

    def add_fields(self, stage: Stage) -> None:
        """Unless they are there already."""
        if stage.number in self.kept[-1:]:
            return
        objective = Objective(stage.model, stage.given, None, [], self.rest.objective.constraints)
        for name, make in NodalFields(objective, stage.state, self.rest.beta).makers().items():
            if name not in ZERO:
                self._put(name, block_of(self.grid, make(), FIELDS[name].degree, self.shapes[name], len(self.kept)))
        self.kept.append(stage.number)

    def publish(
        self, path: Path | None, attributes: dict[str, Any], arrays: Mapping[str, np.ndarray], stepper: Stepper
    ) -> Result:
        """All so far, with these attributes and further arrays. While steps are left, it is a checkpoint."""
        space, solid, done, dim = stepper.space, self.case.model.solid(), stepper.done, self.grid.dim
        final = space.synthesise(stepper.final)
        final = solid.filled(final, self.case.fields.at(done * self.schedule.interval).solid_u) if solid else final
        self._put(FINAL, block_of(self.grid, final, 2, self.shapes[FINAL]))
        times = np.fromiter(map(self.schedule.time_of, range(done)), float, done)
        arrays = {**arrays, **{name: rows[:done] for name, rows in self.histories.items()}}
        arrays |= {"history_t": times, "t": times[self.kept], "body_forces": np.zeros((len(self.kept), 0, 2 * dim))}
        arrays |= {"probe_points": self.probes.points} if self.probes else {}
        if self.forces:
            table = arrays[FORCES][self.kept]
            arrays |= {"surface_forces": table, "solid_forces": self.forces.afloat(table)}
        shapes = {name: (len(self.kept), *self.shapes[name][1:]) for name in self.names} | {FINAL: self.shapes[FINAL]}
        if self.stream and path:
            more: dict[str, Any] = {}
            if done < self.schedule.steps:
                self.slot = MEMORY - self.slot
                shapes[RESTART], more = self.shapes[RESTART], {"restart_row": self.slot}
                for row, function in enumerate(stepper.memory, self.slot):
                    self._put(RESTART, block_of(self.grid, space.synthesise(function), 2, shapes[RESTART], row))
            with phase("write"):
                self.stream.publish(path, attributes | more, arrays, shapes)
        fields = {
            name: block if name == FINAL else _first_stages(block, len(self.kept))
            for name, block in self.fields.items()
        }
        return Result(attributes, arrays, fields, self.case.comm)

    def resume(self, path: str, stepper: Stepper) -> None:
        """Take over what a checkpoint of this very problem holds."""
        with together(self.case.comm), hdf5.open_result(path) as file:
            done, row = len(file["history_t"]), int(file.attrs["restart_row"])
            for name, rows in self.histories.items():
                rows[:done] = file[name][()]
            memory = file[RESTART][(slice(row, row + MEMORY), *self._owned(FINAL))]
        self.kept = [n for n in range(done) if (n + 1) % self.every == 0 or n + 1 == self.schedule.steps]
        for name in (name for name in self.names if name not in ZERO):
            batch = 1 + 2**19 // math.prod(self.shapes[name][1:])
            for start in range(0, len(self.kept), batch):
                owned = (slice(start, min(start + batch, len(self.kept))), *self._owned(name))
                with phase("read"), together(self.case.comm), hdf5.open_result(path) as file:
                    values = file[name][owned]
                self._put(name, Block(values, owned, self.shapes[name]))
        nodal = (self.grid.from_result(np.moveaxis(values, -1, 0), 2) for values in memory)
        stepper.resume(done, [stepper.space.represent(values) for values in nodal])

    def _owned(self, name: str) -> tuple[slice, ...]:
        return self.grid.result_layout(FIELDS[name].degree).owned[::-1]

    def _zeros(self, name: str) -> Block:
        shape = self.shapes[name]
        owned = (slice(0, shape[0]),) * FIELDS[name].staged + self._owned(name)
        return Block(np.zeros((*(part.stop - part.start for part in owned), *shape[len(owned) :])), owned, shape)

    def _put(self, name: str, block: Block) -> None:
        if name in self.fields:
            self.fields[name].values[... if name == FINAL else block.owned[0]] = block.values
        if self.stream:
            self.stream.put(name, block, staged=name != FINAL)


def _first_stages(block: Block, count: int) -> Block:
    return Block(block.values[:count], (slice(0, count), *block.owned[1:]), (count, *block.shape[1:]))
