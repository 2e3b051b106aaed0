"""Writing a small synthetic SFINCS deck with the given features."""

from datetime import datetime, timedelta

import numpy as np

from tests.support.generated.case import write_keywords
from tests.support.generated.sfincs_weather import BACKGROUND, Weather, write_netcdf

LENGTH = 7200
CORNER = 500_000.0, 3_600_000.0


class Coast:
    """A beach that rises from the sea at column 0, over a ridge, to low land."""

    def __init__(self, rng, features):
        self.shape = rows, columns = int(rng.integers(7, 12)), int(rng.integers(14, 22))
        self.size = float(rng.choice([50, 100, 150]))
        self.turn = np.exp(1j * np.radians(features["rotation"]))
        profile = np.interp(np.linspace(0, 1, columns), [0, 0.35, 0.55, 0.75, 1], [-3, 0, 0.9, 0.3, 2.4])
        self.bed = (profile + rng.normal(0, 0.08, self.shape)).round(3)
        self.mask = np.ones(self.shape, int)
        self.mask[:, 0] = 2
        if features["hole"]:
            self.mask[-2:, -4:] = 0
        self.peak = rng.uniform(1, 1.5)
        self.gauge = rows // 2, 3
        self.inland = 1, columns * 3 // 4

    def point(self, row, column):
        """Rows and columns count from the first cell's centre."""
        place = complex(*CORNER) + complex(column + 0.5, row + 0.5) * self.size * self.turn
        return place.real, place.imag

    def points(self, *cells):
        return np.array([self.point(*cell) for cell in cells])

    def packed(self, values):
        return values.T[self.mask.T > 0]


def _grid(folder, coast, features, shift):
    rows, columns = coast.shape
    bed = coast.bed + shift
    keys = {"mmax": columns, "nmax": rows, "dx": coast.size, "dy": coast.size, "x0": CORNER[0], "y0": CORNER[1]}
    keys["rotation"] = features["rotation"]
    if features["grid"] == "quadtree":
        return _quadtree(folder, coast, bed, keys)
    keys |= {"depfile": "bed.dep", "mskfile": "cells.msk"}
    if features["grid"] == "text":
        np.savetxt(folder / "bed.dep", bed, fmt="%.6f")
        np.savetxt(folder / "cells.msk", coast.mask, fmt="%d")
        return keys | {"inputformat": "asc"}
    cells = np.flatnonzero(coast.mask.T)
    np.append(len(cells), cells + 1).astype("<i4").tofile(folder / "cells.ind")
    (coast.packed(coast.bed).astype("<f4") + np.float32(shift)).tofile(folder / "bed.dep")
    coast.packed(coast.mask).astype("i1").tofile(folder / "cells.msk")
    return keys | {"indexfile": "cells.ind"}


def _quadtree(folder, coast, bed, keys):
    """Of one level."""
    rows, columns = coast.shape
    numbers = np.pad(1 + np.arange(rows * columns).reshape(columns, rows).T, 1)
    neighbours = {"md": numbers[1:-1, :-2], "mu": numbers[1:-1, 2:], "nd": numbers[:-2, 1:-1], "nu": numbers[2:, 1:-1]}
    zeros = np.zeros(coast.shape, int)
    n, m = np.indices(coast.shape) + 1
    cells = {"n": n, "m": m, "level": zeros + 1, "z": bed, "mask": coast.mask}
    for side, first in neighbours.items():
        cells |= {side: zeros, f"{side}1": first, f"{side}2": zeros}
    variables = {name: (["mesh2d_nFaces"], values.T.ravel()) for name, values in cells.items()}
    attributes = {key: np.int32(value) if key.endswith("max") else np.float64(value) for key, value in keys.items()}
    write_netcdf(folder / "tree.nc", variables, None, 3, attributes | {"nr_levels": np.int32(1)})
    return {"qtrfile": "tree.nc"}


def start_of(features):
    return datetime(features["year"], 2, 1, 6)


def tref_of(features):
    before = {"hours before": timedelta(hours=6), "ten years before": timedelta(days=3653, seconds=10)}
    return start_of(features) - before.get(features["tref"], timedelta(0))


def _times(features):
    start = start_of(features)
    moments = {"tref": tref_of(features), "tstart": start, "tstop": start + timedelta(seconds=LENGTH)}
    keys = {key: f"{moment:%Y%m%d %H%M%S}" for key, moment in moments.items()}
    keys |= {"tref": None} if features["tref"] == "none" else {}
    keys |= {"dtmapout": 1800} if features["dtout"] == "dtmapout" else {"dtout": features["dtout"]}
    return keys | {"dtmaxout": features["dtmaxout"]}


def _sea(weather, coast, features, scale):
    points = coast.points((0, 0), (coast.shape[0] - 1, 0))
    times = np.array([1800 if features["late_boundary"] else -600, 2400, 3000, 7200, 9000])
    levels = scale * coast.peak * np.outer([-0.1, 1, 0.95, 0, 0], [1, 0.97])
    if features["boundary"] == "netcdf":
        return {"netbndbzsbzifile": weather.stations("sea.nc", "zs", points, times, levels)}
    np.savetxt(weather.folder / "sea.bnd", points, fmt="%.2f")
    keys = {"bndfile": "sea.bnd", "bzsfile": weather.series("sea.bzs", times, *levels.T)}
    if features["boundary"] == "infragravity":
        keys["bzifile"] = weather.series("sea.bzi", times, *np.outer([1, 1], [0, 0.05, -0.05, 0.02, 0]))
    if features["boundary"] == "astronomical":
        block = "[forcing]\nName = sea\nFunction = astronomic\nM2 0.1 40.0\n\n"
        (weather.folder / "sea.bca").write_text(2 * block)
        keys["bcafile"] = "sea.bca"
    return keys


