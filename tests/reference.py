"""An independent Q2–Q1 code: cell by cell, by quadrature, with sparse LU. It shares nothing with pstokes.

Scalar fields are flat, with x fastest. Vector fields hold one component after the other. A periodic axis has
no nodes at its upper end.
"""

import functools
import itertools

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg, sparse
from scipy.sparse.linalg import splu


def lagrange(degree):
    nodes = np.linspace(0, 1, degree + 1)
    polynomials = [Polynomial.fromroots(np.delete(nodes, i)) for i in range(degree + 1)]
    return [p / p(node) for p, node in zip(polynomials, nodes, strict=True)]


class Reference:
    def __init__(self, cells, domain=None, viscosity=1.0, drag=0.0, walls=None):
        self.cells, self.dim = np.array(cells), len(cells)
        domain = np.array(domain or [0, 1] * self.dim, dtype=float)
        self.lower, self.h = domain[::2], (domain[1::2] - domain[::2]) / self.cells
        self.volume, self.walls = np.prod(self.h * self.cells), walls or ["fixed"] * (2 * self.dim)
        self.periodic = np.array(self.walls[::2]) == "periodic"
        t, w = np.polynomial.legendre.leggauss(4)
        self.t = np.array(list(itertools.product((t + 1) / 2, repeat=self.dim)))
        self.w = np.prod(list(itertools.product(w / 2, repeat=self.dim)), axis=1) * np.prod(self.h)
        self.corners = np.array(list(itertools.product(*map(range, cells))))
        q2, q1 = self.shapes(2, self.t), self.shapes(1, self.t)
        gradients = [self.shapes(2, self.t, axis) for axis in range(self.dim)]
        eye = sparse.identity(self.dim)
        self.M = sparse.kron(eye, self.matrix(2, q2, 2, q2), format="csc")
        self.Mp = self.matrix(1, q1, 1, q1)
        self.A = viscosity * sparse.kron(eye, sum(self.matrix(2, g, 2, g) for g in gradients), format="csc")
        self.A += drag * self.M
        self.B = -sparse.hstack([self.matrix(1, q1, 2, g) for g in gradients], format="csc")
        index = np.array(np.unravel_index(np.arange(self.count(2)), self.counts(2), order="F")).T
        self.nodes = self.lower + index * self.h / 2
        self.on_wall = [index[:, w // 2] == w % 2 * 2 * self.cells[w // 2] for w in range(2 * self.dim)]
        fixed, controlled = np.zeros((2, self.dim, len(index)), dtype=bool)
        for w, kind in enumerate(self.walls):
            components = {"fixed": slice(None), "control": slice(None), "slip": w // 2, "periodic": slice(0)}[kind]
            (controlled if kind == "control" else fixed)[components] |= self.on_wall[w]
        self.inside, self.controlled = (~fixed & ~controlled).ravel(), (controlled & ~fixed).ravel()
        self.mean = self.Mp @ np.ones(self.count(1)) / self.volume
        B, mean = self.B[:, self.inside], sparse.csc_matrix(self.mean[:, None])
        blocks = [[self.A[self.inside][:, self.inside], B.T, None], [B, None, mean], [None, mean.T, None]]
        self.saddle = sparse.bmat(blocks, format="csc")

    @functools.cached_property
    def factors(self):
        return splu(self.saddle)

    def counts(self, degree):
        return degree * self.cells + ~self.periodic

    def count(self, degree):
        return np.prod(self.counts(degree))

    def repeated(self, degree):
        """For each node of a result's field, as ([z,] y, x), its number here."""
        index = np.indices(degree * self.cells[::-1] + 1)
        return np.ravel_multi_index(index, self.counts(degree)[::-1], mode="wrap")

    def offsets(self, degree):
        return np.array(list(itertools.product(range(degree + 1), repeat=self.dim)))

    def numbers(self, degree, corners):
        index = degree * corners[:, None] + self.offsets(degree)
        return np.ravel_multi_index(np.moveaxis(index, -1, 0), self.counts(degree), mode="wrap", order="F")

    def shapes(self, degree, t, derivative=None):
        basis, values = lagrange(degree), np.ones((len(t), (degree + 1) ** self.dim))
        for k, offset in enumerate(self.offsets(degree)):
            for axis, i in enumerate(offset):
                values[:, k] *= (basis[i].deriv() / self.h[axis] if axis == derivative else basis[i])(t[:, axis])
        return values

    def matrix(self, row_degree, row_shapes, column_degree, column_shapes):
        rows, columns, values = np.broadcast_arrays(
            self.numbers(row_degree, self.corners)[:, :, None],
            self.numbers(column_degree, self.corners)[:, None, :],
            row_shapes.T @ (self.w[:, None] * column_shapes),
        )
        return sparse.csc_matrix((values.ravel(), (rows.ravel(), columns.ravel())))

    def load(self, degree, function):
        points = np.moveaxis(self.lower + self.h * (self.corners[:, None] + self.t), -1, 0)
        parts = function(*points) if degree == 2 else [function(*points)]
        cells = [(part + 0 * points[0]) * self.w @ self.shapes(degree, self.t) for part in parts]
        return np.concatenate([np.bincount(self.numbers(degree, self.corners).ravel(), c.ravel()) for c in cells])

    def observation(self, points):
        position = (points - self.lower) / self.h
        corners = np.minimum(position.astype(int), self.cells - 1)
        matrix = np.zeros((len(points), self.count(2)))
        np.put_along_axis(matrix, self.numbers(2, corners), self.shapes(2, position - corners), axis=1)
        return np.kron(np.eye(self.dim), matrix)

    def stokes(self, load, source=None):
        """Works on vectors, and on matrices column by column."""
        source = np.zeros((self.count(1), *load.shape[1:])) if source is None else source
        right = np.concatenate([load[self.inside], source, 0 * source[:1]])
        many = right.size > 100 * len(right)  # columns, which SuperLU takes slowly
        solution = np.linalg.solve(self.saddle.toarray(), right) if many else self.factors.solve(right)
        velocity = np.zeros(load.shape)
        velocity[self.inside] = solution[: self.inside.sum()]
        return velocity, solution[self.inside.sum() : -1]

    def wall_cost(self):
        """The matrix of ∮(|b|² + L²|∇b|²) over the controlled walls, for all nodes."""
        basis, side = lagrange(2), min(self.h * self.cells)
        t, w = np.polynomial.legendre.leggauss(4)
        lines = []
        for count, nodes, h in zip(self.cells, self.counts(2), self.h, strict=True):
            mass, stiffness = np.zeros((2, nodes, nodes))
            values, slopes = (np.array([p.deriv(k)((t + 1) / 2) for p in basis]) for k in (0, 1))
            for cell in range(count):
                own = np.ix_(*[np.arange(2 * cell, 2 * cell + 3) % nodes] * 2)
                mass[own] += values * w @ values.T * h / 2
                stiffness[own] += slopes * w @ slopes.T / h / 2
            lines.append((mass, side**2 * stiffness))
        cost = np.zeros((self.count(2),) * 2)
        for wall in (wall for wall, kind in enumerate(self.walls) if kind == "control"):
            along = [axis for axis in reversed(range(self.dim)) if axis != wall // 2]
            for sloped in (None, *along):
                block = functools.reduce(np.kron, [lines[axis][axis == sloped] for axis in along])
                cost[np.ix_(self.on_wall[wall], self.on_wall[wall])] += block
        return np.kron(np.eye(self.dim), cost)

    def optimum(self, beta, gamma_u=1, gamma_p=0, target_u=None, target_p=None, samples=None, corner=False, **more):
        """The control, velocity and pressure from the dense normal equations.

        `more` may hold wall_u, force, beta_wall and the samples' weights.
        """
        lift, load = np.zeros(self.M.shape[0]), np.zeros(self.M.shape[0])
        if "wall_u" in more:
            lift = np.concatenate([part + 0 * self.nodes[:, 0] for part in more["wall_u"](*self.nodes.T)])
            lift *= ~self.inside
        if "force" in more:
            load = self.load(2, more["force"])
        u0, p0 = self.stokes(load - self.A @ lift, -self.B @ lift)
        u0 += lift
        M, Mp, W = self.M.toarray(), self.Mp.toarray(), np.eye(len(lift))[:, self.controlled]
        U, P = self.stokes(np.hstack([M, -self.A @ W]), np.hstack([0 * (self.B @ M), -self.B @ W]))
        U[:, len(M) :] += W
        gauge = np.eye(len(Mp)) - (np.eye(len(Mp))[0] if corner else self.mean)
        P, p0 = gauge @ P, gauge @ p0
        if samples is None:
            Q, pull = M, self.load(2, target_u) if target_u else 0 * u0
        else:
            E = self.observation(samples[:, : self.dim])
            weights = self.volume / len(samples) * np.tile(more.get("weights", np.ones(len(samples))), self.dim)
            Q, pull = (E.T * weights @ x for x in (E, samples[:, self.dim : 2 * self.dim].T.ravel()))
        p_d = gauge @ np.linalg.solve(Mp, self.load(1, target_p)) if target_p else 0 * p0
        hessian = linalg.block_diag(beta * M, more.get("beta_wall", 0) * W.T @ self.wall_cost() @ W)
        hessian += gamma_u * U.T @ Q @ U + gamma_p * P.T @ Mp @ P
        right = gamma_u * U.T @ (pull - Q @ u0) + gamma_p * P.T @ Mp @ (p_d - p0)
        if W.size:  # no net flux
            outflow = np.ones(len(Mp)) @ self.B
            row = np.r_[np.zeros(len(M)), outflow @ W]
            hessian, right = np.block([[hessian, row[:, None]], [row, 0]]), np.r_[right, -outflow @ lift]
        x = np.linalg.solve(hessian, right)[: U.shape[1]]
        return self.field(x[: len(M)]), self.field(U @ x + u0), (P @ x + p0)[self.repeated(1)]

    def field(self, vector):
        """As the result file holds it."""
        return vector.reshape(self.dim, -1).T[self.repeated(2)]
