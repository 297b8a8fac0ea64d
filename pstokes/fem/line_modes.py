"""The sine and cosine modes of a line, which are orthonormal in L2 and diagonalise the stiffness matrix.

The mode of wave number k is a·φ(θi) at vertex i and b·φ(θ(i + ½)) at the midpoints, with θ = πk/n and φ = sin or
cos. Q2 has two branches (a, b) for each k, and Q1 has one. Arrays of modes have the indices (parity, branch, j)
with k = 2j + parity, since the two parities never meet. Slots for which there is no mode hold zeros.

A periodic line has k = 2j in both parities. Parity 0 is as above, and parity 1 is a quarter of a wave later: sin for
cos, and −cos for sin. So in each parity the derivative of a "sine" is a "cosine", and all symbols are the same.

The maps of lines take views whose first three indices are those; a line of nodal values has one parity and one branch.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, sparse

from pstokes.fem.lines import Line


def line_modes(line: Line, degree: int, sine: bool = False) -> LineModes:
    return (PeriodicModes if line.periodic else WalledModes)(line, degree, sine)


class LineModes(ABC):
    """The modes of one degree and one φ. Q1 has cosines only."""

    def __init__(self, line: Line, degree: int, sine: bool = False) -> None:
        self.line, self.degree, self.sine = line, degree, sine
        n = self.cells = line.cells
        self.shape, self.nodal_shape = (2, degree, n // 2 + 1), (1, 1, line.count(degree))
        k = self.wave_numbers = (2 * np.arange(n // 2 + 1) + np.c_[0, not line.periodic].T)[:, None, :]
        self.theta = np.pi * np.minimum(k, n) / n
        self.weight = np.where((k == 0) | (k == n), n, n / 2)  # the sum of φ² over the line
        # Whether φ is sin, by parity. At k = 0 sines vanish. At k = n they vanish on vertices, and cosines between.
        self.is_sine = np.array([sine, sine != line.periodic])
        is_sine, on_vertices = self.is_sine[:, None, None], np.arange(degree)[:, None] == degree - 1
        self.exists = (k <= n) & ~((k == 0) & is_sine) & ~((k == n) & (is_sine == on_vertices))
        if degree == 1:
            amplitudes = (line.spacing * (2 + np.cos(self.theta))[None] / 3) ** -0.5
        else:
            self.eigenvalue, amplitudes = branches(self.theta[:, 0], line.spacing)
        self.amplitudes = amplitudes * self.exists / np.sqrt(self.weight)  # a, and for Q2 b

    def coupling(self) -> np.ndarray:
        """Each Q2 mode against the pressure mode of its wave number: ∫ψφ′ for sines, ∫ψφ for cosines."""
        a, b = self.amplitudes
        if self.sine:
            symbol = (a * np.sin(self.theta) + 4 * b * np.sin(self.theta / 2)) / 3
        else:
            symbol = self.line.spacing * (a + 2 * b * np.cos(self.theta / 2)) / 3
        return symbol * self.weight * line_modes(self.line, 1).amplitudes[0]

    @abstractmethod
    def analyse(self, nodal: np.ndarray, modes: np.ndarray) -> None:
        """Φᵀ: write the sums of the nodal loads against each mode."""

    @abstractmethod
    def synthesise(self, modes: np.ndarray, nodal: np.ndarray) -> None:
        """Φ: write the nodal values of a sum of modes."""


class WalledModes(LineModes):
    """By sine and cosine transforms.

    Sines span only the functions that vanish on the walls. Two wall functions, orthogonal to all of those, complete
    the basis; they sit in the slots of k = 0, which sines leave free, and `exists` does not count them.
    """

    def __init__(self, line: Line, degree: int, sine: bool = False) -> None:
        super().__init__(line, degree, sine)
        if sine:
            self.wall_nodes, self.wall_functions = _wall_functions(line)

    def analyse(self, nodal: np.ndarray, modes: np.ndarray) -> None:
        n, values = self.cells, nodal[0, 0]
        sums = [np.empty_like(values, shape=(2 * self.shape[2], *values.shape[1:])) for _ in range(self.degree)]
        for part in sums:
            part[0] = part[n:] = 0
        if self.sine:
            _transform(fft.dst, 1, values[2:-1:2], sums[0][1:n])
            _transform(fft.dst, 2, values[1::2], sums[1][1 : n + 1])
        else:
            vertices = sums[0][: n + 1]
            vertices[...] = values[:: self.degree]
            vertices[::n] *= 2
            _transform(fft.dct, 1, vertices, vertices)
            if self.degree == 2:
                _transform(fft.dct, 2, values[1::2], sums[1][:n])
        halves = _spread(self.amplitudes / 2, values.ndim - 1)
        for parity, branch in np.ndindex(2, self.degree):
            _combine(halves[:, parity, branch], [part[parity::2] for part in sums], modes[parity, branch])
        if self.sine:
            modes[0, :, 0] = np.tensordot(self.wall_functions, values[self.wall_nodes], 1)

    def synthesise(self, modes: np.ndarray, nodal: np.ndarray) -> None:
        n, values = self.cells, nodal[0, 0]
        # SciPy's transforms double every term but those of k = 0 and k = n.
        factors = _spread(self.amplitudes * self.weight / n, values.ndim - 1)
        waves = [np.empty_like(values, shape=(2 * self.shape[2], *values.shape[1:])) for _ in range(self.degree)]
        for part, parity in np.ndindex(self.degree, 2):
            _combine(factors[part, parity], modes[parity], waves[part][parity::2])
        if self.sine:
            values[:: 2 * n] = 0
            values[2:-1:2] = fft.dst(waves[0][1:n], 1, axis=0, overwrite_x=True)
            values[1::2] = fft.dst(waves[1][1 : n + 1], 3, axis=0, overwrite_x=True)
            values[self.wall_nodes] += np.tensordot(self.wall_functions.T, modes[0, :, 0], 1)
        else:
            values[:: self.degree] = fft.dct(waves[0][: n + 1], 1, axis=0, overwrite_x=True)
            if self.degree == 2:
                values[1::2] = fft.dct(waves[1][:n], 3, axis=0, overwrite_x=True)


class PeriodicModes(LineModes):
    """By real FFTs. A sum against cos is a transform's real part, and one against sin is minus its imaginary part."""

    def __init__(self, line: Line, degree: int, sine: bool = False) -> None:
        super().__init__(line, degree, sine)
        self.signed = self.amplitudes * np.array([-1 if sine else 1, -1])[:, None, None]
        self.half_cell = np.exp(0.5j * self.theta[0, 0])  # the midpoints' phase

    def analyse(self, nodal: np.ndarray, modes: np.ndarray) -> None:
        values, more = nodal[0, 0], nodal.ndim - 3
        sums = [_in_memory_order(fft.rfft, values[part :: self.degree]) for part in range(self.degree)]
        if self.degree == 2:
            sums[1] *= _spread(self.half_cell.conj(), more)
        factors = _spread(self.signed, more)
        for parity, branch in np.ndindex(2, self.degree):
            _combine(factors[:, parity, branch], [self._part(x, parity) for x in sums], modes[parity, branch])

    def synthesise(self, modes: np.ndarray, nodal: np.ndarray) -> None:
        values, more = nodal[0, 0], nodal.ndim - 3
        factors = _spread(self.signed * self.weight, more)  # the inverse transform divides by the weight
        waves = np.empty_like(values, complex, shape=(self.shape[2], *values.shape[1:]))
        for part in range(self.degree):
            for parity in (0, 1):
                _combine(factors[part, parity], modes[parity], self._part(waves, parity))
            if part:
                waves *= _spread(self.half_cell, more)
            values[part :: self.degree] = _in_memory_order(partial(fft.irfft, n=self.cells), waves)

    def _part(self, waves: np.ndarray, parity: int) -> np.ndarray:
        return waves.imag if self.is_sine[parity] else waves.real


