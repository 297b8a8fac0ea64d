"""The nested grids, from refined DMDAs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pstokes.errors import InputError
from pstokes.fem import lines
from pstokes.fem.layout import Layout, Ranks
from pstokes.problem.box import Box
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner


class Grid:
    """One level. `layouts` go by degree: 1 for the pressure's vertices, 2 for the velocity's nodes.

    A nodal array is this rank's block, with indices (component, [z,] y, x).
    """

    def __init__(self, box: Box, ranks: Ranks, vertices: Layout, nodes: Layout) -> None:
        self.box, self.ranks, self.comm, self.dim = box, ranks, ranks.comm, box.dim
        self.lines = [lines.Line(*axis) for axis in zip(box.cells, box.lower, box.upper, box.periodic, strict=True)]
        self.layouts = {1: vertices, 2: nodes}

    def components(self, degree: int) -> int:
        return self.dim if degree == 2 else 1

    def result_layout(self, degree: int) -> Layout:
        """That of a result's fields, which repeat the first node of a periodic axis at its upper end."""
        cuts = zip(self.layouts[degree].cuts, self.box.periodic, strict=True)
        return Layout(self.ranks, [np.r_[cut[:-1], cut[-1] + periodic] for cut, periodic in cuts])

    def for_result(self, nodal: np.ndarray, degree: int) -> np.ndarray:
        """A nodal array in that layout. Collective."""
        if not any(self.box.periodic):
            return nodal
        return self.layouts[degree].move(np.asarray(nodal, float), self.result_layout(degree))

    def from_result(self, nodal: np.ndarray, degree: int) -> np.ndarray:
        """The inverse of `for_result`. Collective."""
        return self.result_layout(degree).move(nodal, self.layouts[degree])

    def create_dm(self) -> PETSc.DMDA:
        """A DMDA of the Q2 nodes, with a degree of freedom for each component. Collective."""
        nodes = self.layouts[2]
        ranges = [np.diff(cut).tolist() for cut in nodes.cuts]
        dm = PETSc.DMDA().create(
            sizes=nodes.counts,
            proc_sizes=self.ranks.shape,
            ownership_ranges=ranges,
            dof=self.dim,
            stencil_width=1,
            boundary_type=_boundary_types(self.box),
            comm=self.comm,
        )
        dm.setUniformCoordinates(*self.box.domain)
        return dm

    def coordinates(self) -> list[np.ndarray]:
        """x, y[, z] of this rank's Q2 nodes, shaped to broadcast to a nodal array."""
        return lines.open_grid([x.nodes[owned] for x, owned in zip(self.lines, self.layouts[2].owned, strict=True)])

    def mass(self, degree: int) -> list[sparse.spmatrix]:
        """The factors of the mass matrix, one per axis."""
        return [line.mass(degree) for line in self.lines]

    def laplacian(self) -> list[list[sparse.spmatrix]]:
        """The Kronecker terms of A, for one component."""
        return [[x.stiffness() if x is along else x.mass(2) for x in self.lines] for along in self.lines]

    def resistance(self, physics: Physics) -> list[list[sparse.spmatrix]]:
        """The Kronecker terms of νA + σM, for one component."""
        terms = [[physics.viscosity * first, *rest] for first, *rest in self.laplacian()]
        terms[0][0] = terms[0][0] + physics.drag * self.lines[0].mass(2)
        return terms

    def derivatives(self) -> list[list[sparse.spmatrix]]:
        """The factors of each component's part of −B."""
        return [[x.derivative() if x is along else x.mixed_mass() for x in self.lines] for along in self.lines]


