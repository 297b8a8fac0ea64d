"""The samples of a problem in time: all frames together, each at its own time."""

from __future__ import annotations

import dataclasses

import numpy as np
from mpi4py import MPI

from pstokes.api.frame import Frame, look_over
from pstokes.api.measurements import Measurements
from pstokes.control.given import SampleSet
from pstokes.errors import InputError
from pstokes.fem.grid import Grid
from pstokes.fem.points import distribute
from pstokes.problem import Problem
from pstokes.problem.fields import Fields
from pstokes.runtime.parallel import together
from pstokes.runtime.timing import phase

SLACK = 1e-6  # of the time, by which a frame may lie outside it


class TimedSamples(Measurements):
    """Every method is collective."""

    def __init__(self, problem: Problem, comm: MPI.Comm) -> None:
        super().__init__(problem, comm)
        with together(comm):
            self.instants = self._instants(problem.time or 0) if comm.rank == 0 else np.zeros(0)

    def take(self, index: int, grid: Grid, fields: Fields) -> tuple[Frame, SampleSet]:
        frame, table, dim = None, None, grid.dim
        with phase("read"), together(self.comm):
            if self.comm.rank == 0:
                frame, table = self._all_frames(grid, fields)
        shared = self.comm.bcast(frame and dataclasses.replace(frame, arrays={}))
        points, velocity, (weights, labels, times) = np.split(distribute(grid, table).T, [dim, 2 * dim])
        return frame or shared, SampleSet(points.T, velocity, weights, labels, None, times)

    def _all_frames(self, grid: Grid, fields: Fields) -> tuple[Frame, np.ndarray]:
        """With the first frame's notes. Unknown walls cannot be held against the samples."""
        frames, tables, problem = [], [], self.problem
        if problem.unknowns is not None:
            problem = dataclasses.replace(problem, walls="control")
        for index, time in enumerate(self.instants):
            samples = dataclasses.replace(self.frames.read(index), stresses=None)
            frame, table = look_over(problem, grid.box, fields.at(time), samples, index, "")
            frame.arrays["sample_times"] = np.full(len(table), time)
            frames.append(frame)
            tables.append(np.column_stack([table, frame.arrays["sample_times"]]))
        first, table = frames[0], np.vstack(tables)
        for name in [name for name in first.attributes if name.startswith(("samples_", "outliers_"))]:
            first.attributes[name] = sum(frame.attributes[name] for frame in frames)
        names = [name for name in first.arrays if all(name in frame.arrays for frame in frames)]
        first.arrays = {name: np.concatenate([frame.arrays[name] for frame in frames]) for name in names}
        if "sample_sigma" in first.arrays:
            weights = first.arrays["sample_sigma"] ** -2.0
            table[:, 2 * grid.dim] = weights / weights.mean()
        first.checksum = repr((self.checksums, self.instants.tolist()))
        first.notes = [
            *first.notes,
            f"{len(frames)} frame(s) from t = {min(self.instants):g} to {max(self.instants):g}",
        ]
        first.warnings = [text for frame in frames for text in frame.warnings]
        return first, table

    def _instants(self, end: float) -> np.ndarray:
        times = self.frames.times()
        if times is None or np.isnan(times).any():
            raise InputError("-data with -time needs the time of every frame: give a column t, or -data_dt")
        for index in np.flatnonzero(abs(times - end / 2) > (0.5 + SLACK) * end)[:1]:
            raise InputError(f"{self.frames.label(index)} is at t = {times[index]:g}, outside -time, 0 to {end:g}")
        return np.clip(times, 0, end)

    def _vary(self) -> bool:
        return False
