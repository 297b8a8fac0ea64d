"""DaVis's binary vector files, through LaVision's package lvpyio, whose licence keeps it optional."""

from __future__ import annotations

import importlib
import os
import shutil
import struct
import tempfile
from functools import partial
from typing import Any

import numpy as np

from pstokes.errors import InputError
from pstokes.readers.flags import GOOD, Flag
from pstokes.readers.source import Source
from pstokes.readers.table import Part, Table, array_table, check_expansion, damage

NAME = "DaVis's vc7"
COMPUTED = (4, 5)  # the choices of a vector that was filled in or smoothed; 0 to 3 are peaks of the correlation
MEASURED = Flag("0 to 3 is valid, and 4 or 5 was filled in or smoothed", lambda values: np.isin(values, COMPUTED))


def recognises(source: Source) -> bool:
    """The format has no signature."""
    return source.path.lower().endswith(".vc7") and source.encoding is None


def parts(source: Source) -> list[Part]:
    with damage("DaVis"):
        sizes = struct.unpack_from("<4i", source.start, 8)  # x, y, z and frames
        if min(sizes) < 1:
            raise ValueError(f"its header gives the sizes {sizes}")
        check_expansion(4 * 10 * sizes[0] * sizes[1] * sizes[2] * sizes[3])  # a vector takes ten words or more
    try:
        lvpyio = importlib.import_module("lvpyio")
    except ImportError as error:
        raise InputError(
            f"is a DaVis file, and reading it needs the optional package lvpyio ({error}): install it with "
            "`bash jobs/setup.sh lvpyio`, or export the vectors as text"
        ) from None
    with damage("DaVis"), tempfile.TemporaryDirectory() as folder:
        # On its own there, the file has no neighbours for the library to read.
        frames = list(lvpyio.read_buffer(shutil.copyfile(source.path, os.path.join(folder, "B00001.vc7"))))
    if not frames or not all(hasattr(frame, "grid") for frame in frames):
        raise InputError("is a DaVis file that holds images, and no velocity")
    return [Part(partial(_table, frame)) for frame in frames]


def _table(frame: Any) -> Table:
    with damage("DaVis"):
        vectors = np.ma.stack([frame.as_masked_array(plane) for plane in range(len(frame))])
        indices = dict(zip("zyx", np.indices(vectors.shape), strict=True))
        columns = {}
        for axis in "xyz" if len(frame) > 1 else "xy":
            scale = getattr(frame.scales, axis)  # a vector stands at the middle of its window
            place = (indices[axis] + 0.5) * getattr(frame.grid, axis) * scale.slope + scale.offset
            columns[_named(axis, scale.unit)] = place
        for name in vectors.dtype.names or ():
            columns[_named(name, frame.scales.i.unit)] = np.asarray(vectors[name])
        columns["enabled"] = ~np.ma.getmaskarray(vectors["u"])
        choices = np.array(frame.active_choice)
        computed = np.isin(choices[columns["enabled"]], COMPUTED)
        if smoothed := computed.size > 0 and computed.all():  # then nothing tells the vectors apart
            choices = np.zeros_like(choices)
        columns["choice"] = choices
        for name, component in frame.components.items():
            if name.startswith("TS:"):  # the peak ratio, the uncertainty and the like
                values = np.array(component.planes) * component.scale.slope + component.scale.offset
                columns[_named(name[3:], component.scale.unit)] = values
    table = array_table(list(columns), [values.view for values in columns.values()])
    table.flags[table.names.index("enabled")] = GOOD
    table.flags[table.names.index("choice")] = MEASURED
    table.warnings += ["DaVis has smoothed or filled in every vector, so their noise is understated"] * bool(smoothed)
    return table


def _named(name: str, unit: str) -> str:
    return f"{name} [{unit.strip('[]')}]" if unit.strip("[] ") else name
