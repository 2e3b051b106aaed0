"""Small synthetic SFINCS decks with features turned on at random, and what SFINCS gives for each by hand.

Nothing here uses the package. Where the campaign scales a forcing, the deck that is run by hand has it scaled already.
"""

import re
import shutil
from datetime import datetime, timedelta

import h5py
import numpy as np
import rasterio

from tests.support.generated.case import Case, Truth, choose, run_by_hand, write_keywords
from tests.support.generated.sfincs_weather import BACKGROUND, Weather, write_netcdf

LENGTH = 7200
CORNER = 500_000.0, 3_600_000.0
# The first value of each is that of a plain deck.
FEATURES = {
    "year": [2010, 1953, 2000],
    "tref": ["start", "none", "hours before", "ten years before"],
    "crs": ["epsg", "utmzone", "none"],
    "grid": ["text", "binary", "binary", "quadtree"],
    "rotation": [0, 27, -110],
    "hole": [False, True],
    "dtout": [1800, 4000, 1234, None, "dtmapout"],
    "dtmaxout": [7200, None, 0, 3000],
    "huthresh": [None, 0.01],
    "boundary": ["text", "text", "netcdf", "infragravity", "astronomical"],
    "late_boundary": [False] * 19 + [True],
    "river": [None, "text", "netcdf"],
    "rain": [None, "series", "step", "prcfile", "text grid", "netcdf", "lower case"],
    "wind": [None, None, "series", "text grid", "netcdf"],
    "pressure": [None, None, "text grid", "netcdf"],
    "spiderweb": [None, None, "text", "text without rain", "netcdf"],
    "netcdf": [3, 4],
    "losses": [None, None, "qinf", "scsfile"],
    "wall": [None, "weir", "thin dam"],
    "roughness": ["constant", "by level", "file"],
    "hot_start": [False, False, True],
    "outside": [False, False, True],
    "line_end": ["\n", "\r\n"],
    "keyword": [None, "nuvisc", "advection_scheme", "dtoutfixed"],
    "forcing": ["deck", "deck * 1 + 0 * t", "deck * scale", "deck * scale", None],
    "bed_shift": [0, 0, 0, -0.25, 0.29],
    "restart": [None, None, None, "own", "keywords"],
    "hazard": [False, True, True],
    "wet_depth": [None, 0.2],
}
SCALE = 1.3
METRES = 0.002  # by which a level may differ
OF_MAPS = "time", "zs", "h"
OF_WINDOWS = "zsmax", "vmax", "qmax", "tmax"
HOOK = """
import numpy as np

def prepare(inputs, level, workdir):
    path = workdir / "bed.dep"
    if {is_text}:
        np.savetxt(path, np.loadtxt(path) + inputs["shift"])
    else:
        (np.fromfile(path, "<f4") + np.float32(inputs["shift"])).tofile(path)
"""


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
    coast.packed(bed).astype("<f4").tofile(folder / "bed.dep")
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


def _start(features):
    return datetime(features["year"], 2, 1, 6)


def _tref(features):
    before = {"hours before": timedelta(hours=6), "ten years before": timedelta(days=3653, seconds=10)}
    return _start(features) - before.get(features["tref"], timedelta(0))


def _times(features):
    start = _start(features)
    moments = {"tref": _tref(features), "tstart": start, "tstop": start + timedelta(seconds=LENGTH)}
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


def _write_deck(folder, coast, features, scale=1.0, shift=0.0, more=None):
    folder.mkdir(parents=True)
    outside = features["outside"] and more is None
    home = folder.parent / "forcing" if outside else folder
    home.mkdir(exist_ok=True)
    offset = (_start(features) - _tref(features)).total_seconds()
    weather = Weather(home, _start(features), offset, CORNER, features["netcdf"] if more is None else 3)
    files = _sea(weather, coast, features, scale) | _river(weather, coast, features, scale)
    files |= _rain(weather, features["rain"], scale) | _wind(weather, features["wind"], scale)
    files |= _pressure(weather, features["pressure"], scale) | _spiderweb(weather, features["spiderweb"], scale)
    keys = _grid(folder, coast, features, shift) | _times(features) | _land(folder, coast, features)
    keys |= {key: f"../forcing/{name}" if outside else name for key, name in files.items()}
    keys |= {"epsg": 32617} if features["crs"] == "epsg" else {}
    keys |= {"utmzone": "17N"} if features["crs"] == "utmzone" or features["spiderweb"] else {}
    keys |= {"dtrstout": 1800} if features["restart"] else {}
    write_keywords(folder / "sfincs.inp", keys | (more or {}), features["line_end"])


