import re
import warnings

import numpy as np
import pytest
from distributed import model

import pstokes
from pstokes.fem.gauss import LAW_POINTS
from pstokes.solids.green import mobility


def warnings_of(solid, cells=16):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        pstokes.solve(pstokes.Problem(cells=cells, solid=solid, force="0, 0", control_region=0))
    return [str(warning.message) for warning in found]


@pytest.mark.parametrize(
    ("cells", "solid", "volume", "area"),
    [
        ((16, 10), "(x-0.4)^2+(y-0.55)^2<0.09", 0.09 * np.pi, 0.6 * np.pi),
        ((8, 8), "(x>0)*(x<0.5)*(y>0)*(y<1) + (x>0.5)*(x<0.75)", 0.75, 1),  # no fluid is left on walls or in the seam
        ((5, 4, 6), "x+y+z<0.9", 0.9**3 / 6, 0.81 * 3**0.5 / 2),
    ],
)
def test_the_surface_is_found_within_the_cells(cells, solid, volume, area):
    with model(cells, solid=solid) as ours:
        assert 1 - ours.gauss(0, LAW_POINTS).weights.sum() == pytest.approx(volume, rel=2e-3)
        assert ours.solid().constraints.pieces.areas.sum() == pytest.approx(area, rel=1e-3)
        assert len(ours.solid().regions.is_solid) == 2


@pytest.mark.parametrize("cells", [(24, 20), (12, 10, 11)])
def test_the_mobility_is_the_solvers_where_drag_hides_the_walls(cells):
    ball = "+".join(f"({axis}-0.5)^2" for axis in "xyz"[: len(cells)]) + "<0.01"
    with model(cells, solid=ball, drag=1e4) as ours:
        solid, space = ours.solid(), ours.spaces()[0]
        rows, nodes = solid.constraints.rows, solid.constraints.nodes
        # Zeros on two far nodes give the table the box's width, and so push its images away.
        ends = np.array([np.zeros(len(cells), dtype=int), 2 * np.array(cells)])
        padded = np.pad(rows.toarray(), ((0, 0), (len(cells),) * 2))
        forces = np.random.default_rng(0).standard_normal(rows.shape[0])
        load = space.analyse((solid.rows.T @ forces).reshape(len(cells), *space.nodes.shape))
        energy = load @ ours.stokes().box.solve(load)[0]
        matrix = mobility(ours.box, ours.physics, np.vstack([ends[:1], nodes, ends[1:]]), padded)
    assert forces @ matrix @ forces == pytest.approx(energy, rel=0.01)


def test_thin_places_are_named_with_the_cells_that_resolve_them():
    plate, slit = "(abs(x-0.5)<0.03)*(abs(y-0.5)<0.3)", "(abs(x-0.5)<0.2)*(abs(y-0.5)>0.04)"
    (found,) = warnings_of(plate)
    assert "the solid is only 0.96 cells thick at x = 0.5" in found and "-cells 36,36" in found
    (found,) = warnings_of(slit)
    assert "a gap that -solid leaves is only 1.3 cells thick" in found and "-cells 26,26" in found
    assert "only 0.8 cells" in warnings_of("(abs(x-0.5)<0.2)*(abs(y-0.5)<0.45)")[0]  # between the solid and a wall
    assert "the solid is only 0.8 cells" in warnings_of("y<0.05")[0] and not warnings_of("y<0.3*x-0.05")
    assert "there is no solid" in warnings_of("x>2")[0]
    assert (
        not warnings_of(plate, 36) + warnings_of(slit, 26) + warnings_of("x+0.6*y>1") + warnings_of("(x>0.6)*(y<0.45)")
    )


@pytest.mark.parametrize(
    ("cells", "solid", "width"),
    [
        ((32, 32), "abs(y-0.5)>0.01+2*abs(x-0.5)", 0.64),
        ((32, 32), "y>0.03+abs(x-0.5)", 0.96),
        ((16, 16), "(0.3<=x<=0.5)*(y<=0.5) + (0.5<=x<=0.7)*(y>=0.5)", 0),
        ((16, 16), "(0.3<=x<=0.48)*(y<=0.48) + (0.53<=x<=0.8)*(y>=0.53)", 0.8 * 2**0.5),
        ((8, 8, 8), "hypot(y-0.5, z-0.5)>0.06+2*abs(x-0.5)", 0.96),
        ((32, 32), "abs(y-0.5)>0.035+2*abs(x-0.5)", None),
        ((32, 32), "y>0.5*x-0.1", None),
        ((32, 32), "(abs(y-0.5)<0.5*(x-0.2))*(x<0.7)", None),
    ],
)
def test_gaps_between_tips_and_corners_are_warned_of_but_not_wedges(cells, solid, width):
    with model(cells, solid=solid) as ours:
        found = ours.solid().warnings
    if width is None:
        assert not found
    else:
        assert float(re.match(r"a gap that -solid leaves is only (\S+)", found[-1])[1]) == pytest.approx(width, abs=0.5)


def test_a_surface_across_long_cells_is_warned_of():
    def found(cells, solid):
        with model(cells, (0, 16, 0, 1), solid=solid) as ours:
            return ours.solid().warnings

    (warning,) = found((16, 16), "(abs(x-8)<3.3)*(y<0.6)")
    assert "across cells that are 16 times as long as wide" in warning and "-cells 64,16" in warning
    assert not found((64, 16), "(abs(x-8)<3.3)*(y<0.6)") + found((16, 16), "y<0.2+0.02*x")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"solid": "x<2"}, "-solid is true in the whole box"),
        ({"solid": "x+y<0.5", "pressure_gauge": "corner"}, "corner cannot go with a -solid that covers"),
        (
            {"solid": "abs(x-0.5)<0.2", "wall_u": "y*(1-y), 0", "walls": "fixed,outflow,fixed,fixed"},
            r"net flux of 0.1667 into the part of the fluid that reaches x = 0.3, .* no way out",
        ),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(pstokes.InputError, match=message):
        pstokes.solve(pstokes.Problem(cells=8, target_u="y, 0", **keywords))
