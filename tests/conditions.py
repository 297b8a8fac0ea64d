"""The optimality conditions of any mix of features, from the result's fields and `reference.py` alone.

Each equation's residual goes through a Stokes solve, so that it measures an error of the flow or of the adjoint.
Fields are (stage, unknown), and a steady problem has one stage.

With a solid, the equations are checked where its cut cells do not reach, since there they are the box's.
"""

import itertools

import numpy as np
from reference import Reference
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve


def formula(text, points, t=0.0, **more):
    """An expression's components at points of shape (..., dim), as (component, ...)."""
    names = dict(
        zip("xyz", np.moveaxis(points, -1, 0), strict=False), t=t, sin=np.sin, cos=np.cos, pi=np.pi, inf=np.inf
    )
    names |= {"exp": np.exp, **more}
    parts = eval(f"({text},)".replace("^", "**"), names)
    return np.array([part + 0.0 * points[..., 0] for part in parts])


def limited(v, threshold, lower, upper, most):
    """The f within the limits that minimises ½|f − v|² + threshold·|f|: v shrunk and clipped, by bisection."""
    low, high = np.zeros(v.shape[1:]), np.ones(v.shape[1:])
    for _ in range(60):
        middle = (low + high) / 2
        length = np.linalg.norm(np.clip(middle * v, lower, upper), axis=0)
        too_long = (length > most) | (length * (1 - middle) < threshold * middle)
        low, high = np.where(too_long, low, middle), np.where(too_long, middle, high)
    return np.clip(low * v, lower, upper)


class Rule:
    """Gauss points in every cell, as (cell, point). `values` and `slopes` take a Q2 component there."""

    def __init__(self, code, count):
        t, w = np.polynomial.legendre.leggauss(count)
        t = np.array(list(itertools.product((t + 1) / 2, repeat=code.dim)))
        weights = np.prod(list(itertools.product(w / 2, repeat=code.dim)), axis=1) * np.prod(code.h)
        self.points = (code.lower + code.h * (code.corners[:, None] + t)).reshape(-1, code.dim)
        self.weights = np.tile(weights, len(code.corners))

        def matrix(degree, derivative=None):
            rows = np.arange(len(self.points)).reshape(-1, len(t), 1)
            parts = np.broadcast_arrays(
                code.shapes(degree, t, derivative), rows, code.numbers(degree, code.corners)[:, None]
            )
            values, rows, columns = (part.ravel() for part in parts)
            return sparse.csr_matrix((values, (rows, columns)))

        self.linear, self.values, self.slopes = matrix(1), matrix(2), [matrix(2, axis) for axis in range(code.dim)]

    def at(self, vector, matrix=None):
        matrix = self.values if matrix is None else matrix
        return vector.reshape(-1, matrix.shape[1]) @ matrix.T

    def load(self, values, matrix=None):
        return ((values * self.weights) @ (self.values if matrix is None else matrix)).ravel()


