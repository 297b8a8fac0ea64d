"""The frames of an experiment: the files of a glob, or the parts of one file."""

from __future__ import annotations

import glob
import os
import re
from functools import partial

import numpy as np

from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.readers import checks
from pstokes.readers.fields import Fields
from pstokes.readers.mean import mean_of
from pstokes.readers.order import in_order, numbers_in
from pstokes.readers.request import Request
from pstokes.readers.samples import Samples, sift
from pstokes.readers.within import Found, frames_within, naming


class Frames:
    """The frames of `problem.data`, counted from 0 and read one at a time. No file stays open. Not collective.

    `files` holds the paths that they come from, and is empty for an array.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._source = os.fsdecode(problem.data) if isinstance(problem.data, str | os.PathLike) else "data"
        if not self._source:
            raise InputError("-data needs the name of a file")
        with naming(self._source):
            self._request = Request.parse(problem.data_columns)
            self.files = _find_files(self._source) if isinstance(problem.data, str | os.PathLike) else []
        self._warnings: list[str] = []  # of the frames together
        if problem.data_frames == "series" and problem.data_dt and (numbers := numbers_in(self.files)):
            self._warnings = _doubt_spacing(numbers)
        found = Found.of([(path, partial(self._whole_file, path)) for path in self.files])
        if len(self.files) < 2:
            self._source = self.files[0] if self.files else self._source
            with naming(self._source):
                found = frames_within(self.files[0] if self.files else None, self._request, problem)
            several = len(found.parts) > 1
            found.parts = [(f"{self._source}, {name}" if several else self._source, read) for name, read in found.parts]
        self._parts, self._pooled, self._intervals = found.parts, found.pooled, found.intervals

    def __len__(self) -> int:
        return len(self._parts)

    def label(self, index: int) -> str:
        """The frame's file, and its place there if the file has several."""
        return self._parts[index][0]

    def read(self, index: int) -> Samples:
        """One frame. If it is bad, the InputError names it, and the others can still be read."""
        label, read = self._parts[index]
        with naming(label):
            samples = sift(read(), self._problem)
        samples.warnings += self._warnings
        return samples

    def pooled(self) -> Samples:
        """All frames as one set of samples."""
        with naming(self._source):
            return sift(self._pooled(), self._problem)

    def chosen(self) -> Samples:
        """The frame that `problem.data_frames` gives by number, or the frames' mean, or else all of them pooled."""
        choice = self._problem.data_frames
        if choice == "mean":
            return mean_of(len(self), self.read, self.label)
        if isinstance(choice, int):
            if choice > len(self):
                raise InputError(f"-data_frames asks for frame {choice}, but -data has {len(self)}")
            samples = self.read(choice - 1)
            samples.notes.insert(0, f"frame {choice} of {len(self)}: {self.label(choice - 1)}")
            return samples
        samples = self.pooled()
        if len(self) > 1:
            others = "" if choice else "; -data_frames each solves for each, N for one, and mean for their mean flow"
            samples.notes.insert(0, f"{len(self)} frames pooled{others}")
        return samples

    def times(self) -> np.ndarray | None:
        """A time for each frame, from -data_dt or else from the files, in the velocity's unit of time.

        A frame that is bad, or states no time, has NaN. If all do, there is None. They need not rise.
        """
        if self._problem.data_dt is not None and self._intervals is not None:
            return self._problem.data_dt * self._intervals
        times = np.full(len(self), np.nan)
        for index in range(len(self)):
            try:
                samples = self.read(index)
            except InputError:
                continue
            if np.isfinite(samples.time) and checks.holds_two_fields(samples.points, samples.velocity):
                raise InputError(
                    f"{self.label(index)} has two different vectors at most of its points, so the time "
                    f"{samples.time:g} is repeated: correct the times"
                )
            times[index] = samples.time
        return None if np.isnan(times).all() else times

    def _whole_file(self, path: str) -> Fields:
        found = frames_within(path, self._request, self._problem)
        fields = found.pooled()
        if len(found.parts) > 1:
            fields.warnings.append("a glob's file is one frame, so the frames in it are pooled; -data FILE parts them")
        return fields


def open_frames(problem: Problem) -> Frames:
    """The frames of `problem.data`: a path, a glob, an array of shape (N, 2 dim), or a pair (points, velocities)."""
    return Frames(problem)


def read_samples(problem: Problem) -> Samples:
    """`Frames.chosen`, of a problem."""
    return Frames(problem).chosen()


def _find_files(pattern: str) -> list[str]:
    """A name that exists is no pattern, whatever signs it holds."""
    if os.path.lexists(pattern):
        return [pattern]
    pattern = os.path.expanduser(pattern)  # the quotes around a glob keep the shell from doing so
    if not re.search(r"[*?[]", pattern):
        return [pattern]
    files = [path for path in glob.glob(pattern, recursive=True) if not os.path.isdir(path)]
    if not files:
        raise InputError("no file matches this pattern")
    return in_order(files)


def _doubt_spacing(numbers: list[float]) -> list[str]:
    """A warning if the numbers in the files' names suggest that a frame is missing."""
    steps = np.diff(numbers)
    if steps.max() < 1.5 * steps.min():
        return []
    before = int(steps.argmax())
    return [
        f"the numbers in the files' names jump from {numbers[before]:g} to {numbers[before + 1]:g}, but all frames are "
        "taken as -data_dt apart: if one is missing, put an empty file in its place"
    ]
