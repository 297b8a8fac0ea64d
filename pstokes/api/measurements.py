"""The samples of a run: read on rank 0, a frame at a time, and then shared out."""

from __future__ import annotations

import dataclasses
import hashlib
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from pstokes.api.frame import Frame, look_over, table_of
from pstokes.control.given import SampleSet
from pstokes.errors import InputError
from pstokes.fem.grid import Grid
from pstokes.fem.points import distribute
from pstokes.measured.grid import fitted_box
from pstokes.measured.outliers import differ
from pstokes.measured.rates import around
from pstokes.problem import Problem
from pstokes.problem.fields import Fields
from pstokes.problem.physics import is_formula
from pstokes.readers import Samples, open_frames
from pstokes.runtime.parallel import together
from pstokes.runtime.timing import phase


class Measurements:
    """If each frame gets a result there are `count` of them, and else one. Every method is collective.

    `good` lists those that can be read. `extent` holds them all, and `typical` is the one of middling speed.
    One `box` serves them all. In a series, `times` has one for each frame. `speed` is the typical frame's median,
    if the viscosity is a formula and may need it.
    """

    def __init__(self, problem: Problem, comm: MPI.Comm) -> None:
        self.problem, self.comm, self.timed = problem, comm, problem.data_frames == "series"
        found: Any = None
        formula = is_formula(problem.viscosity)
        with phase("read"), together(comm):
            if comm.rank == 0:
                self.frames = open_frames(problem)
                self.only = None if problem.framed else self.frames.chosen()
                self.times = self._times() if self.timed else np.zeros(len(self.frames) if problem.framed else 1)
                self.checksums, extent, typical = self._survey()
                self.unsteady = bool(problem.density) and problem.data_frames in (None, "pool", "each") and self._vary()
                box = (
                    fitted_box(problem, extent, self._read(typical).points)
                    if problem.cheap_voids
                    else problem.box(extent)
                )
                speed = float(np.median(np.linalg.norm(self._read(typical).velocity, axis=1))) if formula else 0.0
                found = self.frames.files, self.times, list(self.checksums), extent, typical, box, speed
        self.files, self.times, self.good, self.extent, self.typical, self.box, self.speed = comm.bcast(found)
        self.count = len(self.times)
        if self.timed and len(self.good) < 3:
            raise InputError(f"-data_frames series needs at least three frames, but only {len(self.good)} can be read")

    def take(self, index: int, grid: Grid, fields: Fields) -> tuple[Frame, SampleSet]:
        """A frame, and this rank's samples of it."""
        table, frame, dim = None, None, grid.dim
        with phase("read"), together(self.comm):
            if self.comm.rank == 0:
                samples = self._read(index)
                if samples.points.shape[1] != dim:
                    raise InputError(f"{self.frames.label(index)} is not in {dim}D, as the other frames are")
                frame, table = look_over(self.problem, grid.box, fields, samples, index, self._checksum(index))
                if self.problem.framed:
                    frame.attributes |= {"frame": index + 1, "source": self.frames.label(index)}
                frame.attributes |= {"t": float(self.times[index])} if self.timed else {}
                frame.notes += [
                    "the frames differ by far more than their noise, and each is taken as steady: if they follow "
                    "each other in time, give -data_frames series; for the mean flow's pressure, give -data_frames mean"
                ] * self.unsteady
        shared = self.comm.bcast(frame and dataclasses.replace(frame, arrays={}))
        table = distribute(grid, table)
        points, velocity, (weights, labels), stresses = np.split(table.T, [dim, 2 * dim, 2 * dim + 2])
        return frame or shared, SampleSet(points.T, velocity, weights, labels, stresses if len(stresses) else None)

    def _read(self, index: int) -> Samples:
        samples = self.only or self.frames.read(index)
        if np.isnan(self.times[index]):
            raise InputError(f"{self.frames.label(index)} states no time, as the other frames do")
        return samples

    def _times(self) -> np.ndarray:
        """Those of a series, with NaN for a frame that has none."""
        if len(self.frames) < 3:
            raise InputError(f"-data_frames series needs at least three frames, but -data has {len(self.frames)}")
        if (times := self.frames.times()) is None:
            self.frames.read(0)  # if that is damaged, the damage is the better news
            raise InputError("-data_frames series needs the frames' times, and the data state none: give -data_dt")
        known = np.flatnonzero(~np.isnan(times))
        if (wrong := np.flatnonzero(np.diff(times[known]) <= 0)).size:
            before, after = known[wrong[0] : wrong[0] + 2]
            fault = "repeated" if times[before] == times[after] else "falling"
            raise InputError(
                f"-data_frames series needs rising times, but they are {fault}: "
                f"{self.frames.label(before)} is at {times[before]:.12g}, and then {self.frames.label(after)} at "
                f"{times[after]:.12g}. Correct them, or give -data_dt"
            )
        return times

    def _survey(self) -> tuple[dict[int, str], tuple[np.ndarray, np.ndarray], int]:
        """The good frames' checksums, their extent and the typical one. A bad frame is reported in its turn."""
        ends: list[np.ndarray] = []
        checksums, speeds, first = {}, {}, None
        for index in range(len(self.times)):
            try:
                samples = self._read(index)
            except InputError as error:
                first = first or error
                continue
            if not ends or len(ends[0]) == samples.points.shape[1]:
                ends += [samples.points.min(axis=0), samples.points.max(axis=0)]
                checksums[index] = _digest(samples)
                speeds[index] = np.median(np.linalg.norm(samples.velocity, axis=1))
        if first and not ends:
            raise first
        typical = sorted(speeds, key=speeds.__getitem__)[len(speeds) // 2]
        return checksums, (np.min(ends, axis=0), np.max(ends, axis=0)), typical

    def _checksum(self, index: int) -> str:
        if index not in self.checksums:
            raise InputError(f"{self.frames.label(index)} has changed since the run began")
        if not self.timed:
            return self.checksums[index]
        return repr([(self.checksums[n], float(self.times[n])) for n in around(index, self.good)] + [index])

    def _vary(self) -> bool:
        """Whether the second, the middle or the last frame differs from the first by far more than the noise."""
        count, rows = len(self.frames), []
        for index in sorted({0, 1, count // 2, count - 1}) if count > 1 else ():
            with suppress(InputError):
                rows.append(table_of(self.frames.read(index))[:, :-1])
        return any(differ(rows[0], other) for other in rows[1:])


def _digest(samples: Samples) -> str:
    stresses = b"" if samples.stresses is None else samples.stresses.tobytes()
    return hashlib.sha256(table_of(samples).tobytes() + stresses).hexdigest()