def _forced(features):
    has_web = bool(features["spiderweb"])
    present = {
        "water_level": True,
        "discharge": features["river"],
        "rain": features["rain"] or features["spiderweb"] in ("text", "netcdf"),
        "wind": features["wind"] or has_web,
        "pressure": features["pressure"] or has_web,
    }
    return {kind: features["forcing"] for kind, is_there in present.items() if is_there and features["forcing"]}


def _keywords(features):
    by_name = {
        "nuvisc": {"viscosity": 1, "nuvisc": 0.05},
        "advection_scheme": {"advection_scheme": "original"},
        "dtoutfixed": {"dtoutfixed": 1},
        "dtmapout": {"dtmapout": 900},
    }
    return by_name.get(features["keyword"], {})


def _write_terrain(path, coast):
    across = coast.size * coast.turn
    transform = rasterio.Affine(across.real, -across.imag, CORNER[0], across.imag, across.real, CORNER[1])
    size = {"height": coast.shape[0], "width": coast.shape[1], "count": 1}
    with rasterio.open(path, "w", "GTiff", **size, dtype="float32", transform=transform, nodata=-9999) as file:
        file.write(np.where(coast.mask > 0, coast.bed, -9999).astype("float32"), 1)


def generate(folder, seed, **fixed):
    rng = np.random.default_rng([0, seed])
    features = choose(rng, FEATURES, fixed)
    if features["grid"] == "quadtree" or features["restart"]:
        features["bed_shift"] = 0
    if features["grid"] == "quadtree" and features["losses"] == "scsfile":
        features["losses"] = "qinf"
    coast = Coast(rng, features)
    _write_deck(folder / "deck", coast, features)
    model = {"name": "sfincs", "sfincs": "deck", "forcing": _forced(features), "keywords": dict(_keywords(features))}
    case = Case(folder, features, model, [], {"scale": SCALE} if "scale" in str(features["forcing"]) else {})
    case.crs = "EPSG:32617" if features["crs"] != "none" or features["spiderweb"] else None
    case.coast = coast

    case.ask("depth", quantity="max_depth")
    case.ask("highest", quantity="max_level")
    case.ask("last", quantity="level")
    case.ask("highest_at_quay", coast.point(*coast.gauge), quantity="max_level")
    case.ask("last_at_quay", coast.point(*coast.gauge), dry="bed")
    if features["hazard"]:
        deeper = {"wet_depth": features["wet_depth"]} if features["wet_depth"] else {}
        case.ask("speed", quantity="max_speed")
        case.ask("flux", quantity="max_depth_speed")
        case.ask("duration", quantity="duration")
        case.ask("arrival", quantity="arrival_time", **deeper)
        case.ask("vmax", variable="vmax", over_time="max")
        case.ask("qmax", variable="qmax", over_time="max")
        case.ask("speed_at_quay", coast.point(*coast.gauge), quantity="max_speed")

    if features["bed_shift"]:
        (folder / "hook.py").write_text(HOOK.format(is_text=features["grid"] == "text"))
        _write_terrain(folder / "terrain.tif", coast)
        case.inputs["shift"] = features["bed_shift"]
        case.model["prepare"] = "hook.py:prepare"
        case.outputs[0]["grid"] = "terrain.tif"
    if features["restart"]:
        case.model["restartable"] = True
    if features["restart"] == "keywords":
        start = _start(features)
        middle = start + timedelta(seconds=3600)
        case.model["keywords"] |= {
            "tstart": f"{{{{ '{middle:%Y%m%d %H%M%S}' if restart else '{start:%Y%m%d %H%M%S}' }}}}",
            "rstfile": f"{{{{ 'sfincs.{middle:%Y%m%d.%H%M%S}.rst' if restart else 'none' }}}}",
        }
    if features["late_boundary"]:
        case.refusal = r"sea\.(bzs|nc) covers .* and the run lasts from"
    if features["netcdf"] == "strings" and not features["forcing"]:
        case.refusal = "could not use a part of its deck.*NETCDF ERROR"
    return case


def _run(folder):
    # With these, the memory from which SFINCS starts its qmax holds zeros.
    run_by_hand("sfincs", folder, MALLOC_PERTURB_="255", GLIBC_TUNABLES="glibc.malloc.tcache_count=0")
    with h5py.File(folder / "sfincs_map.nc") as file:
        read = {name: file[name][...].astype(float) for name in (*OF_MAPS, *OF_WINDOWS, "zb")}
    return {name: np.where(values == -99999, np.nan, values) for name, values in read.items()}


def _step(features):
    """It divides each part of the run, also when a far tref rounds times to 32 s."""
    return 8 if features["restart"] else 16


