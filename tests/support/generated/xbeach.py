"""Small synthetic XBeach decks with features turned on at random, and what XBeach gives for each by hand.

Nothing here uses the package. XBeach shortens its time steps to meet each output, so most decks have a gauge that is
written at every step. That fixes the steps, and a run by hand can then write a map at each without changing the flow.
"""

import shutil
from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.io import netcdf_file
from scipy.ndimage import maximum_filter1d

from tests.support.generated.case import Case, Truth, choose, run_by_hand, write_keywords

LENGTH = 200
STEP = 0.125  # seconds, below the natural time step of every deck
EPS = 0.005
# The first value of each is that of a plain deck.
FEATURES = {
    "rows": [1, 1, 3, 6],
    "grid": ["even", "stretched", "curved", "rotated"],
    "posdwn": [-1, 1],
    "waves": [None, "stationary", "surfbeat", "nonh"],
    "tide": [1, 0, 2, 4],
    "bed": ["fixed", "fixed", "eroding", "eroding", "two sands", "prescribed"],
    "morfac": [1, 1, 2],
    "morfacopt": [1, 0],
    "tintg": [50, 120, 30, "file"],
    "tintm": [None, 120, 50],
    "tstart": [0, 0, 0, 40],
    "maps": ["zs zb", "H", None, ""],
    "statistics": ["zs", "H", ""],
    "friction": [None, "bedfricfile", "fwfile"],
    "projection": [None, "+proj=utm +zone=31 +datum=WGS84", "EPSG:32631"],
    "precision": [None, "single"],
    "line_end": ["\n", "\r\n"],
    "refine": [1, 1, 1, 2],
    "forcing": ["deck", "deck * 1 + 0 * t", "deck * scale", None],
    "fixed_steps": [True, True, True, False],
    "hazard": [False, True, True],
    "wet_depth": [None, 0.2],
}
SCALE = 1.1
BY_HAND = "zs", "zb", "hh", "wetz", "u", "v", "qx", "qy"
EXTREMES = "u_min", "u_max", "v_min", "v_max", "zs_max", "hh_max"


def _finer(values, factor):
    """Linear interpolation to a grid with `factor` times as many intervals."""
    for axis, size in enumerate(values.shape):
        places = np.linspace(0, size - 1, (size - 1) * factor + 1)
        values = np.apply_along_axis(lambda line, at=places: np.interp(at, np.arange(len(line)), line), axis, values)
    return values


class Beach:
    """It rises from the sea at column 0 to a steep dune."""

    def __init__(self, rng, features):
        rows, columns = features["rows"], int(rng.integers(26, 36))
        along = np.linspace(0, 1, columns) + np.zeros((rows, 1))
        self.dx = 6.0
        self.x = (columns - 1) * self.dx * (along * (1.3 - 0.3 * along) if features["grid"] == "stretched" else along)
        self.y = 12.0 * np.arange(rows)[:, None] + 0 * along
        if features["grid"] == "curved" and rows > 1:
            radius = 900 + self.x
            self.x, self.y = radius * np.cos(self.y / 900) - 900, radius * np.sin(self.y / 900)
        self.bed = np.interp(along, [0, 0.6, 0.8, 0.84, 1], [-4, 0, 1.1, 7, 7.2])
        self.bed += (along > 0.2) * rng.normal(0, 0.03, along.shape)
        self.friction = 0.02 + 0.05 * (along > 0.5)
        self.peak = rng.uniform(1.3, 1.8)
        self.gauge = rows // 2, columns // 3


def _grid(folder, beach, features, factor):
    def write(name, values):
        np.savetxt(folder / name, _finer(values, factor), fmt="%.12g")
        return name

    rows, columns = _finer(beach.bed, factor).shape
    keys = {"nx": columns - 1, "ny": rows - 1, "posdwn": features["posdwn"]}
    keys["depfile"] = write("bed.dep", -features["posdwn"] * beach.bed)
    if features["grid"] in ("even", "rotated"):
        keys |= {"vardx": 0, "dx": beach.dx / factor, "dy": 12 / factor}
    else:
        keys |= {"vardx": 1, "xfile": write("x.grd", beach.x), "yfile": write("y.grd", beach.y)}
    if features["grid"] == "rotated":
        keys |= {"xori": 500000, "yori": 5800000, "alfa": 30}
    keys |= {"bedfriction": "manning"}
    if features["friction"] == "bedfricfile":
        keys["bedfricfile"] = write("friction.dep", beach.friction)
    if features["friction"] == "fwfile" and features["waves"] in ("stationary", "surfbeat"):
        keys["fwfile"] = write("waves.dep", 20 * (beach.friction - 0.02))
    if features["bed"] == "two sands":
        fine = np.where(beach.friction > 0.03, 0.9, 0.2)
        for size, share in enumerate([fine, 1 - fine], 1):
            np.savetxt(folder / f"gdist{size}.inp", np.vstack([_finer(share, factor)] * 3), fmt="%.12g")
        keys |= {"ngd": 2, "D50": "0.0002 0.0008", "D90": "0.0003 0.001"}
    return keys


