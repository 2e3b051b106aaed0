"""The forcing files of generated SFINCS decks, in each form that SFINCS reads. They are all synthetic."""

from datetime import timedelta

import h5netcdf
import numpy as np
from scipy.io import netcdf_file

BACKGROUND = 101200.0  # Pa
# In UTM zone 17N the decks lie near this longitude and latitude.
EYE = -81.0, 32.55
RANGES, AZIMUTHS = 8, 8


def write_netcdf(path, variables, units, version, attributes=None):
    """`variables` has the dimensions and values of each. `version` is 3 or 4."""
    sizes = {dim: size for dims, values in variables.values() for dim, size in zip(dims, np.shape(values), strict=True)}
    if version == 3:
        with netcdf_file(path, "w") as file:
            for dim, size in sizes.items():
                file.createDimension(dim, size)
            for name, (dims, values) in variables.items():
                file.createVariable(name, "i" if np.asarray(values).dtype.kind == "i" else "d", dims)[:] = values
            for key, value in (attributes or {}).items():
                setattr(file, key, value)
            if units:
                file.variables["time"].units = units
        return
    with h5netcdf.File(path, "w") as file:
        file.dimensions = sizes
        for name, (dims, values) in variables.items():
            file.create_variable(name, dims, data=np.asarray(values))
        # A Python text becomes a string of variable length, which SFINCS cannot read.
        file["time"].attrs["units"] = units if version == "strings" else np.bytes_(units)


class Weather:
    """Writes into a deck's folder. Times are seconds since the run's `start`, which is `offset` after its tref."""

    def __init__(self, folder, start, offset, corner, version):
        self.folder = folder
        self.start = start
        self.offset = offset
        self.corner = corner
        self.version = version
        self.times = np.arange(-3600, 10801, 1800)
        self.pulse = np.interp(self.times, [0, 3600, 7200], [0.2, 1, 0])

    def since(self, unit):
        return f"{unit} since {(self.start - timedelta(hours=1)).isoformat(' ')}"

    def series(self, name, times, *columns):
        np.savetxt(self.folder / name, np.column_stack([np.add(times, self.offset), *columns]), fmt="%.10g")
        return name

    def stations(self, name, variable, points, times, values):
        variables = {
            "time": (["time"], (np.asarray(times) + 3600) // 60),
            "x": (["stations"], points[:, 0]),
            "y": (["stations"], points[:, 1]),
            variable: (["time", "stations"], values),
        }
        write_netcdf(self.folder / name, variables, self.since("minutes"), self.version)
        return name

    def pattern(self, peak):
        """On a grid of 8 by 8 cells of 2 km around the deck."""
        return peak * self.pulse[:, None, None] * (1 + 0.04 * np.arange(8)[:, None] - 0.03 * np.arange(8))

    def text_grid(self, name, values):
        x, y = np.subtract(self.corner, 8000)
        header = {"FileVersion": 1.03, "n_cols": 8, "n_rows": 8, "x_llcorner": x, "y_llcorner": y}
        return self._text(name, header | {"dx": 2000, "dy": 2000, "n_quantity": 1}, [values], [])

    def _text(self, name, header, quantities, eye):
        lines = [f"{key} = {value}" for key, value in header.items()]
        for step, time in enumerate(self.times):
            lines += [f"TIME = {(time + 3600) / 3600:.2f} {self.since('hours')} +00:00", *eye]
            lines += [" ".join(f"{value:.7g}" for value in row) for values in quantities for row in values[step]]
        (self.folder / name).write_text("\n".join(lines) + "\n")
        return name

    def netcdf_grid(self, name, **fields):
        x, y = (origin - 8000 + 2000 * np.arange(8.0) for origin in self.corner)
        variables = {"time": (["time"], (self.times + 3600) // 60), "x": (["x"], x), "y": (["y"], y)}
        variables |= {key: (["time", "y", "x"], values) for key, values in fields.items()}
        write_netcdf(self.folder / name, variables, self.since("minutes"), self.version)
        return name

    def _storm(self, wind, drop, rain):
        shape = self.pulse[:, None, None] * np.linspace(1, 0.4, RANGES)[:, None] * np.ones(AZIMUTHS)
        directions = (np.linspace(0, 360, AZIMUTHS, endpoint=False) + 90) % 360 + 0 * shape
        return wind * shape, directions, drop * shape, None if rain is None else rain * shape

    def spiderweb(self, name, wind, drop, rain):
        quantities = [values for values in self._storm(wind, drop, rain) if values is not None]
        header = {"FileVersion": 1.03, "n_cols": AZIMUTHS, "n_rows": RANGES, "spw_radius": 40000.0}
        eye = [f"x_spw_eye = {EYE[0]}", f"y_spw_eye = {EYE[1]}", f"pdrop_spw_eye = {drop}"]
        return self._text(name, header | {"n_quantity": len(quantities)}, quantities, eye)

    def netcdf_spiderweb(self, name, wind, drop, rain):
        speeds, directions, drops, rains = self._storm(wind, drop, rain)
        angles = np.radians(270 - directions)
        fields = {"wind_x": speeds * np.cos(angles), "wind_y": speeds * np.sin(angles), "pressure": BACKGROUND - drops}
        fields |= {} if rains is None else {"precipitation": rains}
        variables = {
            "time": (["time"], (self.times + 3600) / 60),
            "range": (["range"], 5000.0 * np.arange(1, RANGES + 1)),
            "azimuth": (["azimuth"], np.linspace(0, 360, AZIMUTHS, endpoint=False)),
            "longitude_eye": (["time"], np.full(len(self.times), EYE[0])),
            "latitude_eye": (["time"], np.full(len(self.times), EYE[1])),
        }
        variables |= {key: (["time", "range", "azimuth"], values) for key, values in fields.items()}
        write_netcdf(self.folder / name, variables, self.since("minutes"), self.version)
        return name
