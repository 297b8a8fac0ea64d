"""How the samples' errors go together, from the divergence of a fit's residual.

A fit has no divergence, so that of its residual is the noise's, whatever β is. The noise of each component is taken to
be a sum of independent parts: one that is each sample's own, and fields whose correlation is exp(−r²/ℓ²), for a ladder
of lengths ℓ. Their variances maximise Whittle's likelihood of the divergence's periodogram, whose expectation allows
exactly for the window's edges and gaps. The scatter of the samples that share a pixel, as pooled frames do, tells
their own part from the rest. The ladder is climbed only as far as the likelihood pays for.

A field that is longer than any interrogation window is no noise, but a smooth misfit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft
from scipy.optimize import nnls

from pstokes.fem.lines import open_grid
from pstokes.measured.raster import Raster

SHARED, SHORTEST, RATIO = 0.3, 0.6, 1.25  # lengths in pixels: of what one pixel's samples share, and of the ladder
LONGEST_SHARE, LONGEST_SPACINGS = 1 / 12, 4.2  # noise reaches up to the larger: of the window's side, or in spacings
# Twice the log-likelihood that must be gained: by any fields at all, and again by smooth ones; and by each longer rung.
SIGNIFICANT, RUNG = 6, 0.7
# A fit sees only the long waves, which the many short ones must not outvote where the model is slightly wrong.
MAX_FREEDOM, FLOOR = 200, 0.2  # of a ring; and a power that is added to all, as a share of the median ring's
TAPER = 0.2  # of the window's side, at each end
FADED = 0.1  # the correlation at the distance that is reported


@dataclass(frozen=True)
class Correlation:
    """Noise of unit variance: the share `own` is independent, and the `shares` are fields of these `lengths` in pixels.

    `variance` is the noise's by the divergence alone, and `smooth` tells of fields that are too long for noise.
    """

    raster: Raster
    own: float
    lengths: np.ndarray
    shares: np.ndarray
    variance: float
    smooth: bool

    @property
    def length(self) -> float:
        """The distance at which the fields' correlation has faded, or 0 if there are none."""
        if not len(self.shares):
            return 0.0
        distances = np.linspace(0, 2 * self.lengths.max(), 200)
        left = np.exp(-((distances[:, None] / self.lengths) ** 2)) @ self.shares / self.shares.sum()
        return float(np.interp(-FADED, -left, distances) * self.raster.pixel.prod() ** (1 / len(self.raster.shape)))

    @property
    def redundancy(self) -> float:
        """How many samples tell as much of a smooth flow as one with independent noise would."""
        totals = self.raster.totals
        if not len(self.shares):
            return 1.0
        pairs = np.mean(abs(fft.fftn(totals)) ** 2 * self._spectrum(totals.shape))
        return float(self.own + pairs / totals.sum())

    def field(self, seed: tuple[int, ...]) -> np.ndarray:
        """A random draw of the fields' sum, at this rank's samples."""
        if not len(self.shares):
            return np.zeros(len(self.raster.weights))
        # With a margin, so that opposite edges are not correlated.
        shape = tuple(fft.next_fast_len(n + math.ceil(2 * self.lengths.max())) for n in self.raster.shape)
        white = fft.fftn(np.random.default_rng(seed).standard_normal(shape))
        return fft.ifftn(white * np.sqrt(self._spectrum(shape))).real[self.raster.indices]

    def _spectrum(self, shape: tuple[int, ...]) -> np.ndarray:
        parts = (share * _spectrum(length, shape) for length, share in zip(self.lengths, self.shares, strict=True))
        return sum(parts, np.zeros(shape))