def _bed(folder, beach, features):
    if features["bed"] == "fixed":
        return {"sedtrans": 0}
    if features["bed"] != "prescribed":
        return {"morfac": features["morfac"], "morfacopt": features["morfacopt"], "dzmax": 0.5}
    with (folder / "beds.txt").open("w") as file:
        for time, bed in (0, beach.bed), (LENGTH + 10, np.where(beach.bed > 2, beach.bed - 3, beach.bed)):
            file.write(f"{time}\n")
            np.savetxt(file, bed, fmt="%.6f")
    return {"sedtrans": 0, "setbathy": 1, "nsetbathy": 2, "setbathyfile": "beds.txt"}


def _waves(folder, features):
    direction = 240 if features["grid"] == "rotated" else 270
    spread = {"thetamin": -90, "thetamax": 90, "dtheta": 180, "taper": 10}
    if features["waves"] == "stationary":
        sea = {"wbctype": "params", "Hrms": 0.8, "Trep": 8, "dir0": direction, "wavint": 25}
        return {"wavemodel": "stationary", **spread, **sea}
    if features["waves"] is None:
        return {"wavemodel": "surfbeat", "swave": 0, "wbctype": "params", "Hrms": 0}
    height = 1.2 if features["waves"] == "surfbeat" else 0.3
    (folder / "jonswap.txt").write_text(f"Hm0 = {height}\nTp = 10\nmainang = {direction}\ngammajsp = 3.3\ns = 1000\n")
    keys = {"wavemodel": features["waves"], "wbctype": "parametric", "bcfile": "jonswap.txt", "rt": LENGTH + 40}
    return keys | spread if features["waves"] == "surfbeat" else keys | {"taper": 10}


def _tide(folder, beach, features, scale):
    if not features["tide"]:
        return {"zs0": f"{scale * 1.2:.6g}"}
    sea = scale * beach.peak * np.array([0.2, 0.7, 1, 0.5, 0.5])
    corners = {1: [sea], 2: [sea, 0 * sea], 4: [sea, 0.99 * sea, 0 * sea, 0 * sea]}[features["tide"]]
    np.savetxt(folder / "tide.txt", np.column_stack([[0, 80, 160, 200, 450], *corners]), fmt="%.10g")
    return {"tideloc": features["tide"], "zs0file": "tide.txt"}


def _listed(names):
    return None if names is None else "\n".join([str(len(names.split())), *names.split()])


def _own_second(features):
    """The deck's seconds in one of XBeach's own."""
    has_morphology = features["bed"] in ("eroding", "two sands")
    return features["morfac"] if has_morphology and features["morfacopt"] else 1


def _output(folder, beach, features):
    keys = {"tstop": LENGTH, "tstart": features["tstart"], "tintm": features["tintm"]}
    keys |= {"projection": features["projection"], "outputprecision": features["precision"]}
    if features["tintg"] == "file":
        factor = features["morfac"] if features["bed"] in ("eroding", "two sands") else 1
        times = factor / _own_second(features) * np.array([features["tstart"], 100, 150])
        np.savetxt(folder / "times.txt", [len(times), *times], fmt="%g")
        keys["tsglobal"] = "times.txt"
    else:
        keys["tintg"] = features["tintg"]
    if features["fixed_steps"]:
        x, y = place(beach, features, *beach.gauge)
        keys |= {"tintp": _step(features), "npointvar": _listed("zs"), "npoints": f"1\n{x} {y}"}
    return keys | {"nglobalvar": _listed(features["maps"]), "nmeanvar": _listed(features["statistics"])}


def _step(features):
    return STEP * _own_second(features) / features["refine"]


