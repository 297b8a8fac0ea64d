"""The connected parts of a region that touch no wall, and the force that each exerts."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from pstokes.fem.gauss import Gauss


class Bodies:
    """They are found among the Gauss points, and ordered by their centroids. Every method is collective.

    The centroids are those of the `core` of each, if that is given.
    """

    def __init__(self, gauss: Gauss, region: np.ndarray, core: np.ndarray | bool = True) -> None:
        self.gauss, layout, comm = gauss, gauss.layout, gauss.grid.comm
        own, count = ndimage.label(region)
        counts = comm.allgather(count)
        labels, total = np.where(own > 0, own + sum(counts[: comm.rank]), 0), sum(counts) + 2
        wall = total - 1  # 0 stands for the rest of the box
        links = []
        for axis, (cuts, owned) in enumerate(zip(layout.cuts, layout.owned, strict=True)):
            periodic = self.gauss.grid.box.periodic[axis]
            next_layers = np.column_stack([cuts[1:], np.minimum(cuts[1:] + 1, cuts[-1] + periodic)])
            beyond = layout.ranks.fetch(axis, labels.astype(float), cuts, next_layers).astype(int)
            if labels.size:
                first, last = labels.take(0, -1 - axis).ravel(), labels.take(-1, -1 - axis).ravel()
                links.append([last, beyond.ravel() if beyond.size else np.full_like(last, wall)])
                links += [[first, np.full_like(first, wall)]] * (owned.start == 0 and not periodic)
        pairs = np.hstack(comm.allgather(np.unique(np.hstack([np.zeros((2, 1), int), *links]), axis=1)))
        pairs = pairs[:, pairs.all(axis=0)]
        parts = connected_components(
            sparse.coo_matrix((np.ones(pairs.shape[1]), pairs), (total, total)), directed=False
        )[1]
        free = np.setdiff1d(parts, parts[[0, wall]])
        self.inside = np.isin(parts, free)[labels]
        self.members, self.count = np.searchsorted(free, parts[labels[self.inside]]), len(free)
        _, centroids = self.gauss.centroids(
            np.searchsorted(free, parts)[labels], self.gauss.weights * self.inside * core, self.count
        )
        box = self.gauss.grid.box
        order = np.lexsort(np.round((centroids - box.lower) / box.sides, 9).T[::-1])
        self.members, self.centroids = np.argsort(order)[self.members], centroids[order]

    def totals(self, values: np.ndarray | list[np.ndarray]) -> np.ndarray:
        """The integrals of components at the Gauss points, as (body, component)."""
        weights = self.gauss.weights[self.inside]
        parts = (np.broadcast_to(part, self.inside.shape)[self.inside] for part in values)
        sums = np.array([np.bincount(self.members, weights * part, self.count) for part in parts], dtype=float)
        return self.gauss.grid.ranks.sum(sums).T