def _by_hand(case, nudge):
    """A run that differs only in its output: a map every few seconds. `nudge` scales its time step."""
    features, folder = case.features, case.folder / "hand"
    keys = {key: value for key, value in _keywords(features).items() if key != "dtmapout"}
    keys |= {"dtout": _step(features), "dtmapout": None, "dtmaxout": None, "nc_deflate_level": 0, "alpha": 0.5 * nudge}
    keys |= {"storevelmax": 1, "storefluxmax": 1, "storetwet": 1, "twet_threshold": features["huthresh"] or 0.05}

    def run(**more):
        shutil.rmtree(folder, ignore_errors=True)
        _write_deck(folder, case.coast, features, case.inputs.get("scale", 1.0), features["bed_shift"], keys | more)
        return _run(folder)

    record = case.folder / "restarted/sfincs.inp"
    restarted = dict(re.findall(r"(?m)^(tstart|rstfile) *= *(.*?)\s*$", record.read_text())) if record.exists() else {}
    if restarted.get("rstfile", "none") == "none":
        return run()
    # SFINCS does not go on from a restart file exactly as it would have, so restart it from the same one.
    first = run(tstop=restarted["tstart"])
    state = f"../restarted/{restarted['rstfile']}"
    second = run(tref=f"{_tref(features):%Y%m%d %H%M%S}", tstart=restarted["tstart"], rstfile=state)
    return {name: np.concatenate([first[name], second[name]]) for name in (*OF_MAPS, *OF_WINDOWS)} | {"zb": first["zb"]}


def truths(case):
    """A cell has no right value if SFINCS's own changes when its time step does by a thousandth."""
    found = _truths(case, _by_hand(case, 1))
    for nudge in 0.999, 1.001:
        for name, other in _truths(case, _by_hand(case, nudge)).items():
            low, high = found[name]
            with np.errstate(invalid="ignore"):
                is_restless = np.fmax(np.abs(other.low - low), np.abs(other.high - high)) > (high - low) / 8
            found[name] = Truth(np.where(is_restless, -np.inf, low), np.where(is_restless, np.inf, high))
    return found


def _truths(case, run):
    features, coast = case.features, case.coast
    threshold = features["huthresh"] or 0.05
    bed, depths, times = run["zb"], run["h"], run["time"] - run["time"][0]
    highest, speed, flux = (np.fmax.reduce(run[name]) for name in ("zsmax", "vmax", "qmax"))
    deepest = np.nan_to_num(highest - bed) + 0 * bed
    unsure = np.abs(np.fmax(deepest, depths.max(axis=0)) - threshold) < METRES
    # Ten years after tref, SFINCS knows the run's end only to 32 s.
    ending = times >= times[-1] - (32 if features["tref"] == "ten years before" else 0)
    last = np.where(np.isnan(run["zs"][ending]), bed, run["zs"][ending])
    last = Truth.near(last, METRES, np.abs(depths[ending] - threshold) < METRES)
    found = {
        "depth": Truth.near(deepest, METRES, unsure),
        "highest": Truth.near(np.where(np.isnan(highest), bed, highest), METRES, unsure),
        "last": Truth(last.low.min(axis=0), last.high.max(axis=0)),
    }
    found |= {f"{name}_at_quay": found[name].at(coast.gauge) for name in ("highest", "last")}
    if not features["hazard"]:
        return found

    inner = np.where(coast.mask == 1, 1.0, np.nan)
    for name, raw, values in ("speed", "vmax", speed), ("flux", "qmax", flux):
        found[name] = Truth.near(inner * np.where(deepest > 0, values, 0), 0.02 * values + 0.01, unsure)
        found[raw] = Truth.near(inner * values, 0.02 * values + 0.01, unsure)
    found["speed_at_quay"] = found["speed"].at(coast.gauge)

    def above(depth):
        """When each cell is first deeper than this in a map, and for how long."""
        is_deeper = depths > depth
        first = np.where(is_deeper.any(axis=0), times[is_deeper.argmax(axis=0)], times[-1])
        return first + 0 * bed, np.tensordot(np.diff(times), is_deeper[1:], 1) + 0 * bed

    # Water that lingers near a depth passes it at an ill-defined time, so allow for the levels' own tolerance.
    depth = features["wet_depth"] or threshold
    window = LENGTH / 50
    found["arrival"] = Truth(above(depth - METRES)[0] - window, above(depth + METRES)[0] + window)
    timed = inner * run["tmax"].sum(axis=0)
    shortest = np.fmin(above(threshold + METRES)[1], timed)
    found["duration"] = Truth(shortest - 60, np.fmax(above(threshold - METRES)[1], timed) + 60)
    return found
