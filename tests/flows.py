"""Flows whose velocity, pressure and force are known, at points of shape (N, dim), and noisy samples of them."""

import numpy as np


def channel(points):
    x, y = points.T[:2]
    velocity = np.zeros_like(points)
    velocity[:, 0] = 4 * y * (1 - y)
    return velocity, -8 * x, 0 * points


def uniform(points):
    return 0 * points + np.eye(points.shape[1])[0], 0 * points[:, 0], 0 * points


def stokeslet(points, place=(-0.5, 0.3), force=(1.0, 0.0)):
    r, force = points - place, np.array(force)
    length = np.linalg.norm(r, axis=1, keepdims=True)
    along = r @ force[:, None] / length**2
    if points.shape[1] == 2:
        return (along * r - np.log(length) * force) / (4 * np.pi), along[:, 0] / (2 * np.pi), 0 * points
    return (along * r + force) / (8 * np.pi * length), (along / length)[:, 0] / (4 * np.pi), 0 * points


def stokeslets(bodies):
    """The flow of point forces, each given by its place and its force."""
    return lambda points: tuple(map(sum, zip(*(stokeslet(points, *body) for body in bodies), strict=True)))


def vortex(points, s=0.12):
    """The channel, and a vortex that a force drives."""
    velocity, pressure, _ = channel(points)
    x, y = (points - (0.45, 0.55)).T
    swirl = np.column_stack([-y, x]) * (np.exp(-(x * x + y * y) / (2 * s * s)) / s)[:, None]
    return velocity + swirl, pressure, swirl * (4 / s**2 - (x * x + y * y) / s**4)[:, None]


def kovasznay(points, reynolds=40):
    x, y = points.T
    rate = reynolds / 2 - np.sqrt(reynolds**2 / 4 + 4 * np.pi**2)
    wave = np.exp(rate * x)
    velocity = np.column_stack([1 - wave * np.cos(2 * np.pi * y), rate / (2 * np.pi) * wave * np.sin(2 * np.pi * y)])
    return velocity, (1 - wave**2) / 2, 0 * points


def whirl(points, s=0.15):
    """A vortex whose pressure holds it together at density 1. With no viscosity it needs no force."""
    x, y = (points - (0.45, 0.55)).T
    bell = np.exp(-(x * x + y * y) / (2 * s * s))
    return np.column_stack([-y, x]) * (bell / s)[:, None], -(bell**2) / 2, 0 * points


def stuart(points, wave=5, strength=0.5):
    """Stuart's row of vortices in a shear layer, at density 1 and with no viscosity."""
    x, y = wave * (points - 0.5).T
    depth = np.cosh(y) + strength * np.cos(x)
    velocity = np.column_stack([np.sinh(y), strength * np.sin(x)]) / depth[:, None]
    return velocity, -np.sum(velocity**2, axis=1) / 2 - (1 - strength**2) / (2 * depth**2), 0 * points


def beltrami(points, wave=3):
    """A flow in 3D whose vorticity lies along its velocity, at density 1 and with no viscosity."""
    sines, cosines = np.sin(wave * points) * (0.8, 0.6, 1), np.cos(wave * points) * (0.8, 0.6, 1)
    velocity = np.roll(sines, 1, axis=1) + np.roll(cosines, -1, axis=1)
    return velocity, -np.sum(velocity**2, axis=1) / 2, 0 * points


def taylor(time=0, viscosity=0, drift=(1, 0.3), wave=1.5 * np.pi):
    """Taylor's vortices at an instant, as they decay and drift at density 1."""

    def flow(points):
        x, y = wave * (points - np.multiply(drift, time) - (0.1, 0.2)).T
        size = np.exp(-2 * viscosity * wave**2 * time)
        swirl = np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
        return drift + size * swirl, size**2 * (np.cos(2 * x) + np.cos(2 * y)) / 4, 0 * points

    return flow


def womersley(time, viscosity=0.05):
    """The channel at an instant, at density 1, under a pulse of period 1 that moves its core by 0.6."""

    def flow(points):
        velocity, pressure, force = channel(points)
        wave, pulse = np.sqrt(2j * np.pi / viscosity), 0.6 * np.exp(2j * np.pi * time)
        velocity[:, 0] += (pulse * (1 - np.cosh(wave * (points[:, 1] - 0.5)) / np.cosh(wave / 2))).real
        return velocity, viscosity * pressure - (2j * np.pi * pulse).real * points[:, 0], force

    return flow


def cylinder(points, place=(0.45, 0.55), radius=0.15, circulation=1.0):
    """A potential flow of unit speed past a cylinder, at density 1. The cylinder's force on it is (0, circulation)."""
    z = points @ [1, 1j] - complex(*place)
    velocity = 1 - (radius / z) ** 2 + circulation / (2j * np.pi * z)
    return np.column_stack([velocity.real, -velocity.imag]), -(abs(velocity) ** 2) / 2, 0 * points


def corner(points):
    """Stokes flow along the 270° around a block that fills x < 0.5 < y, after Moffatt. Its pressure is singular."""
    z = (points @ [1, 1j] - (0.5 + 0.5j)) * np.exp(0.25j * np.pi)
    power, half = 0.5444837, 0.75 * np.pi
    ratio = -np.cos((power + 1) * half) / np.cos((power - 1) * half)
    # The stream function is Re(z^(λ+1) + ratio·conj(z)·z^λ).
    velocity = 1j * ((power + 1) * z**power + ratio * (power * z.conj() * z ** (power - 1) + z.conj() ** power))
    velocity = velocity.conj() * np.exp(-0.25j * np.pi)
    return np.column_stack([velocity.real, velocity.imag]), 4 * ratio * power * (1j * z ** (power - 1)).real, 0 * points


def lattice(count=33, dim=2):
    return np.indices((count,) * dim).reshape(dim, -1).T / (count - 1)


def around(points, bodies, radius):
    """Those outside a ball around each body."""
    return points[np.all([np.linalg.norm(points - place, axis=1) > radius for place, _ in bodies], axis=0)]


def sampled(flow, points, seed=0, noise=0.01):
    """Rows of positions and velocities, with a noise of this share of the rms speed in each component."""
    velocity = flow(points)[0]
    return np.hstack([points, velocity + np.random.default_rng(seed).normal(0, noise * rms(velocity), velocity.shape)])


def overlapped(flow, count=33, dim=2, seed=0, noise=0.01, window=4):
    """The same on a lattice, with noise that is averaged over windows of so many spacings: 4 overlap by 75%."""
    points = lattice(count, dim)
    white = np.random.default_rng(seed).normal(size=(dim, *[count + window - 1] * dim))
    windows = np.lib.stride_tricks.sliding_window_view(white, [window] * dim, range(1, dim + 1))
    velocity, errors = flow(points)[0], windows.reshape(dim, len(points), -1).sum(axis=2).T / window ** (dim / 2)
    return np.hstack([points, velocity + noise * rms(velocity) * errors])


def rms(values):
    return np.sqrt(np.sum(values**2) / len(values))


def errors(result, flow, points):
    """The rms errors of the pressure, about its mean, and of the force; and the rms of each in truth."""
    _, pressure, force = flow(points)
    wrong = result.at(points, "pressure") - pressure
    return np.std(wrong), rms(result.at(points, "control") - force), np.std(pressure), rms(force)