class Conditions:
    """For the keywords of a `Problem` whose formulas are texts, and whose samples are rows of points and velocities."""

    def __init__(self, keywords):
        self.get = get = keywords.get
        walls = list(get("walls"))
        held = ["fixed" if kind == "outflow" else kind for kind in walls]
        # For a formula, its mean gives the norms in which errors are measured.
        self.texts = {name: get(name) for name in ("viscosity", "drag") if isinstance(get(name), str)}
        points = Rule(Reference(get("cells"), list(get("domain"))), 3).points if self.texts else None
        means = {name: formula(text, points, shear_rate=0.0).mean() for name, text in self.texts.items()}
        viscosity, drag = ((keywords | means).get(name, 0) for name in ("viscosity", "drag"))
        self.code = code = Reference(get("cells"), list(get("domain")), viscosity, drag, held)
        code.walls, self.closed = walls, "outflow" not in walls
        fixed, controlled = np.zeros((2, code.dim, code.count(2)), dtype=bool)
        for wall, kind in enumerate(walls):
            if kind not in ("outflow", "periodic"):
                components = wall // 2 if kind == "slip" else slice(None)
                (controlled if kind == "control" else fixed)[components] |= code.on_wall[wall]
        self.free, self.controlled = (~fixed & ~controlled).ravel(), (controlled & ~fixed).ravel()
        self.three, self.four = Rule(code, 3), Rule(code, 4)
        self.clear, self.clear_vertices = (self._clear(degree) for degree in (2, 1))
        self.clear = np.tile(self.clear, code.dim)
        self.density, self.dt = get("density", 0), get("time", 1) / get("steps", 1)
        self.convection = self.density * (get("convection", "on") == "on")
        self.times, self.rates, self.initial_rate, self.last, self.initial_last = self._stages()
        # In these units the saddle point's blocks are alike, whatever the problem's.
        resistance = (code.A + self.density / self.dt * bool(get("time")) * code.M)[self.free][:, self.free]
        if get("solid") and not get("drag") and code.periodic.any():  # the solid may be all that holds the fluid
            resistance += viscosity / max(code.h * code.cells) ** 2 * code.M[self.free][:, self.free]
        self.units = abs(resistance).max(), abs(code.B).max()
        B, mean = code.B[:, self.free] / self.units[1], sparse.csc_matrix(self.closed * code.mean[:, None])
        corner = sparse.csc_matrix([[1.0 - self.closed]])
        blocks = [[resistance / self.units[0], B.T, None], [B, None, mean], [None, mean.T, corner]]
        self.factors = splu(sparse.bmat(blocks, format="csc"))

    def errors(self, result):
        """The relative errors of the force's law, of the flow's equations, of the adjoint's, and of the walls' law.

        Between the nodes the force is known only as −w/β, so the flow is allowed ten times what that error causes.
        """
        code, get = self.code, self.get
        u, w, f = (self._read(result[name], 2) for name in ("velocity", "adjoint_velocity", "control"))
        p, q = (self._read(result[name], 1) for name in ("pressure", "adjoint_pressure"))
        lift = np.array([self._formula("wall_u", code.nodes, t).ravel() for t in self.times])
        initial = self._formula("initial_u", code.nodes, 0).ravel()
        rates = self.density * (self.rates @ u + np.outer(self.initial_rate, initial))
        back, final = self.density * self.rates.T @ w, self.last @ u + self.initial_last * initial
        final = get("gamma_final", 0) / self.dt * self._misfit(final, get("time", 0))
        held = ~self.free & ~self.controlled
        law, flow, adjoint, walls = np.zeros((4, 2))  # the squares of an error, and of the size of its terms
        for n, t in enumerate(self.times):
            v = -w[n] / get("beta")
            error = (f[n] - self._force(v.reshape(code.dim, -1), code.nodes, t).ravel()) * self.clear
            law += [self._square(error), self._square(v) + self._square(f[n])]
            inherited = self._square(10 * self._stokes(code.M @ error))
            force = self.three.load(self._force(self.three.at(v), self.three.points, t))
            force += self.four.load(self._formula("force", self.four.points, t))
            carried, transposed = np.add(self._convection(u[n], w[n]), self._resistance(u[n], w[n], t))
            residual = force - carried - code.M @ rates[n] - code.B.T @ p[n]
            error = self._error(residual, -code.B @ u[n]) + (u[n] - lift[n]) * held * self.clear
            flow += [max(self._square(error) - inherited, 0), self._square(u[n]) + self._square(self._stokes(force))]
            if get("solid"):
                adjoint += self._adjoint_beside_solid(result, n, u[n], w[n], q[n], transposed + code.M @ back[n])
                continue
            pull, source = self._pull(u[n], p[n], t)
            pull += self.last[n] * final
            residual = pull - transposed - code.M @ back[n] - code.B.T @ q[n]
            error = self._stokes(residual, source - code.B @ w[n]) + w[n] * ~self.free
            first = self._pull(0 * u[n], 0 * p[n], t)
            adjoint += [self._square(error), self._square(w[n]) + self._square(self._stokes(*first))]
            if self.controlled.any():
                cost = get("beta_wall") * code.wall_cost()[self.controlled][:, self.controlled]
                paid = cost @ (u[n] - lift[n])[self.controlled]
                terms = (residual[self.controlled] + paid, paid, self._reaction(*first))
                error, *sizes = (self._wall_square(cost, term) for term in terms)
                walls += [error, sum(sizes)]
        return [float(np.sqrt(error / (size or 1))) for error, size in (law, flow, adjoint, walls)]

    def _read(self, field, degree):
        """A result's field as (stage, unknown). Its last node on a periodic axis must repeat the first."""
        numbers = self.code.repeated(degree).ravel()
        field = field.reshape(len(self.times), len(numbers), -1)
        distinct = field[:, np.unique(numbers, return_index=True)[1]]
        assert np.array_equal(distinct[:, numbers], field)
        return distinct.swapaxes(1, 2).reshape(len(field), -1)

    def _clear(self, degree):
        """Which nodes have no solid in any of their cells."""
        code, clear = self.code, np.ones(self.code.count(degree), dtype=bool)
        if self.get("solid"):
            within = np.array(list(itertools.product([*np.linspace(-0.01, 1.01, 18), 1e-6], repeat=code.dim)))
            positions = code.corners[:, None] + within
            positions = np.where(code.periodic, positions % code.cells, positions)
            cut = formula(self.get("solid"), code.lower + code.h * positions)[0].any(axis=1)
            clear[code.numbers(degree, code.corners[cut])] = False
        return clear

    def _error(self, load, source):
        return self._stokes(load * self.clear, source * self.clear_vertices)

    def _adjoint_beside_solid(self, result, n, u, w, q, inertia):
        """The squares of its error and its size. The target is the result's, since its projection feels the solid.

        Samples, the pressure's mean and the final misfit feel it too, and with those the adjoint is not checked.
        """
        code, rule = self.code, self.three
        if any(self.get(name) is not None for name in ("data", "gamma_p", "gamma_final")):
            return [0, 0]
        target = self._read(result["target_velocity"], 2)[n]
        weights = self._formula("weight_u", rule.points, self.times[n], 1.0)
        residual = rule.load(weights * rule.at(u - target)) - inertia - code.B.T @ q
        size = self._square(w) + self._square(self._stokes(rule.load(weights * rule.at(target))))
        return [self._square(self._error(residual, -code.B @ w)), size]

    def _stages(self):
        """Their times; and Du and u(T) from the stages' u, each with its factor for the initial velocity."""
        count, scheme = self.get("steps", 1), self.get("scheme", "midpoint")
        if not self.get("time"):
            return [0.0], np.zeros((1, 1)), np.zeros(1), np.zeros(1), 0
        if scheme == "periodic":
            waves = np.fft.fftfreq(count, self.dt) * (2 * np.arange(count) != count)
            rates = np.fft.ifft(2j * np.pi * waves[:, None] * np.fft.fft(np.eye(count), axis=0), axis=0).real
            return np.arange(count) * self.dt, rates, np.zeros(count), np.zeros(count), 0
        theta, ends = 1 if scheme == "euler" else 0.5, [np.eye(count + 1)[0]]
        for stage in np.eye(count + 1)[1:]:
            ends.append((stage - (1 - theta) * ends[-1]) / theta)
        rates = np.diff(ends, axis=0) / self.dt
        return (np.arange(count) + theta) * self.dt, rates[:, 1:], rates[:, 0], ends[-1][1:], ends[-1][0]

    def _formula(self, name, points, t, default=0.0):
        text = self.get(name)
        return formula(text, points, t) if text else np.full((self.code.dim, len(points)), default)

    def _force(self, v, points, t):
        """The force that −w/β stands for at some points."""
        get, lower, upper = (
            self.get,
            self._formula("lower", points, t, -np.inf),
            self._formula("upper", points, t, np.inf),
        )
        force = limited(v, get("sparsity", 0) / get("beta"), lower, upper, get("max_force", np.inf))
        return force * (self._formula("control_region", points, t, 1.0) != 0)

    def _convection(self, u, w):
        """The load of ρ(u·∇)u, and the transpose of its derivative times w."""
        rule = self.four
        speed, weight = self.convection * rule.at(u), self.convection * rule.at(w)
        slopes = np.array([rule.at(u, matrix) for matrix in rule.slopes])  # (axis, component, point)
        transposed = rule.load(np.einsum("ip,jip->jp", weight, slopes))
        transposed += sum(rule.load(weight * rule.at(u)[j], matrix) for j, matrix in enumerate(rule.slopes))
        return rule.load(np.einsum("jp,jip->ip", speed, slopes)), transposed

    def _resistance(self, u, w, t):
        """The load of the viscous stress and the drag, and its derivative's transpose times w, by a complex step."""
        if not self.texts:
            return self.code.A @ u, self.code.A @ w
        step = 1e-30 * abs(u).max() / (abs(w).max() or 1) or 1e-100
        rule, flow = self.three, u + 1j * step * w
        slopes = np.array([rule.at(flow, matrix) for matrix in rule.slopes])  # (axis, component, point)
        if "viscosity" in self.texts:
            slopes = slopes + slopes.swapaxes(0, 1)
        rate = np.sqrt(np.sum(slopes**2, axis=(0, 1)) / 2)
        viscosity, drag = (formula(self.get(x, 0), rule.points, t, shear_rate=rate) for x in ("viscosity", "drag"))
        load = rule.load(drag * rule.at(flow))
        load += sum(rule.load(viscosity * part, matrix) for part, matrix in zip(slopes, rule.slopes, strict=True))
        return load.real, load.imag / step  # the derivative is symmetric

    def _misfit(self, u, t):
        """The derivative of ½∫ω|u − u_d|², or of the samples' sum."""
        code, samples = self.code, self.get("data")
        if samples is None:
            target = spsolve(code.M, self.four.load(self._formula("target_u", self.four.points, t)))
            return self.three.load(self._formula("weight_u", self.three.points, t, 1.0) * self.three.at(u - target))
        points, values = samples[:, : code.dim], samples[:, code.dim :]
        observation, weights = code.observation(points), self._formula("weight_u", points, t, 1.0)[0]
        return (
            code.volume / len(points) * np.tile(weights, code.dim) * (observation @ u - values.T.ravel()) @ observation
        )

    def _pull(self, u, p, t):
        """The adjoint's load and source."""
        code, rule, source = self.code, self.four, np.zeros(len(p))
        if self.get("gamma_p"):
            error = p - spsolve(code.Mp, rule.load(formula(self.get("target_p"), rule.points, t), rule.linear))
            level = self.closed * (np.eye(len(p))[0] if self.get("pressure_gauge") == "corner" else code.mean)
            source = self.get("gamma_p") * code.Mp @ (error - level @ error)
            source -= level * source.sum()
        return self.get("gamma_u", 1) * self._misfit(u, t), source

    def _solve(self, load, source):
        count, (a, b) = self.free.sum(), self.units
        solution, velocity = self.factors.solve(np.r_[load[self.free] / a, source / b, 0]), np.zeros(len(load))
        velocity[self.free] = solution[:count]
        return velocity, solution[count:-1] * a / b

    def _stokes(self, load, source=None):
        return self._solve(load, np.zeros(self.code.count(1)) if source is None else source)[0]

    def _reaction(self, load, source):
        w, q = self._solve(load, source)
        return (load - self.code.A @ w - self.code.B.T @ q)[self.controlled]

    def _square(self, field):
        return field @ (self.code.M @ field)

    def _wall_square(self, cost, dual):
        """In the inverse of the walls' cost. In a closed box, a multiple of the net flux is only a multiplier."""
        if self.closed:
            flux = (np.ones(self.code.count(1)) @ self.code.B)[self.controlled]
            outflow = np.linalg.solve(cost, flux)
            dual = dual - flux * (outflow @ dual) / (outflow @ flux)
        return dual @ np.linalg.solve(cost, dual)
