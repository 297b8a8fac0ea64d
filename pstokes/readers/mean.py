"""The mean of the frames and its Reynolds stresses, from running sums: a frame at a time is in memory.

Frames on one grid are averaged point by point. Scattered ones are averaged in bins, and their stresses are taken about
a linear fit in each bin, since the mean flow's own gradient would otherwise count as a fluctuation.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from pstokes.errors import InputError
from pstokes.readers import geometry
from pstokes.readers.samples import Samples
from pstokes.readers.units import same_unit

RARE = "with too few vectors for a mean"
MOST_GROWTH = 4  # frames that have so many times more points together than the largest of them share no grid
PER_BIN, LEAST_PER_BIN = 50, 10  # vectors: on average, which gives a stress to 20%; and for a bin to be used
MOST_BINS = 2**16


class _Moments:
    """For each group of vectors: their count, their mean, and the sums of products of their deviations from it."""

    def __init__(self, groups: int, width: int) -> None:
        self.count, self.mean = np.zeros(groups), np.zeros((groups, width))
        self.products = np.zeros((groups, width, width))

    def add(self, group: np.ndarray, values: np.ndarray, stresses: np.ndarray | None) -> None:
        """By Chan's update, which keeps small fluctuations of a fast flow. `stresses` are of the last columns."""
        seen, first, group = np.unique(group, return_index=True, return_inverse=True)
        fresh = self.count[seen] == 0
        self.mean[seen[fresh]] = values[first[fresh]]
        self.count[seen] += np.bincount(group)
        before = values - self.mean[seen][group]
        self.mean[seen] += np.column_stack([np.bincount(group, axis) for axis in before.T]) / self.count[seen, None]
        products = before[:, :, None] * (values - self.mean[seen][group])[:, None, :]
        if stresses is not None:  # frames that are means themselves
            i, j = np.triu_indices(dim := 2 if stresses.shape[1] == 3 else 3)
            products[:, i - dim, j - dim] += stresses
        sums = [np.bincount(group, entry) for entry in products.reshape(len(group), -1).T]
        self.products[seen] += np.column_stack(sums).reshape(-1, *products.shape[1:])

    def insert(self, places: np.ndarray) -> None:
        """Empty groups, before these."""
        self.count, self.mean, self.products = (
            np.insert(array, places, 0, axis=0) for array in (self.count, self.mean, self.products)
        )


class _Survey:
    """A pass over the frames, which keeps their account. One that cannot be read is left out, with a warning."""

    def __init__(self, count: int, read: Callable[[int], Samples], label: Callable[[int], str]) -> None:
        self.count, self.read, self.label = count, read, label
        self.first: Samples | None = None
        self.errors: list[str] = []
        self.warnings: list[str] = []
        self.left_out: Counter[str] = Counter()
        self.vectors, self.ends = 0, np.zeros((0, 0))

    def __iter__(self) -> Iterator[Samples]:
        for index in range(self.count):
            try:
                frame = self.read(index)
            except InputError as error:
                self.errors.append(str(error))
                continue
            if self.first is None:
                self.first, self.ends = frame, frame.points[:1]
            if frame.points.shape[1] != self.ends.shape[1] or not all(map(same_unit, frame.units, self.first.units)):
                raise InputError(
                    f"-data_frames mean needs frames with the same axes and units, but {self.label(index)} differs "
                    "from those before it"
                )
            corners = np.vstack([self.ends, frame.points])
            self.ends = np.array([corners.min(axis=0), corners.max(axis=0)])
            self.vectors += len(frame.points)
            self.left_out.update(frame.left_out)
            self.warnings = self.warnings or frame.warnings
            yield frame


