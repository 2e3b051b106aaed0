"""Stands in for SFINCS on a regular binary deck: a bathtub filled to the boundary's level, plus river and rain.

It reads the deck by SFINCS's rules, and writes the variables of its map file.
"""

import math
import re
from datetime import datetime
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

keys = dict(reversed(re.findall(r"(?m)^(\w+)\s*=\s*(.*?)\s*$", Path("sfincs.inp").read_text())))
rows, columns = int(keys["nmax"]), int(keys["mmax"])
cells = np.fromfile(keys["indexfile"], "<i4")[1:] - 1


def field(key, dtype, fill):
    values = np.full(rows * columns, fill, dtype)
    values[cells] = np.fromfile(keys[key], dtype)
    return values.reshape(columns, rows).T


def series(key, times):
    table = np.loadtxt(keys[key], ndmin=2) if key in keys else np.zeros((1, 2))
    return np.interp(times, table[:, 0], table[:, 1])


reference, *ends = (datetime.strptime(keys[key], "%Y%m%d %H%M%S") for key in ("tref", "tstart", "tstop"))
times = np.linspace(*((end - reference).total_seconds() for end in ends), 121)
mask, bed = field("mskfile", "i1", 0), field("depfile", "<f4", -99999)
level = series("bzsfile", times) + 1e-3 * series("disfile", times) + 1e-2 * series("precipfile", times)
levels = np.where((level[:, None, None] > bed) & (mask > 0), level[:, None, None], -99999)
across, along = (np.mgrid[:rows, :columns] + 0.5) * np.reshape([float(keys["dy"]), float(keys["dx"])], (2, 1, 1))
points = complex(float(keys["x0"]), float(keys["y0"])) + (along + 1j * across) * np.exp(
    1j * math.radians(float(keys["rotation"]))
)
with netcdf_file("sfincs_map.nc", "w") as file:
    for name, size in ("time", len(times)), ("timemax", 1), ("n", rows), ("m", columns):
        file.createDimension(name, size)
    for name, leading, values in [
        ("x", (), points.real),
        ("y", (), points.imag),
        ("msk", (), mask),
        ("zb", (), bed),
        ("zs", ("time",), levels),
        ("zsmax", ("timemax",), levels.max(axis=0, keepdims=True)),
    ]:
        variable = file.createVariable(name, "d", (*leading, "n", "m"))
        variable[:], variable._FillValue = values, -99999.0
    file.createVariable("time", "d", ("time",))[:] = times
