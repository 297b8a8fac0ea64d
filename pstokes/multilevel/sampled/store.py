"""The parts of the samples' preconditioner that outlive one β."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

if TYPE_CHECKING:
    from pstokes.control.norms import PointNorm
    from pstokes.multilevel.sampled.obstacles import Responses
    from pstokes.multilevel.sampled.prior import Prior
    from pstokes.multilevel.sampled.region import RegionBasis
    from pstokes.multilevel.sampled.window import Flows, Window
    from pstokes.problem.physics import Physics


@dataclass
class Store:
    """`priors` serve every frame. A Gram matrix, which is on rank 0, and a region's basis go with their samples."""

    priors: dict[tuple[Window, Physics], Prior] = field(default_factory=dict)
    grams: WeakKeyDictionary[PointNorm, tuple[Flows, np.ndarray | None]] = field(default_factory=WeakKeyDictionary)
    regions: WeakKeyDictionary[PointNorm, RegionBasis] = field(default_factory=WeakKeyDictionary)
    responses: WeakKeyDictionary[PointNorm, Responses] = field(default_factory=WeakKeyDictionary)
