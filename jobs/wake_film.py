"""The README's film, from the result of jobs/wake.options: the vorticity alone, with no axes.

usage: python jobs/wake_film.py outputs/wake.h5 docs/wake.gif
"""

import sys

import h5py
import numpy as np
from matplotlib import colormaps
from PIL import Image
from scipy.ndimage import zoom

SHADES, TOP, START, END, SCALE = 21, 40, 3.0, 7.0, 1.75

colours = np.vstack([colormaps["RdBu_r"](np.linspace(0, 1, SHADES))[:, :3], [0.3] * 3])
frames = []
with h5py.File(sys.argv[1]) as file:
    x, y, t = file["x"][:], file["y"][:], file["t"][:]
    for stage in np.flatnonzero((t >= START) & (t <= END)):
        u, v = np.moveaxis(file["velocity"][stage], -1, 0)
        vorticity = zoom(np.gradient(v, x, axis=1) - np.gradient(u, y, axis=0), SCALE)
        shades = np.rint((np.clip(vorticity / TOP, -1, 1) + 1) / 2 * (SHADES - 1))
        shades[zoom(file["solid"][stage], SCALE, order=1) > 0.5] = SHADES
        frames.append(Image.fromarray(shades[::-1].astype(np.uint8)))
        frames[-1].putpalette((255 * colours).round().astype(np.uint8).tobytes())
frames[0].save(sys.argv[2], save_all=True, append_images=frames[1:], duration=80, loop=0, optimize=True)