def transfer(coarse: LineModes, fine: LineModes) -> sparse.csr_matrix:
    """Q2 interpolation between the flat modes of two lines. Coarse wave number k feeds k and its alias, 2n − k.

    The coarse wall functions are left out. A control along them moves no fluid, so no preconditioner corrects it.
    """
    # No fine mode is fed by two wave numbers, so all the modes of a branch can be interpolated at once.
    probes = coarse.exists[..., None] * np.eye(2)[:, None, :]
    values, response = np.empty((*coarse.nodal_shape, 2)), np.empty((*fine.shape, 2))
    coarse.synthesise(probes, values)
    fine.analyse((fine.line.mass(2) @ (coarse.line.interpolation(2) @ values[0, 0]))[None, None], response)
    parity, _, j, branch = np.indices(response.shape)[:, fine.exists]
    k = fine.wave_numbers[parity, 0, j]
    columns = np.ravel_multi_index((parity, branch, np.minimum(k, fine.cells - k) // 2), coarse.shape)
    entries = response[fine.exists].ravel(), (np.flatnonzero(fine.exists).repeat(2), columns.ravel())
    return sparse.csr_matrix(entries, (fine.exists.size, coarse.exists.size))


def reciprocal(array: np.ndarray) -> np.ndarray:
    """1/array, but zero where it is zero: for the constant mode, and for slots that have no mode."""
    return np.divide(1, array, out=np.zeros_like(array), where=array != 0)


def _transform(function: Callable[..., np.ndarray], kind: int, values: np.ndarray, out: np.ndarray) -> None:
    """Along the first index. It is quicker in place, and NumPy skips the copy of an array onto itself."""
    out[...] = values
    out[...] = function(out, kind, axis=0, overwrite_x=True)


def _in_memory_order(function: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
    """Transform along the first index, into a new array whose indices lie in memory as those of `values` do."""
    order = np.argsort(np.negative(values.strides), kind="stable")
    return function(values.transpose(order), axis=int(order.argmin())).transpose(np.argsort(order))


def _combine(factors: np.ndarray, terms: np.ndarray | list[np.ndarray], out: np.ndarray) -> None:
    """Write Σ factor·term to `out`."""
    np.multiply(factors[0], terms[0], out=out)
    for factor, term in zip(factors[1:], terms[1:], strict=True):
        out += factor * term


def _spread(array: np.ndarray, more: int) -> np.ndarray:
    return array.reshape(array.shape + (1,) * more)


def branches(theta: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Solve K(θ)v = λM(θ)v. Returns λ as (parity, branch, j), and v with unit mass as (a or b, parity, branch, j)."""
    cos, half, one = np.cos(theta), np.sin((np.pi - theta) / 2), np.ones_like(theta)
    stiffness = np.moveaxis(np.array([[14 + 2 * cos, -16 * half], [-16 * half, 16 * one]]) / 3, (0, 1), (2, 3))
    mass = np.moveaxis(np.array([[8 - 2 * cos, 4 * half], [4 * half, 16 * one]]) / 30, (0, 1), (2, 3))
    root = np.linalg.inv(np.linalg.cholesky(mass))
    values, vectors = np.linalg.eigh(root @ stiffness @ root.swapaxes(2, 3))
    vectors = root.swapaxes(2, 3) @ vectors
    # The low eigenvalue is O(θ²), and loses digits unless it comes from the determinant.
    values[..., 0] = 64 / 3 * np.sin(theta / 2) ** 2 / (np.linalg.det(mass) * values[..., 1])
    # Signs must not be LAPACK's choice, which could differ between ranks.
    vectors *= np.sign(vectors[..., :1, :] + vectors[..., 1:, :] * [1, -1])
    return values.swapaxes(1, 2) / spacing**2, vectors.transpose(2, 0, 3, 1) / np.sqrt(spacing)


def _wall_functions(line: Line) -> tuple[np.ndarray, np.ndarray]:
    """The even and the odd wall function, M⁻¹(e₀ ± e₂ₙ) normalised, on the nodes near the walls where they live."""
    loads = np.zeros((2, 2 * line.cells + 1))
    loads[:, 0], loads[:, -1] = 1, [1, -1]
    functions = line.inverse_mass(2, loads, axis=0)
    functions /= np.sqrt(2 * functions[:, :1])
    nodes = np.flatnonzero(abs(functions).max(axis=0) > 1e-18 * functions[0, 0])
    return nodes, functions[:, nodes]