def arrange_ranks(cells: Sequence[int], size: int, fixed: Sequence[int | None] = ()) -> tuple[int, ...]:
    """Ranks per axis, with at least a cell each and the least surface between them. `fixed` is the user's choice."""
    shapes = [
        shape
        for shape in _factorisations(size, len(cells))
        if all(wanted in (None, count) for wanted, count in zip(fixed, shape, strict=False))
    ]
    if not shapes:
        raise InputError(f"-da_processors_*: these counts cannot multiply to the {size} ranks of this run")
    fed = [shape for shape in shapes if all(count <= n for count, n in zip(shape, cells, strict=True))]
    if not fed:
        raise InputError(
            f"{' x '.join(map(str, cells))} cells cannot feed {size} ranks: the ranks form a grid that needs at least "
            "one cell each along every axis. Use fewer ranks, or more -cells"
        )
    return min(fed, key=lambda shape: (round(sum(count / n for count, n in zip(shape, cells, strict=True)), 12), shape))


def most_levels(cells: Sequence[int], ranks: Sequence[int] = (1, 1, 1)) -> int:
    """How many nested grids there are with at least two cells, and one per rank, along every axis."""
    levels = 1
    while all(n % 2**levels == 0 and n >> levels >= max(2, count) for n, count in zip(cells, ranks, strict=False)):
        levels += 1
    return levels


def check_indices(box: Box, steps: int = 1) -> None:
    """Refuse a control too long for a Vec. In time it holds a field for each of `steps`."""
    if box.unknowns * steps > np.iinfo(PETSc.IntType).max:
        in_time, or_steps = (f" in {steps} steps", " or -steps") if steps > 1 else ("", "")
        raise InputError(
            f"{box} cells{in_time} have more unknowns than this PETSc's {np.iinfo(PETSc.IntType).bits}-bit indices can "
            f"count: use fewer -cells{or_steps}, or a PETSc configured --with-64-bit-indices"
        )


class Hierarchy(Owner):
    """All the nested grids under `box`, finest first. The Q2 nodes of one are the vertices of the next finer.

    A DMDA needs a cell on every rank. Below the coarsest that has one, each vertex stays with the rank that holds it on
    the finer grid, so those levels lie on ever fewer ranks.
    """

    def __init__(self, box: Box, comm: MPI.Comm, fixed: Sequence[int | None] = ()) -> None:
        shape = arrange_ranks(box.cells, comm.size, fixed)
        ranks = self.keep(Ranks(comm, shape))
        depth = most_levels(box.cells, shape)
        coarsest = PETSc.DMDA().create(
            sizes=box.coarsened(depth - 1).counts(1),
            proc_sizes=shape,
            dof=1,
            stencil_width=1,
            boundary_type=_boundary_types(box),
            comm=comm,
        )
        dms = [self.keep(coarsest)]
        for _ in range(depth - 1):
            dms.insert(0, self.keep(dms[0].refine()))
        layouts = [Layout(ranks, [np.cumsum([0, *sizes]) for sizes in dm.getOwnershipRanges()]) for dm in dms]
        # The Q2 nodes' own DMDA would take as long to set up as a few Stokes solves, so it waits until it is needed.
        cuts = zip(layouts[0].cuts, box.periodic, strict=True)
        layouts.insert(0, Layout(ranks, [np.maximum(2 * cut - (not periodic), 0) for cut, periodic in cuts]))
        for _ in range(depth, most_levels(box.cells)):
            layouts.append(Layout(ranks, [(cut + 1) // 2 for cut in layouts[-1].cuts]))
        self.grids = [Grid(box.coarsened(n), ranks, layouts[n + 1], layouts[n]) for n in range(len(layouts) - 1)]


def _boundary_types(box: Box) -> list[int]:
    return [PETSc.DM.BoundaryType.PERIODIC if periodic else PETSc.DM.BoundaryType.NONE for periodic in box.periodic]


def _factorisations(size: int, parts: int) -> Iterator[tuple[int, ...]]:
    if parts == 1:
        yield (size,)
        return
    for first in range(1, size + 1):
        if size % first == 0:
            yield from ((first, *rest) for rest in _factorisations(size // first, parts - 1))
