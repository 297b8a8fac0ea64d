"""From values at the samples to fields: each pixel of their raster has the plane that fits the samples around it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from pstokes.measured.raster import Raster

# The deviation of the samples' Gaussian weights, in spacings. A faint tail, so many times as wide, serves sparse parts.
WIDTH, TAIL, TAIL_WIDTH = 0.6, 1e-3, 4
REACH = 2  # spacings for which a plane is continued beyond the samples


class Planes:
    """Creating it is collective. Every rank holds the planes, which are as few as the raster's pixels."""

    def __init__(self, raster: Raster, width: float = WIDTH) -> None:
        self.raster, self.filled, self.width = raster, raster.totals > 0, width * raster.spacing / raster.pixel
        self.terms = np.vstack([np.ones(len(raster.positions)), raster.positions.T])
        count, centres = len(self.terms), np.argwhere(self.filled)
        moments = np.empty((len(centres), count, count))
        for i, j in combinations_with_replacement(range(count), 2):
            moments[:, i, j] = moments[:, j, i] = self._around(self.terms[i] * self.terms[j])
        shift = np.tile(np.eye(count), (len(centres), 1, 1))  # which centres the terms on each pixel
        shift[:, 1:, 0] = -centres
        moments = shift @ moments @ shift.swapaxes(1, 2)
        moments += 1e-6 * moments[:, :1, :1] * np.diag(np.arange(count) > 0)  # for samples on a line
        self.inverse = np.linalg.solve(moments, shift)
        self.nearest = ndimage.distance_transform_edt(~self.filled, return_distances=False, return_indices=True)

    def fit(self, values: np.ndarray) -> np.ndarray:
        """Images of the value and of its gradient, from those at this rank's samples. Collective.

        An empty pixel has those of the nearest that is filled.
        """
        sums = np.column_stack([self._around(term * values) for term in self.terms])
        images = np.zeros((len(self.terms), *self.raster.shape))
        images[:, self.filled] = np.einsum("pij,pj->ip", self.inverse, sums) / np.r_[1, self.raster.pixel][:, None]
        return images[(slice(None), *self.nearest)]

    def fit_twice(self, values: np.ndarray) -> np.ndarray:
        """The same plus the fit of what it leaves, which removes most of a wide plane's bias. Collective."""
        first = self.fit(values)
        offsets = (self.raster.positions.T - self.raster.indices) * self.raster.pixel[:, None]
        own = first[(slice(None), *self.raster.indices)]
        return first + self.fit(values - own[0] - (own[1:] * offsets).sum(axis=0))

    def interpolate(self, image: np.ndarray, points: Sequence[np.ndarray]) -> np.ndarray:
        """At coordinates that broadcast."""
        return ndimage.map_coordinates(image, self._in_pixels(points), order=1, mode="nearest")

    def continued(self, images: np.ndarray, points: Sequence[np.ndarray]) -> np.ndarray:
        """The nearest plane of a `fit`, which levels off beyond its reach."""
        places, raster, column = self._in_pixels(points), self.raster, (-1, *[1] * points[0].ndim)
        pixels = tuple(np.clip(np.rint(x).astype(int), 0, n - 1) for x, n in zip(places, raster.shape, strict=True))
        offsets = (places - self.nearest[(slice(None), *pixels)]) * raster.pixel.reshape(column)
        offsets /= np.maximum(np.linalg.norm(offsets / raster.spacing.reshape(column), axis=0) / REACH, 1)
        plane = images[(slice(None), *pixels)]
        return plane[0] + (plane[1:] * offsets).sum(axis=0)

    def _in_pixels(self, points: Sequence[np.ndarray]) -> np.ndarray:
        axes = zip(points, self.raster.lower, self.raster.pixel, strict=True)
        return np.array(np.broadcast_arrays(*((x - low) / size for x, low, size in axes)))

    def _around(self, values: np.ndarray) -> np.ndarray:
        """The weighted sums around each filled pixel."""
        sums = self.raster.sums(values).astype(float)
        near, far = (ndimage.gaussian_filter(sums, n * self.width, mode="constant") for n in (1, TAIL_WIDTH))
        return (near + TAIL * far)[self.filled]


def stress_divergence(planes: Planes, stresses: np.ndarray, points: Sequence[np.ndarray]) -> np.ndarray:
    """div R at some coordinates. `stresses` has R's upper triangle by rows, at this rank's samples. Collective."""
    images = np.zeros((len(points), *planes.raster.shape))
    for (i, j), values in zip(combinations_with_replacement(range(len(points)), 2), stresses, strict=True):
        gradient = planes.fit(values)[1:]
        for row, column in {(i, j), (j, i)}:
            images[row] += gradient[column]
    return np.array([planes.interpolate(image, points) for image in images])