def place(beach, features, row, column):
    point = complex(beach.x[row, column], beach.y[row, column])
    if features["grid"] == "rotated":
        point = complex(500000, 5800000) + point * np.exp(1j * np.radians(30))
    return point.real, point.imag


def _write_deck(folder, beach, features, scale=1.0, factor=1, more=None):
    folder.mkdir(parents=True)
    keys = _grid(folder, beach, features, factor) | _bed(folder, beach, features) | _waves(folder, features)
    keys |= {"back": "wall", "left": "wall", "right": "wall"} | _tide(folder, beach, features, scale)
    keys |= _output(folder, beach, features)
    write_keywords(folder / "params.txt", keys | (more or {}), features["line_end"])


def generate(folder, seed, **fixed):
    rng = np.random.default_rng([1, seed])
    features = choose(rng, FEATURES, fixed)
    if features["bed"] == "prescribed" or features["rows"] > 3:
        features["refine"] = 1
    if features["waves"] == "nonh" and features["bed"] != "prescribed":
        features["bed"] = "fixed"
    beach = Beach(rng, features)
    _write_deck(folder / "deck", beach, features)
    model = {"name": "xbeach", "xbeach": "deck", "refine": [features["refine"]]}
    model |= {"forcing": {"water_level": features["forcing"]}} if features["forcing"] else {}
    case = Case(folder, features, model, [], {"scale": SCALE} if "scale" in str(features["forcing"]) else {})
    case.crs = features["projection"] if features["rows"] > 1 else None
    case.beach = beach

    gauge = place(beach, features, *beach.gauge)
    case.ask("depth", quantity="max_depth")
    case.ask("highest", quantity="max_level")
    case.ask("last", quantity="level")
    case.ask("highest_at_gauge", gauge, quantity="max_level")
    case.ask("last_at_gauge", gauge)
    case.ask("runup", gauge, quantity="runup")
    if features["hazard"]:
        deeper = {"wet_depth": features["wet_depth"]} if features["wet_depth"] else {}
        case.ask("speed", quantity="max_speed")
        case.ask("flux", quantity="max_depth_speed")
        case.ask("duration", quantity="duration", **deeper)
        case.ask("arrival", quantity="arrival_time", **deeper)
        if features["tstart"]:
            case.refusal = "needs output from the run's start; set keywords.tstart = 0"
    return case


def _between_sides(discharges, axis):
    """XBeach's depth times speed, which it has on the side after each cell. An outer cell has one inner side."""
    sides = np.moveaxis(discharges, axis, 0)
    if len(sides) > 1:
        sides = np.concatenate([sides[:1], (sides[:-2] + sides[1:-1]) / 2, sides[-2:-1]])
    return np.moveaxis(sides, 0, axis)


def _by_hand(case, step):
    """A run that differs only in its output: a map after every `step`."""
    features, folder = case.features, case.folder / "hand"
    output = {
        "tintg": step,
        "tsglobal": None,
        "nglobalvar": _listed(" ".join(BY_HAND)),
        "nmeanvar": _listed("u v zs hh"),
    }
    output |= {"random": 0, "outputprecision": None, "tintm": None, "remdryoutput": 0}
    shutil.rmtree(folder, ignore_errors=True)
    _write_deck(folder, case.beach, features, case.inputs.get("scale", 1.0), features["refine"], output)
    run_by_hand("xbeach", folder)
    with netcdf_file(folder / "xboutput.nc", mmap=False) as file:
        return {name: np.array(file.variables[name][...], float) for name in (*BY_HAND, *EXTREMES)}


def truths(case):
    """Where output changes the time steps, a value may differ from those by hand as much as they do from each other."""
    finest = _step(case.features)
    if case.features["fixed_steps"]:
        return _truths(case, finest, metres=0.005)
    runs = [_truths(case, finest, metres=0.03)]
    for step in 1, 4:
        with suppress(AssertionError):  # Some decks blow up with longer steps.
            runs.append(_truths(case, step, metres=0.03))
    found = {}
    for name in runs[0]:
        low, high = np.array([run[name] for run in runs]).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            spread = np.nan_to_num(np.ptp(high, axis=0))
        found[name] = Truth(low.min(axis=0) - spread, high.max(axis=0) + spread)
    return found


