"""What drives the flow, as a function of the unknowns: the given force, the walls' and solids' velocity, and u(0).

Each is the problem's own at the unknowns' starts, plus what its expression gains from there.
Every method is collective.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pstokes.control.given import Given
from pstokes.control.sites import Site
from pstokes.fem import lines
from pstokes.problem.statement import Statement
from pstokes.reduced.maps import Bag, Map, Mapped
from pstokes.reduced.places import Places


class Drive(NamedTuple):
    """By stage: a dual vector, a nodal array that is zero off the walls, and the solids' constraints' values. `initial`
    is a function. The derivatives of a scalar by these have the same shapes."""

    load: np.ndarray
    lift: np.ndarray
    motion: np.ndarray
    initial: np.ndarray


class Part(NamedTuple):
    """One expression's share of an entry of `Drive`. `add` is linear in its outputs, and `seeds` is the transpose."""

    map: Map
    entry: int
    add: Callable[[np.ndarray], np.ndarray]
    seeds: Callable[[np.ndarray], np.ndarray]


class Data:
    def __init__(self, places: Places, statement: Statement, given: Given) -> None:
        model, solid, self.places, self.statement = places.model.instant, places.solid, places, statement
        self.space, stages = model.spaces()[0], getattr(given, "stages", [given])
        zero, nodal = np.zeros(self.space.size), np.zeros((places.grid.dim, *self.space.nodes.shape))
        self.base = Drive(
            np.array([zero + stage.given_load(model) for stage in stages]),
            np.array([stage.walls.impose(nodal.copy()) for stage in stages]),
            np.array([solid.values(stage.fields.solid_u) if solid else zero[:0] for stage in stages]),
            zero + given.initial,
        )
        for stage, lift in zip(stages, self.base.lift, strict=True) if (walls := model.walls()) else ():
            walls.add_to(lift, stage.wall_offset)  # type: ignore[union-attr]
        self.dirichlet = np.zeros(nodal.shape, dtype=bool)
        for index, _ in given.walls.pieces:
            self.dirichlet[index] = True
        self.parts = [
            part
            for name in ("force", "wall_u", "solid_u", "initial_u")
            if statement.depends(name)
            for part in self._parts(name)
        ]
        self.sites: list[tuple[Map, list[Site]]] = [(part.map, self._measure(part)) for part in self.parts]

    def start_at(self, bag: Bag) -> None:
        """Take the expressions' values at the starts out of the base, so that `at` need only add theirs."""
        self.base = self._plus(self.base, [[-x for x in Mapped(part.map, bag).outputs] for part in self.parts])

    def at(self, bag: Bag) -> tuple[Drive, list[Mapped]]:
        mapped = [Mapped(part.map, bag) for part in self.parts]
        return self._plus(self.base, [x.outputs for x in mapped]), mapped

    def forward(self, mapped: list[Mapped], change: Bag) -> Drive:
        return self._plus(Drive(*map(np.zeros_like, self.base)), [x.forward(change) for x in mapped])

    def reverse_change(self, mapped: list[Mapped], duals: Drive | None, moved: Drive, change: Bag, out: Bag) -> None:
        """Add the transpose of `forward` on `moved`, and with `duals` what that on those gains by a change."""
        for part, at in zip(self.parts, mapped, strict=True):
            seeds = list(part.seeds(duals[part.entry])) if duals else []
            at.reverse_change(seeds, list(part.seeds(moved[part.entry])), change, out)

    def _plus(self, drive: Drive, outputs: list[list[Any]]) -> Drive:
        entries = [x.copy() for x in drive]
        for part, values in zip(self.parts, outputs, strict=True):
            shape = (len(part.map.times), *part.map.site.weights.shape)
            entries[part.entry] += part.add(np.array([np.broadcast_to(x, shape) for x in values]))
        return Drive(*entries)

    def _parts(self, option: str) -> list[Part]:
        places, space, expressions = self.places, self.space, self.statement.data(option)
        if option == "force":
            site = places.box(lines.GAUSS_POINTS)

            def load(values: np.ndarray) -> np.ndarray:
                return np.array([space.analyse(x) for x in site.spread(values * site.weights, 2).swapaxes(0, 1)])

            def seeds(adjoints: np.ndarray) -> np.ndarray:
                return site.weights * site.sample(np.stack([space.synthesise(w) for w in adjoints], axis=1), 2)

            return [Part(places.map(site, expressions), 0, load, seeds)]
        if option == "initial_u":
            start = places.map(places.nodes(~places.covered), expressions, times=[0.0])
            return [
                Part(
                    start,
                    3,
                    lambda x: space.represent(x[:, 0] * ~places.covered),
                    lambda x: space.nodal_load(x)[:, None] * ~places.covered,
                )
            ]
        taken = self.dirichlet & (places.covered == (option == "solid_u"))
        on_walls = places.map(places.nodes(taken.any(axis=0)), expressions)
        parts = [Part(on_walls, 1, lambda x: x.swapaxes(0, 1) * taken, lambda x: (x * taken).swapaxes(0, 1))]
        if option == "solid_u" and places.solid:
            matrix, ranks = self._motion(), places.grid.ranks
            parts.append(
                Part(
                    places.map(places.surface, expressions),
                    2,
                    lambda x: ranks.sum(np.array([matrix @ stage.ravel() for stage in x.swapaxes(0, 1)])),
                    lambda x: (
                        (x @ matrix).reshape(len(x), places.grid.dim, matrix.shape[1] // places.grid.dim).swapaxes(0, 1)
                    ),
                )
            )
        return parts

    def _motion(self) -> sparse.csr_matrix:
        """`Solid.values` as a matrix, from the velocity's components at this rank's points of the surface."""
        solid, dim = self.places.solid, self.places.grid.dim
        assert solid is not None
        pieces, normals = solid.constraints.pieces, solid.facets.normals
        piece, count = pieces.of_patches[solid.facets.patch], dim * len(normals)
        frames = pieces.frames[piece] * np.linalg.norm(normals, axis=1)[:, None, None]
        frames[:, 0] = normals
        rows = (dim * piece[:, None] + np.arange(dim))[:, :, None, None]
        columns = count * np.arange(dim)[:, None] + np.arange(count).reshape(-1, 1, 1, dim)
        values, rows, columns = (x.ravel() for x in np.broadcast_arrays(frames[..., None] / dim, rows, columns))
        return sparse.csr_matrix((values, (rows, columns)), (solid.rows.shape[0], dim * count))

    def _measure(self, part: Part) -> list[Site]:
        """Sites whose weights measure where a part reads its unknowns."""
        if part.entry == 1:
            taken = self.places.grid.comm.allreduce(bool(part.map.counted.any()), max)
            kinds = self.places.model.physics.kind
            return [site for wall, site in self.places.walls.items() if taken and kinds(*wall) != "outflow"]
        return [self.places.fluid if part.entry == 3 else part.map.site]