def mean_of(count: int, read: Callable[[int], Samples], label: Callable[[int], str]) -> Samples:
    """Of `count` frames. Its rows are the points or bins that have any vector."""
    if count < 2:
        raise InputError(f"-data_frames mean needs at least two frames, but -data has {count}")
    survey = _Survey(count, read, label)
    on_grid = _on_grid(survey)
    if survey.first is None or count - len(survey.errors) < 2:
        raise InputError(f"-data_frames mean needs at least two frames that can be read: {survey.errors[0]}")
    if on_grid:
        points, moments = on_grid
        least = max(2, int(np.ceil(np.median(moments.count) / 2)))
        velocity, covariance = moments.mean, moments.products / moments.count[:, None, None]
        counts, how = moments.count, f"at each point that has at least {least} vectors"
    else:
        bins, least = _bins(survey), LEAST_PER_BIN
        points, velocity, covariance, counts = _in_bins(_Survey(count, read, label), survey.ends, bins)
        how = f"in {' x '.join(map(str, bins))} bins, since they share no grid, for each with at least {least} vectors"
    kept = np.flatnonzero(counts >= least)
    kept = kept[geometry.canonical_order(points[kept], velocity[kept])]
    i, j = np.triu_indices(points.shape[1])
    # One variance serves all points: their own would let a calm spot outweigh the rest.
    variance = np.mean(np.trace(covariance[kept], axis1=1, axis2=2)) / points.shape[1]
    sigma = np.sqrt(variance / counts[kept]) if variance > 0 and np.ptp(counts[kept]) else None
    reasons = ", ".join(f"{number} {reason}" for reason, number in survey.left_out.items())
    notes = [
        f"the mean and the Reynolds stresses of {count - len(survey.errors)} frames, {how}",
        f"the frames have {survey.vectors} usable vectors" + f", besides {reasons}" * bool(reasons),
        *survey.first.notes,
    ]
    warnings = [f"{len(survey.errors)} frame(s) are not in the mean, such as {error}" for error in survey.errors[:1]]
    return Samples(
        points[kept],
        velocity[kept],
        len(points),
        {RARE: len(points) - len(kept)} if len(kept) < len(points) else {},
        notes,
        sigma,
        units=survey.first.units,
        warnings=warnings + survey.warnings,
        stresses=covariance[kept][:, i, j],
    )


def _on_grid(frames: _Survey) -> tuple[np.ndarray, _Moments] | None:
    """The points of all frames, and the velocity's moments there. None unless most vectors share their point."""
    keys, moments, largest = np.zeros(0), None, 0
    scattered = False
    for frame in frames:  # to the end in any case, for the survey's sake
        if scattered:
            continue
        dim, largest = frame.points.shape[1], max(largest, len(frame.points))
        own = np.ascontiguousarray(frame.points + 0.0).view(f"S{8 * dim}").ravel()  # a point's bytes, which sort
        if moments is None:
            keys, moments = own[:0], _Moments(0, dim)
        if len(new := np.setdiff1d(own, keys)):
            moments.insert(places := np.searchsorted(keys, new))
            keys = np.insert(keys, places, new)
        moments.add(np.searchsorted(keys, own), frame.velocity, frame.stresses)
        scattered = len(keys) > MOST_GROWTH * largest
    if moments is None or scattered or 2 * np.count_nonzero(moments.count == 1) > frames.vectors:
        return None
    return keys.view(float).reshape(len(keys), -1), moments


def _bins(survey: _Survey) -> np.ndarray:
    """How many there are along each axis. They are about as long as wide."""
    extent, total = np.ptp(survey.ends, axis=0), min(survey.vectors / PER_BIN, MOST_BINS)
    if total < 3 ** len(extent) or not extent.all():
        raise InputError(
            f"-data_frames mean: the frames share no grid, and their {survey.vectors} vectors do not fill "
            f"{3 ** len(extent)} bins with {PER_BIN} each: give more frames, or -data_frames pool"
        )
    return np.clip(np.round(extent * (total / extent.prod()) ** (1 / len(extent))), 2, total // 2).astype(int)


def _in_bins(frames: _Survey, ends: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each bin that has vectors: their centroid, mean, covariance about a linear fit, and count."""
    dim, size = len(bins), (ends[1] - ends[0]) / bins
    moments = _Moments(int(bins.prod()), 2 * dim)
    for frame in frames:
        places = (frame.points - ends[0]) / size
        group = np.ravel_multi_index(tuple(places.astype(int).T), tuple(bins), mode="clip")
        moments.add(np.asarray(group), np.hstack([places, frame.velocity]), frame.stresses)
    count, mean, products = (array[moments.count > 0] for array in (moments.count, moments.mean, moments.products))
    xx, xu, uu = products[:, :dim, :dim], products[:, :dim, dim:], products[:, dim:, dim:]
    slopes = np.linalg.solve(xx + 1e-9 * count[:, None, None] * np.eye(dim), xu)  # a bin's points may lie on a line
    covariance = (uu - xu.transpose(0, 2, 1) @ slopes) / np.maximum(count - 1 - dim, 1)[:, None, None]
    return np.clip(ends[0] + size * mean[:, :dim], *ends), mean[:, dim:], covariance, count
