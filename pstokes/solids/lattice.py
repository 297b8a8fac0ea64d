"""The shape on a lattice finer than the cells, and the connected regions of solid and of fluid."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from pstokes.fem import lines
from pstokes.fem.grid import Grid
from pstokes.fem.layout import blocks
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import together
from pstokes.solids.shape import Shape

# The lattice's intervals to a cell. Corners are rounded to one, and what is thinner may be missed. In the plane, more
# are taken while the lattice has under MOST_POINTS, which cuts the error of a triangle's sharp tips by a third.
LEAST_FINER, MOST_FINER, MOST_POINTS = 4, 16, 2**20


class Lattice:
    """This rank's cells, which are those whose midpoints it owns, with the lattice on their faces too. Collective.

    `inside` and `labels` have the indices ([z,] y, x). The regions are numbered over all ranks. `is_solid` tells the
    kind of each, and `touches` which walls it meets, as (region, wall).
    """

    def __init__(self, grid: Grid, shape: Shape) -> None:
        self.grid, self.owned = grid, grid.layouts[2].owned
        self.first, ends = (np.array([getattr(part, end) // 2 for part in self.owned]) for end in ("start", "stop"))
        self.finer = finer = _finer(grid.box.cells)
        along = shape.points(
            [np.arange(finer * a, finer * b + 1) / finer for a, b in zip(self.first, ends, strict=True)]
        )
        self.inside = np.empty([len(x) for x in along[::-1]], dtype=bool)
        with together(grid.comm):
            for slab in blocks(len(self.inside), self.inside.size, 2**18):
                self.inside[slab] = shape.covers(lines.open_grid([*along[:-1], along[-1][slab]]))
        self.labels, self.is_solid = self._label()
        touches = np.zeros((len(self.is_solid), 2 * grid.dim))
        for axis, side in grid.box.walls:
            if (self.first, ends)[side][axis] == side * grid.box.cells[axis]:
                touches[self.labels.take(-side, -1 - axis), 2 * axis + side] = 1
        self.touches = grid.ranks.sum(touches) > 0

    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, whether it has some solid, and whether it has some fluid."""
        found = []
        for mask in (self.inside, ~self.inside):
            for axis in range(mask.ndim):
                rows = np.moveaxis(mask, axis, 0)
                some = rows[self.finer :: self.finer].copy(order="K")
                for offset in range(self.finer):
                    some |= rows[offset : -1 : self.finer]
                mask = np.moveaxis(some, 0, axis)
            found.append(mask)
        return found[0], found[1]

    def _label(self) -> tuple[np.ndarray, np.ndarray]:
        """Label each rank's block, and join the labels on the faces that the blocks share, seams included."""
        ranks, neighbours = self.grid.ranks, np.ones((3,) * self.grid.dim)
        labels, fluids = ndimage.label(~self.inside, neighbours)
        of_solids, solids = ndimage.label(self.inside, neighbours)
        counts = np.array(ranks.comm.allgather((fluids, solids)))
        start, total = counts[: ranks.comm.rank].sum(), counts.sum()
        np.add(of_solids, fluids, out=labels, where=self.inside)
        links = [np.zeros((2, 0), dtype=int)]
        for axis, line in enumerate(ranks.lines):
            before, after = (
                rank % line.size if self.grid.box.periodic[axis] or 0 <= rank < line.size else MPI.PROC_NULL
                for rank in (line.rank - 1, line.rank + 1)
            )
            beyond = line.sendrecv(labels.take(0, -1 - axis) + start - 1, dest=before, source=after)
            if beyond is not None:
                links.append(np.unique([labels.take(-1, -1 - axis).ravel() + start - 1, beyond.ravel()], axis=1))
        pairs = np.hstack(ranks.comm.allgather(np.hstack(links)))
        count, regions = connected_components(
            sparse.coo_matrix((np.ones(pairs.shape[1]), pairs), (total, total)), False
        )
        is_solid = np.zeros(count, dtype=bool)
        is_solid[regions] = np.repeat(np.tile([False, True], len(counts)), counts.ravel())
        return np.r_[0, regions[start:]].astype(np.min_scalar_type(count))[labels], is_solid


class Regions:
    """What is kept of a lattice: the region of each of this rank's nodes, and which regions no outflow opens."""

    def __init__(self, lattice: Lattice, physics: Physics) -> None:
        self.grid, self.is_solid = lattice.grid, lattice.is_solid
        self.afloat = self.is_solid & ~lattice.touches.any(axis=1)  # the solids that touch no wall
        self.closed = ~lattice.touches[:, np.array(physics.walls) == "outflow"].any(axis=1)
        self.at_vertices, self.at_nodes = (self._labels(lattice, degree) for degree in (1, 2))
        self.corner = int(self.grid.comm.bcast(lattice.labels.flat[0]))  # the region of the box's lowest

    def totals(self, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each region's sum over all ranks. The label −1 stands for none. Collective."""
        sums = np.bincount(labels.ravel().astype(int) + 1, values.ravel(), len(self.is_solid) + 1)
        return self.grid.ranks.sum(sums[1:].astype(float))

    def picking(self, indices: np.ndarray, degree: int) -> sparse.csr_matrix:
        """From this rank's nodes of that degree to a list of nodes, as (node, axis). Other ranks' give zero."""
        layout = self.grid.layouts[degree]
        local = indices - [part.start for part in layout.owned]
        here = np.flatnonzero(((local >= 0) & (local < layout.shape[::-1])).all(axis=1))
        numbers = local[here] @ np.cumprod([1, *layout.shape[:0:-1]])
        return sparse.csr_matrix((np.ones(len(here)), (here, numbers)), (len(indices), layout.size))

    def _labels(self, lattice: Lattice, degree: int) -> np.ndarray:
        owned = zip(self.grid.layouts[degree].owned, lattice.first, strict=True)
        picks = [
            lattice.finer // degree * np.arange(part.start, part.stop) - lattice.finer * first for part, first in owned
        ]
        return lattice.labels[np.ix_(*picks[::-1])]


def _finer(cells: tuple[int, ...]) -> int:
    finer = LEAST_FINER
    while len(cells) == 2 and finer < MOST_FINER and math.prod(cells) * (2 * finer) ** 2 <= MOST_POINTS:
        finer *= 2
    return finer
