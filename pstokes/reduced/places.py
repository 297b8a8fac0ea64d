"""The sites of one model, and the variables that can be read at them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from pstokes.control.model import Model
from pstokes.control.quadratic_term import flow_variables
from pstokes.control.sites import VALUE, Lattice, Scattered, Site
from pstokes.fem.gauss import LAW_POINTS, Gauss
from pstokes.problem.physics import Varying
from pstokes.problem.statement import Statement
from pstokes.problem.symbolic import Expression
from pstokes.reduced.maps import NUMBER, Map, Source
from pstokes.runtime.parallel import Owner, together


class Places(Owner):
    """Each site is made when it is first asked for. Every method is collective."""

    def __init__(self, model: Model, statement: Statement) -> None:
        self.model, self.grid, self.solid, dim = model, model.grids[0], model.solid(), model.box.dim
        self.times = model.problem.schedule.times if model.problem.schedule else [0.0]
        self.sources = {name: Source(name[0], 2 - (c == dim), axis) for name, (c, axis) in flow_variables(dim).items()}
        for unknown in statement.unknowns:
            self.sources[unknown.name] = Source(unknown.name, 1 if unknown.axes else NUMBER)
            self.sources |= {f"{unknown.name}_{'xyz'[a]}": Source(unknown.name, 1, a) for a in range(unknown.axes)}

    def map(
        self,
        site: Site,
        expressions: Sequence[Expression],
        given: Mapping[str, np.ndarray] | None = None,
        times: Sequence[float] | None = None,
    ) -> Map:
        """It has the values of any coefficient that the expressions take as given."""
        used, given, times = set().union(*(x.names for x in expressions)), dict(given or {}), times or self.times
        for name in ("viscosity", "drag"):
            if f"_{name}" in used and isinstance(coefficient := getattr(self.model.physics, name), Varying):
                with together(self.grid.comm):
                    stages = [
                        coefficient.at(self.in_fluid(site), t) for t in (times if coefficient.times else times[:1])
                    ]
                given[f"_{name}"] = np.array([np.broadcast_to(stage, site.weights.shape) for stage in stages])
        return Map(site, expressions, self.sources, times, given)

    def in_fluid(self, site: Site) -> Sequence[np.ndarray]:
        """A site's points, with those in a solid moved to the nearest fluid. Not collective."""
        return self.solid.continued(lambda points: points)(site.points) if self.solid else site.points

    @cached_property
    def fluid(self) -> Lattice:
        return Lattice.of_rule(self.model.gauss(0, LAW_POINTS))

    def box(self, count: int) -> Lattice:
        """A rule over the whole box, as loads and coefficients have it. Formulas are read in the fluid alone."""
        site = Lattice.of_rule(Gauss(self.grid, count))
        with together(self.grid.comm):
            site.points = self.in_fluid(site)
        return site

    @cached_property
    def walls(self) -> dict[tuple[int, int], Lattice]:
        """Where the fluid wets them, by axis and side."""
        found = {wall: Lattice.of_wall(Gauss(self.grid, LAW_POINTS), *wall) for wall in self.model.box.walls}
        with together(self.grid.comm):
            for site in found.values() if self.solid else ():
                site.weights = site.weights * ~self.solid.shape.covers(site.points)  # type: ignore[union-attr]
        return found

    @cached_property
    def surface(self) -> Scattered:
        """The vertices of the solids' facets, facet after facet."""
        assert self.solid is not None
        facets, dim = self.solid.facets, self.grid.dim
        points = self.solid.shape.points(list(facets.vertices.reshape(-1, dim).T))
        return self.keep(Scattered(self.grid, points, np.repeat(np.linalg.norm(facets.normals, axis=1) / dim, dim)))

    @property
    def boundary(self) -> list[Site]:
        return [*self.walls.values(), *([self.surface] if self.solid else [])]

    @cached_property
    def covered(self) -> np.ndarray:
        """Which of this rank's nodes lie in a solid."""
        ones = np.ones((self.grid.dim, *self.grid.layouts[2].shape), dtype=bool)
        return ~self.solid.filled(ones)[0] if self.solid else ~ones[0]

    def nodes(self, counted: np.ndarray | float = 1.0) -> Lattice:
        """The velocity's."""
        return Lattice.of_nodes(self.grid, 2, counted)

    def gradient(self, site: Site, nodal: np.ndarray, name: str) -> dict[str, np.ndarray]:
        """A Q2 field and its derivatives at a site, by their names."""
        suffixes = {VALUE: "", **{axis: f"_{'xyz'[axis]}" for axis in range(self.grid.dim)}}
        return {name + suffix: site.sample(nodal[None], 2, axis) for axis, suffix in suffixes.items()}