def _truths(case, step, metres):
    features = case.features
    run = _by_hand(case, step)
    is_wet = run["wetz"] > 0
    levels, beds = np.where(is_wet, run["zs"], np.nan), run["zb"]
    depths = np.nan_to_num(levels - beds)
    times = features["tstart"] + step * np.arange(len(levels))
    window = LENGTH / 50

    # XBeach's own depth is that before the bed has moved in a step, and its level and bed are those after.
    deepest = depths.max(axis=0)
    is_always_wet = is_wet.all(axis=0)
    own = np.fmax.reduce(np.where(run["hh"] > 1.001 * EPS, run["hh"], 0))
    own = np.fmax(own, is_always_wet * run["hh_max"].max(axis=0))
    unsure = (np.fmax(deepest, own) > 0) & (np.fmin(deepest, own) < EPS + metres)
    depth = Truth.near(np.array([deepest, own]), metres, unsure)
    # Its statistics tell a slumping cell's level only to within the fall of its bed in one window.
    slump = np.ptp(sliding_window_view(beds, round(window / step) + 1, axis=0), axis=-1).max(axis=0)
    # Where time steps are not fixed, the maps miss peaks between them.
    highest = np.fmax(np.fmax.reduce(levels), np.where(is_always_wet, run["zs_max"].max(axis=0), np.nan))
    # On a falling bed, rounding alone makes a dry cell wet now and then.
    surely = np.fmax.reduce(np.where(depths > EPS + metres, levels, np.nan))
    bounds = np.where(np.isnan(highest), beds[-1], [np.fmin(surely, highest), highest])
    level = Truth.near(bounds, metres + slump * ~is_always_wet, unsure)
    found = {
        "depth": Truth(depth.low.min(axis=0), depth.high.max(axis=0)),
        "highest": Truth(level.low[0], level.high[1]),
        "last": Truth.near(np.where(np.isnan(levels[-1]), beds[-1], levels[-1]), metres),
    }
    gauge = tuple(index * features["refine"] for index in case.beach.gauge)
    found |= {f"{name}_at_gauge": found[name].at(gauge) for name in ("highest", "last")}
    row = gauge[0]
    reaches = [np.logical_and.accumulate(deepest[row] > least).sum() - 1 for least in (0, EPS + metres)]
    runup = Truth.near(bounds[:, row, reaches], metres + slump[row, reaches])
    found["runup"] = Truth(runup.low.min(), runup.high.max())
    if not features["hazard"]:
        return found

    # Within a window, a speed may come from a dry moment, and its two components from different ones.
    nearly_wet, u, v = maximum_filter1d(np.abs([is_wet, run["u"], run["v"]]), 2 * round(window / step) + 1, axis=1)
    nearly_wet = nearly_wet > 0
    exact = np.hypot(run["u"], run["v"]) * (depths > EPS + metres)
    speeds = np.array([exact, np.hypot(u, v) * nearly_wet]).max(axis=1)
    if not features["fixed_steps"]:  # The maps miss peaks between them.
        speeds[1] = np.hypot(*(np.maximum(-run[f"{own}_min"], run[f"{own}_max"]).max(axis=0) for own in "uv"))
    speed = Truth.near(speeds, 0.05 * speeds + 2 * metres, unsure)
    found["speed"] = Truth(speed.low[0], speed.high[1])
    # The discharges through a cell's sides may peak together, or as far apart as a window.
    together = (np.hypot(_between_sides(run["qx"], 2), _between_sides(run["qy"], 1)) * is_wet).max(axis=0)
    apart = np.hypot(*(_between_sides(np.abs(run[q]).max(axis=0), axis) for q, axis in (("qx", 1), ("qy", 0))))
    flux = Truth.near(np.array([together, apart]) * (deepest > 0), 0.02 * together + 2 * metres, unsure)
    found["flux"] = Truth(flux.low[0], flux.high[1])

    def above(is_deeper):
        """When each cell is first so deep in a map, and for how long."""
        first = np.where(is_deeper.any(axis=0), times[is_deeper.argmax(axis=0)], LENGTH)
        return first, step * is_deeper[1:].sum(axis=0)

    wet_depth = features["wet_depth"] or EPS
    soonest, longest = above(depths > wet_depth - metres if features["wet_depth"] else nearly_wet)
    latest, shortest = above(depths > wet_depth + metres)
    found["arrival"] = Truth(soonest - window, latest + window)
    found["duration"] = Truth(shortest - window, longest + window)
    return found
