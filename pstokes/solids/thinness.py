"""Solids and gaps that are too thin for the cells, and cells that are too long for a solid."""

from __future__ import annotations

import math

import numpy as np

from pstokes.solids import seams
from pstokes.solids.necks import narrowest_neck
from pstokes.solids.pieces import Pieces
from pstokes.solids.shape import Shape

THINNEST = 2  # cells. Below this the two sides share pressures, or the flow between them has too few nodes.
FACING = 0.94  # surfaces face each other if they are within 20° of parallel, so that a plain corner does not count
OPPOSED = 0.1  # the flanks of a neck are at least so far past a right angle, as a cosine
# A surface that crosses two cells within the length of one turns the flow within that length. In a channel, the flux
# at the nodes beside it is then off by 4% if the cell is 4 times as long as wide, and by 12% if 8 times.
STEEP, MOST_STRETCHED = 0.9, 4


def thin_places(shape: Shape, pieces: Pieces) -> list[str]:
    """A warning for the thinnest solid, and one for the thinnest gap, if they are too thin."""
    box, normals, warnings = shape.box, _normals(shape, pieces), []
    widths, places = _between_faces(shape, pieces, normals)
    for name, sign in (("the solid", -1), ("a gap that -solid leaves", 1)):
        thin = np.flatnonzero((sign * widths > 0) & (sign * widths < THINNEST * 0.99))
        if len(thin):
            thinnest = thin[np.argmin(np.round(abs(widths[thin]), 3))]
            width, place = abs(widths[thinnest]), places[thinnest]
        elif neck := narrowest_neck(shape, _between_flanks(shape, pieces.centres, normals, sign), sign < 0, THINNEST):
            width, place = neck
        else:
            continue
        cells = ",".join(str(_enough(n * THINNEST / max(width, 0.05))) for n in box.cells)
        warnings.append(
            f"{name} is only {width:.2g} cells thick at {shape.describe(place)}, and the flow there may "
            f"be wrong if it is thinner than {THINNEST}: -cells {cells} would resolve it"
        )
    return warnings


def steep_places(shape: Shape, pieces: Pieces) -> list[str]:
    """A warning if the surface runs across long cells."""
    box = shape.box
    stretches = np.array(box.spacing) / min(box.spacing)
    steep = (abs(_normals(shape, pieces)) > STEEP) & (stretches > MOST_STRETCHED * 1.01)
    if not steep.any():
        return []
    piece, axis = np.argwhere(steep)[0]
    counts = zip(box.cells, stretches / MOST_STRETCHED, steep.any(axis=0), strict=True)
    cells = ",".join(str(_enough(n * factor) if crossed else n) for n, factor, crossed in counts)
    return [
        f"the solid's surface runs across cells that are {stretches[axis]:.3g} times as long as wide at "
        f"{shape.describe(pieces.centres[piece])}, and the flow within a few cells of there may be wrong: "
        f"-cells {cells} would resolve it"
    ]


def _normals(shape: Shape, pieces: Pieces) -> np.ndarray:
    """With lengths in cells."""
    normals = pieces.frames[:, 0] * shape.box.spacing
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _between_faces(shape: Shape, pieces: Pieces, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The widths and the places of what lies between parallel surfaces or walls. A solid's width is negative."""
    box, centres = shape.box, pieces.centres
    first, second = seams.tree(box, centres).query_pairs(THINNEST + 0.5, output_type="ndarray").T
    apart, across = seams.shortest(box, centres[second] - centres[first]), (normals[first] - normals[second]) / 2
    widths = np.sum(apart * across, axis=1) / np.maximum(np.linalg.norm(across, axis=1), 0.5)
    facing = (np.sum(normals[first] * normals[second], axis=1) < -FACING) & (np.sum(apart**2, axis=1) - widths**2 < 1)
    found = [(widths[facing], (centres[first] + apart / 2)[facing])]
    for axis, side in box.walls:
        towards, distances = normals[:, axis] * (2 * side - 1), abs(centres[:, axis] - side * box.cells[axis])
        # A solid that only tapers to the wall, like a ramp, is as good as its thickest part.
        tapers = (towards < 0) & np.isin(pieces.regions[:, 1], pieces.regions[distances >= THINNEST, 1])
        facing = (abs(towards) > FACING) & ~tapers
        found.append(((distances * np.sign(towards))[facing], centres[facing]))
    widths, places = map(np.concatenate, zip(*found, strict=True))
    return widths, places


def _between_flanks(shape: Shape, centres: np.ndarray, normals: np.ndarray, sign: int) -> np.ndarray:
    """Where a neck may be: midway between opposed surfaces or walls. `sign` is 1 for the fluid, −1 for the solid."""
    box, reach = shape.box, THINNEST + 1
    first, second = seams.tree(box, centres).query_pairs(reach, output_type="ndarray").T
    apart = seams.shortest(box, centres[second] - centres[first])
    opposed = np.sum(normals[first] * normals[second], axis=1) < -OPPOSED
    opposed &= sign * np.sum(apart * (normals[first] - normals[second]), axis=1) > -0.5
    found = [centres[first[opposed]] + apart[opposed] / 2]
    for axis, side in box.walls:
        wall = side * box.cells[axis]
        places = centres[(normals[:, axis] * (2 * side - 1) > OPPOSED) & (abs(centres[:, axis] - wall) < reach)]
        places[:, axis] = (places[:, axis] + wall) / 2
        found.append(places)
    return np.concatenate(found)


def _enough(cells: float) -> int:
    """At least so many, and a multiple of a power of two, which leaves coarser levels."""
    step = 2 ** max(int(math.log2(cells)) - 3, 1)
    return step * math.ceil(cells / step * 0.999)