def _river(weather, coast, features, scale):
    points = coast.points(coast.inland)
    times = [-600, 3600, 9000]
    flows = scale * coast.size**2 / 2500 * np.array([[0.5], [2.0], [0.0]])
    if features["river"] == "netcdf":
        return {"netsrcdisfile": weather.stations("river.nc", "discharge", points, times, flows)}
    if features["river"] == "text":
        np.savetxt(weather.folder / "river.src", points, fmt="%.2f")
        return {"srcfile": "river.src", "disfile": weather.series("river.dis", times, flows)}
    return {}


def _rain(weather, kind, scale):
    if kind in ("series", "prcfile"):
        name = weather.series("rain.txt", weather.times, scale * 80 * weather.pulse)
        return {"precipfile" if kind == "series" else "prcfile": name}
    if kind == "step":
        return {"precipfile": weather.series("rain.txt", [-600, 3600, 3600, 9000], scale * np.array([90, 90, 0, 0]))}
    values = weather.pattern(scale * 80)
    if kind == "text grid":
        return {"amprfile": weather.text_grid("rain.ampr", values)}
    name = {"netcdf": "Precipitation", "lower case": "precipitation"}.get(kind)
    return {"netamprfile": weather.netcdf_grid("rain.nc", **{name: values})} if name else {}


def _wind(weather, kind, scale):
    if kind == "series":
        directions = np.linspace(330, 410, len(weather.times)) % 360
        return {"wndfile": weather.series("wind.wnd", weather.times, scale * 25 * weather.pulse, directions)}
    east = weather.pattern(scale * 20)
    north = weather.pattern(scale * -9)
    if kind == "text grid":
        return {"amufile": weather.text_grid("wind.amu", east), "amvfile": weather.text_grid("wind.amv", north)}
    if kind == "netcdf":
        return {"netamuamvfile": weather.netcdf_grid("wind.nc", eastward_wind=east, northward_wind=north)}
    return {}


def _pressure(weather, kind, scale):
    values = BACKGROUND - weather.pattern(scale * 4000)
    if kind == "text grid":
        return {"ampfile": weather.text_grid("air.amp", values)}
    return {"netampfile": weather.netcdf_grid("air.nc", barometric_pressure=values)} if kind else {}


def _spiderweb(weather, kind, scale):
    storm = scale * 35, scale * 5000, None if kind == "text without rain" else scale * 70
    if kind == "netcdf":
        return {"netspwfile": weather.netcdf_spiderweb("storm.nc", *storm)}
    return {"spwfile": weather.spiderweb("storm.spw", *storm)} if kind else {}


def _land(folder, coast, features):
    keys = {"obsfile": "gauges.obs", "huthresh": features["huthresh"]}
    (folder / "gauges.obs").write_text("{:.2f} {:.2f} 'quay'\n".format(*coast.point(*coast.gauge)))
    if wall := features["wall"]:
        column = coast.shape[1] // 2 + 0.5
        ends = coast.points((-1, column), (coast.shape[0] - (3 if wall == "thin dam" else 0), column))
        rows = [f"{x:.2f} {y:.2f}" + " 1.1 0.6" * (wall == "weir") for x, y in ends]
        (folder / "wall.pli").write_text("\n".join(["wall", f"2 {len(rows[0].split())}", *rows, ""]))
        keys["weirfile" if wall == "weir" else "thdfile"] = "wall.pli"
    by_cell = {}
    if features["losses"] == "scsfile":
        by_cell["scsfile"] = np.full(coast.shape, 1.5)
    if features["roughness"] == "file":
        by_cell["manningfile"] = 0.03 + 0.01 * np.abs(coast.bed)
    if features["hot_start"]:
        by_cell["inifile"] = np.where(np.arange(coast.shape[1]) > coast.shape[1] * 0.6, 0.5, 0.0) + 0 * coast.bed
    for key, values in by_cell.items():
        coast.packed(values).astype("<f4").tofile(folder / f"{key}.bin")
        keys[key] = f"{key}.bin"
    keys |= {"qinf": 15} if features["losses"] == "qinf" else {}
    return keys | ({"manning_land": 0.06, "manning_sea": 0.02} if features["roughness"] == "by level" else {})


def write_deck(folder, coast, features, scale=1.0, shift=0.0, more=None):
    folder.mkdir(parents=True)
    outside = features["outside"] and more is None
    home = folder.parent / "forcing" if outside else folder
    home.mkdir(exist_ok=True)
    offset = (start_of(features) - tref_of(features)).total_seconds()
    weather = Weather(home, start_of(features), offset, CORNER, features["netcdf"] if more is None else 3)
    files = _sea(weather, coast, features, scale) | _river(weather, coast, features, scale)
    files |= _rain(weather, features["rain"], scale) | _wind(weather, features["wind"], scale)
    files |= _pressure(weather, features["pressure"], scale) | _spiderweb(weather, features["spiderweb"], scale)
    keys = _grid(folder, coast, features, shift) | _times(features) | _land(folder, coast, features)
    keys |= {key: f"../forcing/{name}" if outside else name for key, name in files.items()}
    keys |= {"epsg": 32617} if features["crs"] == "epsg" else {}
    keys |= {"utmzone": "17N"} if features["crs"] == "utmzone" or features["spiderweb"] else {}
    keys |= {"dtrstout": 1800} if features["restart"] else {}
    write_keywords(folder / "sfincs.inp", keys | (more or {}), features["line_end"])
