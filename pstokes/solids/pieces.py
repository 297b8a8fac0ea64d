"""The surface in pieces of about a cell. Each has the solid's flux through it, and its mean velocity along it.

The velocity has a kink on the surface, which Q2 lacks. So the elements are too stiff by the energy of what they miss,
as if the solid were some 0.06 cells larger. A compliance along the surface gives just that energy back, wherever the
surface lies in its cells. It makes the errors of second order, and has no constant to tune.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pstokes.problem.box import Box
from pstokes.solids import seams
from pstokes.solids.reference_cell import long_axes, quadratic_slopes, whole_weights
from pstokes.solids.surface import Cells, Patches, largest, summing

# In cells; a smaller patch joins a neighbour. From 0.25 to 0.75 a disc's force changes by 1e-4, but tips need more.
SMALLEST, SMALLEST_AT_CORNER = 0.5, 0.15
# A corner is where the normals within so many cells have this variance. On moving polygons with 3 to 6 sides and 48²
# cells, that cuts the force's error from about 1% to 0.3%. Less would also stiffen curves of two cells' radius.
CORNER_REACH, CORNER_VARIANCE = 1.5, 0.19


class Pieces:
    """`of_patches` has each patch's piece. `frames` has each piece's normal and then its tangents, `kinks` is νε along
    them, and `regions` has its fluid and its solid.
    """

    def __init__(self, box: Box, cells: Cells, patches: Patches) -> None:
        flat = _flatness(box, patches)
        self.of_patches = _joined(box, patches, np.where(flat > 0, SMALLEST, SMALLEST_AT_CORNER))
        total = summing(self.of_patches, self.of_patches.max() + 1)
        self.frames, self.areas = _frames(total @ patches.normals), total @ patches.means.sum(axis=1)
        main = largest(self.of_patches, patches.sizes)
        offsets = seams.shortest(box, patches.centres - patches.centres[main][self.of_patches])
        mean = total @ (patches.sizes[:, None] * offsets) / (total @ patches.sizes)[:, None]
        self.centres = patches.centres[main] + mean
        self.kinks = total @ (_kink_energies(box, cells, patches) * flat)
        self.regions = patches.regions[main]

    def integrals(self, patches: Patches) -> np.ndarray:
        """Each patch's terms of ∫u·n and ∫u·t, as (patch, row, component, node)."""
        along = self.frames[self.of_patches, 1:, :, None] * patches.means[:, None, None]
        return np.concatenate([patches.fluxes[:, None], along], axis=1)


def _joined(box: Box, patches: Patches, least: np.ndarray) -> np.ndarray:
    """The piece of each patch. One under its `least` size joins a near one of its regions that faces alike."""
    leaders, enough = np.arange(len(patches.sizes)), patches.sizes >= least - 1e-4
    small, large = np.flatnonzero(~enough), np.flatnonzero(enough)
    if len(small) and len(large):
        scales = np.where(long_axes(box), 4, 1)  # there the patches are a quarter of a cell
        tree = seams.tree(box, patches.centres[large], scales)
        distances, near = tree.query(patches.centres[small] * scales, 6, distance_upper_bound=1.5)
        near = large[np.minimum(near, len(large) - 1)]
        directions = _frames(patches.normals)[:, 0]
        alike = np.einsum("sa,sna->sn", directions[small], directions[near])
        fits = (patches.regions[small, None] == patches.regions[near]).all(axis=2) & (alike > -0.5)
        costs = np.where(fits, distances + 1 - alike, np.inf)
        best = np.take_along_axis(near, costs.argmin(axis=1)[:, None], axis=1)[:, 0]
        leaders[small] = np.where(np.isfinite(costs.min(axis=1)), best, small)
    return np.unique(leaders, return_inverse=True)[1]


def _frames(normals: np.ndarray) -> np.ndarray:
    """For each vector, an orthonormal basis that starts with its direction: (vector, member, axis)."""
    lengths, signs = np.linalg.norm(normals, axis=1), np.where(normals[:, 0] < 0, -1, 1)
    mirrors = normals / np.where(lengths > 0, lengths, 1)[:, None]
    mirrors[:, 0] += signs  # Householder's reflection, which takes the first axis to the vector's line
    scales = 2 / np.sum(mirrors**2, axis=1)
    basis = np.eye(normals.shape[1]) - scales[:, None, None] * mirrors[:, :, None] * mirrors[:, None]
    return -signs[:, None, None] * basis


def _kink_energies(box: Box, cells: Cells, patches: Patches) -> np.ndarray:
    """For each patch, the least ∫|∇(k − v)|² over its cell's Q2 functions v, where ∇k is n in the solid and else 0."""
    slopes, normals, weights = quadratic_slopes(box), _frames(patches.normals)[:, 0], cells.weights[patches.cell]
    stiffness = np.einsum("p,pai,paj->ij", whole_weights(box.dim), slopes, slopes)
    loads = np.einsum("ca,cai->ci", normals, np.tensordot(weights, slopes, 1))
    captured = np.sum(loads @ np.linalg.pinv(stiffness, 1e-13, hermitian=True) * loads, axis=1)
    areas = patches.means.sum(axis=1) + 1e-300
    shared = np.bincount(patches.cell, areas)[patches.cell] / areas
    return np.maximum(weights.sum(axis=1) - captured, 0) / shared * math.prod(box.spacing)


def _flatness(box: Box, patches: Patches) -> np.ndarray:
    """The share of its compliance that each patch keeps: all on a smooth surface, and none at a corner.

    The traction is singular at a corner. Pieces miss that and are too soft, by about as much as the elements are stiff.
    """
    tree, directions = seams.tree(box, patches.centres), _frames(patches.normals * box.spacing)[:, 0]
    near = tree.sparse_distance_matrix(tree, CORNER_REACH, output_type="ndarray")
    weights = sparse.csr_matrix(((1 - near["v"] / CORNER_REACH) * patches.sizes[near["j"]], (near["i"], near["j"])))
    weights = sparse.csr_matrix(weights.multiply(1 / weights.sum(axis=1)))
    means, products = weights @ directions, (directions[:, :, None] * directions[:, None]).reshape(len(directions), -1)
    variances = np.linalg.eigvalsh(
        (weights @ products).reshape(-1, box.dim, box.dim) - means[:, :, None] * means[:, None]
    )
    return np.maximum(1 - (variances[:, -1] / CORNER_VARIANCE) ** 3, 0)
