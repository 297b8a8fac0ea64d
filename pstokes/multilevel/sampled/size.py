"""How many flows a preconditioner for samples needs, and how much it leaves to the iteration."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pstokes.control.model import Model
from pstokes.control.objective import Objective
from pstokes.multilevel.sampled.window import Window
from pstokes.problem.box import Box
from pstokes.runtime.parallel import Owner

FINEST = {2: 128**2, 3: 24**3}  # the maximum cells of the grid on which the flows are taken
FACTORED = {2: 160**2, 3: 8**3}  # the same for sparse factors
MAX_FLOWS = {2: 3000, 3: 3500}
SPURIOUS = 0.8  # times π/h: the wave number of flows that only the elements take to be free of divergence
LEFT = {2: 1.0, 3: 5.0}  # the eigenvalue of K that may be left out
WALL_MARGIN = {2: 300, 3: 1}  # the walls' flows fall off so fast that a few more are cheap in the plane
# How many times LEFT will do, for a full solve and for one of few digits. On real PIV frames, a smaller share makes
# a search's last trial set up 2,000 flows, to save a few dozen iterations.
SLACK, INEXACT_SLACK = 2, {2: 150, 3: 30}
Extent = tuple[np.ndarray, np.ndarray]  # the lowest and the highest coordinates of some samples


def factorable(model: Model) -> bool:
    """Whether sparse factors precondition a force of varying cost. In 3D, those of a coarser grid would not do."""
    return model.box.dim == 2 or math.prod(model.box.cells) <= FACTORED[3]


def working_model(model: Model, maximum: int) -> Model:
    """The model on a grid of at most so many cells: one of its levels, or with odd counts a grid of its own.

    Every rank may hold a whole field of that grid. Collective.
    """
    for level, grid in enumerate(model.grids):
        if math.prod(grid.box.cells) <= maximum:
            return model.coarser(level) if level else model
    cells, ranks = np.array(model.grids[-1].box.cells), model.grids[0].ranks.shape
    while cells.prod() > maximum and (cells > (halved := np.maximum((cells + 1) // 2, np.maximum(ranks, 2)))).any():
        cells = np.minimum(cells, halved)
    box, problem = replace(model.box, cells=tuple(cells.tolist())), replace(model.problem, levels=None)
    own = model.once(_OwnGrids, 0, _OwnGrids)
    if box not in own.models:
        own.models[box] = own.keep(Model.create(problem, box, model.comm, model.prefix, ranks))
    return own.models[box].with_problem(problem)


class _OwnGrids(Owner):
    def __init__(self) -> None:
        self.models: dict[Box, Model] = {}


class Size:
    """For one set of samples, in the window around `extent` if that is given. Creating it is collective."""

    def __init__(self, objective: Objective, extent: Extent | None) -> None:
        model, term = objective.model, objective.sample_norm
        self.model = working_model(model, FINEST[model.box.dim])
        self.problem, self.box, self.physics = model.problem, self.model.box, model.physics
        lower, upper = extent or term.extent
        if solid := model.solid():  # the flows must be known on its surface
            places = np.array(model.box.lower) + solid.constraints.nodes / 2 * model.box.spacing
            lower, upper = np.minimum(lower, places.min(axis=0)), np.maximum(upper, places.max(axis=0))
        self.window = Window.around(self.box, lower, upper)
        # On a large grid an iteration costs more, so more flows pay.
        self.left = LEFT[self.box.dim] * min(max(64**self.box.dim / math.prod(model.box.cells), 0.25), 1)

    def cutoff(self, beta: float) -> float:
        """The wave number up to which to take the flows."""
        dim, low, high = self.box.dim, 0.0, 1.5 * math.pi / min(self.box.spacing)
        for _ in range(30):
            middle = (low + high) / 2
            enough = self.eigenvalue(middle, beta) <= self.left or self.window.count(middle) > MAX_FLOWS[dim]
            low, high = (low, middle) if enough else (middle, high)
        return high

    def enough(self, cutoff: float, beta: float, inexact: bool) -> bool:
        """Whether flows that are at hand cost less in iterations than more would in set-up."""
        allowed = self.left * (INEXACT_SLACK[self.box.dim] if inexact else SLACK)
        return self.eigenvalue(cutoff, beta) <= allowed or cutoff >= 0.9 * self.cutoff(beta)

    def left_out(self, beta: float) -> float:
        """About the largest eigenvalue of K that no flow stands for, which is the condition number that remains."""
        return self.eigenvalue(min(self.cutoff(beta), SPURIOUS * math.pi / max(self.box.spacing)), beta)

    def eigenvalues(self, waves: np.ndarray, beta: float) -> np.ndarray:
        """For flows that may be uniform, which count as half a wave across the box."""
        return np.array([self.eigenvalue(wave, beta) for wave in np.maximum(waves, math.pi / max(self.box.sides))])

    def eigenvalue(self, wave: float, beta: float) -> float:
        """An estimate of K's for flows of a wave number: the force's part, and that of the nearest controlled wall."""
        physics, box = self.physics, self.box
        value = 1 / (beta * (physics.viscosity * wave**2 + physics.drag) ** 2)
        margins = np.subtract(box.sides, self.window.sides) / 2
        depths = [wave * margins[wall // 2] for wall, kind in enumerate(physics.walls) if kind == "control"]
        if depths:
            cost = self.problem.wall_beta(box, beta) * (1 + (min(box.sides) * wave) ** 2)
            value += WALL_MARGIN[box.dim] * (1 + min(depths)) ** 2 * math.exp(-2 * min(depths)) / (2 * wave * cost)
        return value * self.problem.gamma_u * box.volume / math.prod(self.window.sides)
