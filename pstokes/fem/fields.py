"""From functions of the coordinates to nodal arrays: loads, by quadrature."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pstokes.fem import lines
from pstokes.fem.grid import Grid
from pstokes.fem.layout import Layout, blocks
from pstokes.problem.fields import Field
from pstokes.problem.formulas import Compiled
from pstokes.problem.products import Terms
from pstokes.runtime.parallel import together


def line_loads(grid: Grid, degree: int, field: Field) -> list[Terms] | None:
    """The loads ∫ field·φ by component, as sums of products of whole lines, if they have that form. Collective."""
    points, rules = zip(*(line.quadrature(degree) for line in grid.lines), strict=True)
    found = field.separated(points) if isinstance(field, Compiled) else None
    if not grid.comm.allreduce(found is not None, min):
        return None
    return [[[rule @ x for rule, x in zip(rules, term, strict=True)] for term in terms] for terms in found or ()]


def outer_sum(terms: Terms, out: np.ndarray) -> None:
    """Write a sum of products of factors that broadcast together."""
    for index, (*inner, outer) in enumerate(terms):
        if index:
            out += outer * math.prod(inner)
        else:
            np.multiply(outer, math.prod(inner), out=out)


def nodal_sum(layout: Layout, components: list[Terms]) -> np.ndarray:
    """The nodal array of sums of products of whole lines."""
    out = np.empty((len(components), *layout.shape))
    for terms, part in zip(components, out, strict=True):
        outer_sum([lines.open_grid([x[i] for x, i in zip(term, layout.owned, strict=True)]) for term in terms], part)
    return out


def integrate(grid: Grid, degree: int, field: Field) -> np.ndarray:
    """The nodal array of loads ∫ field·φ. Each rank integrates over all cells that touch its nodes. Collective."""
    layout = grid.layouts[degree]
    out = np.zeros((grid.components(degree), *layout.shape))
    points, rules = [], []
    for line, owned in zip(grid.lines, layout.owned, strict=True):
        along, rule = line.quadrature(degree)
        used = np.unique(rule[owned].indices) if layout.size else slice(0)
        points.append(along[used])
        rules.append(rule[owned, used].tocsc())
    with together(grid.comm):
        cells = len(points[-1]) // lines.GAUSS_POINTS
        for block in blocks(cells, math.prod(map(len, points)), 2**18):
            slab = slice(block.start * lines.GAUSS_POINTS, block.stop * lines.GAUSS_POINTS)
            rule = rules[-1][:, slab]
            rows = slice(rule.indices.min(), rule.indices.max() + 1)
            factors = [*rules[:-1], rule[rows]]
            for c, values in enumerate(field(lines.open_grid([*points[:-1], points[-1][slab]]))):
                values = np.reshape(values, np.shape(values) or (1,) * grid.dim)
                for axis, factor in reversed(list(enumerate(factors))):
                    constant = values.shape[-1 - axis] == 1  # along this axis, so that it need not be spread
                    values = lines.apply(np.asarray(factor.sum(axis=1)) if constant else factor, values, axis)
                out[c, rows] += values
    return out


def place(wrong: np.ndarray, points: Sequence[np.ndarray], *arrays: np.ndarray) -> tuple[str, list[float]]:
    """For a message: the first point at which `wrong` is true, and the values of some arrays there."""
    wrong, *rest = np.broadcast_arrays(wrong, *points, *arrays)
    values = [float(array.flat[np.argmax(wrong)]) for array in rest]
    where = ", ".join(f"{axis} = {value:g}" for axis, value in zip("xyz", values[: len(points)], strict=False))
    return where, values[len(points) :]