class Periodogram:
    """That of the tapered divergence, in rings of wave numbers, and the scatter within pixels as one more ring.

    `expected` has a row for each ring, and a column for each part of the noise: the own one, and then one for each of
    `lengths`. `freedom` holds the rings' degrees of freedom. Every method is collective.
    """

    def __init__(self, raster: Raster) -> None:
        self.raster, shape, filled = raster, raster.shape, raster.totals > 0
        self.windows = [filled * window for window in _taper(raster)]
        cycles = open_grid([fft.fftfreq(n) for n in shape[::-1]])[::-1]
        self.waves = [2 * np.pi * along / pixel for along, pixel in zip(cycles, raster.pixel, strict=True)]
        side = math.prod(shape) ** (1 / len(shape))
        radius = side * np.sqrt(sum(along**2 for along in cycles))
        self.rings = np.unique(np.round(3 * np.log2(np.maximum(radius, 1))), return_inverse=True)[1].ravel()
        self.white = self._expectation(np.ones(shape))

        squares, totals = self.windows[0] ** 2, np.where(filled, raster.totals, 1)
        alone = raster.sums(raster.weights) / totals**2  # the variance of a pixel's mean, if the noise is independent
        self.within = len(shape) * float((raster.totals * (1 - alone)).sum())
        independent = squares.sum() ** 2 / max((squares**2).sum(), 1e-300)
        self.freedom = np.r_[np.bincount(self.rings) / squares.size * independent, self.within]

        spacing = (raster.spacing / raster.pixel).prod() ** (1 / len(shape))
        longest = max(LONGEST_SHARE * side, LONGEST_SPACINGS * spacing)
        ladder = longest * RATIO ** np.arange(-30.0, 30)
        self.lengths = np.r_[[SHARED] * (self.within > 0.5), ladder[(ladder > SHORTEST) & (ladder < side)]]
        self.short = self.lengths <= longest
        fields = [np.r_[self._in_rings(self._expectation(_spectrum(length, shape))), 0] for length in self.lengths]
        own = np.sum(squares * alone) / max(squares.sum(), 1e-300)
        self.expected = np.column_stack([np.r_[np.full(len(self.freedom) - 1, own), 1], *fields])

    def correlation(self, residual: np.ndarray) -> Correlation:
        """From a residual at this rank's samples, as (component, point), scaled to be alike in size."""
        found, told, noisy = self._observe(residual), self.freedom > 0.5, 1 + int(self.short.sum())
        variances = np.zeros(self.expected.shape[1])
        if told.sum() > 1 and np.median(found[told]) > 0:
            counts = np.r_[1 : noisy + 1, len(variances)]
            rings = found[told], np.minimum(self.freedom[told], MAX_FREEDOM)
            fits, likelihoods = zip(*(_likeliest(self.expected[told, :count], *rings) for count in counts), strict=True)
            costs = np.arange(len(counts)) * RUNG + SIGNIFICANT * (1.0 * (counts > 1) + (counts > noisy))
            best = fits[np.argmax(likelihoods - costs)]
            variances[: len(best)] = best
        variances, smooth = np.split(self.raster.comm.bcast(variances), [noisy])
        total, fields = float(variances.sum()), np.flatnonzero(variances[1:])
        own, shares = variances[0] / total if total else 1.0, variances[1 + fields] / total
        return Correlation(self.raster, own, self.lengths[fields], shares, total, bool(smooth.any()))

    def _observe(self, residual: np.ndarray) -> np.ndarray:
        raster, (taper, *derivatives) = self.raster, self.windows
        images = [raster.means(component) for component in residual]
        divergence = sum(
            1j * wave * fft.fftn(taper * image) - fft.fftn(derivative * image)
            for wave, derivative, image in zip(self.waves, derivatives, images, strict=True)
        )
        about_means = residual - np.array([image[raster.indices] for image in images])
        scatter = raster.sums((about_means**2).sum(axis=0)).sum()
        return np.r_[self._in_rings(np.abs(divergence) ** 2), scatter / (self.within or 1)]

    def _expectation(self, spectrum: np.ndarray) -> np.ndarray:
        """Of the divergence's square at each wave number, if each component has this spectrum."""
        correlation, (taper, *derivatives) = fft.ifftn(spectrum), map(fft.fftn, self.windows)

        def blurred(product: np.ndarray) -> np.ndarray:
            return fft.fftn(correlation * fft.ifftn(product)).real

        total = sum(wave**2 for wave in self.waves) * blurred(abs(taper) ** 2)
        total += blurred(np.sum(np.abs(derivatives) ** 2, axis=0))
        for wave, derivative in zip(self.waves, derivatives, strict=True):
            total += 2 * wave * blurred((taper * derivative.conj()).imag)
        return np.maximum(total, 0)

    def _in_rings(self, squares: np.ndarray) -> np.ndarray:
        """Their means, relative to those of white noise."""
        relative = squares / np.maximum(self.white, 1e-300)
        return np.bincount(self.rings, relative.ravel()) / np.bincount(self.rings)


def _likeliest(expected: np.ndarray, found: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, float]:
    """The variances, none negative, that best explain some mean squares; and twice the log-likelihood."""
    floor = FLOOR * np.median(found)
    mean = found + floor
    for _ in range(12):  # Fisher's scoring
        weights = np.sqrt(freedom) / mean
        weighted = expected * weights[:, None]
        sizes = np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
        variances = nnls(weighted / sizes, found * weights, maxiter=1000)[0] / sizes
        fitted = expected @ variances + floor
        mean = np.sqrt(mean * fitted)
    return variances, float(-freedom @ (np.log(fitted) + (found + floor) / fitted))


def _spectrum(length: float, shape: tuple[int, ...]) -> np.ndarray:
    """That of the correlation exp(−r²/ℓ²) on a periodic raster. Its mean is one."""
    images = np.arange(-3, 4)[:, None]
    lines = [np.exp(-((np.pi * length * (fft.fftfreq(n) + images)) ** 2)).sum(axis=0) for n in shape]
    return reduce(np.multiply.outer, [line / line.mean() for line in lines])


def _taper(raster: Raster) -> list[np.ndarray]:
    """Tukey's window on the raster, and its derivative along each axis."""
    values, derivatives = [], []
    for count, pixel in zip(raster.shape, raster.pixel, strict=True):
        t = (np.arange(count) + 0.5) / count
        angle = np.pi * np.minimum(np.minimum(t, 1 - t) / TAPER, 1)
        values.append((1 - np.cos(angle)) / 2)
        derivatives.append(np.sign(0.5 - t) * np.sin(angle) * np.pi / (2 * TAPER * count * pixel))
    by_axis = [[*values[:axis], derivative, *values[axis + 1 :]] for axis, derivative in enumerate(derivatives)]
    return [reduce(np.multiply.outer, factors) for factors in (values, *by_axis)]
