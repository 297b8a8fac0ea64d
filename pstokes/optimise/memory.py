"""What one solve leaves for the next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.sampled.store import Store
from pstokes.problem.box import Box


@dataclass
class Memory:
    """One serves every β, frame and grid of a run. It saves time, and changes no optimum.

    `extent` holds the lowest and the highest coordinates of all frames' samples, so that one set-up serves them all.
    """

    extent: tuple[np.ndarray, np.ndarray] | None = None
    failed: dict[tuple[Box, Configuration], float] = field(default_factory=dict)  # the β at which each was given up
    weak: float = math.inf  # the least β at which nonlinear CG was slow
    samples: Store = field(default_factory=Store)  # the set-up of the samples' preconditioner

    def hopeful(self, configurations: Sequence[Configuration], box: Box, beta: float) -> list[Configuration]:
        """The last of these, after those that have not failed at this β or a larger one, which is easier."""
        return [*(each for each in configurations[:-1] if beta > self.failed.get((box, each), 0)), configurations[-1]]
