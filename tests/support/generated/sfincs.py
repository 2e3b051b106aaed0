"""Small synthetic SFINCS decks with features turned on at random, and what SFINCS gives for each by hand.

Nothing here uses the package. Where the campaign scales a forcing, the deck that is run by hand has it scaled already.
"""

import re
import shutil
from datetime import timedelta

import h5py
import numpy as np
import rasterio

from tests.support.generated.case import Case, Truth, choose, run_by_hand
from tests.support.generated.sfincs_deck import CORNER, LENGTH, Coast, start_of, tref_of, write_deck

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
    write_deck(folder / "deck", coast, features)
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
        start = start_of(features)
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
        write_deck(folder, case.coast, features, case.inputs.get("scale", 1.0), features["bed_shift"], keys | more)
        return _run(folder)

    record = case.folder / "restarted/sfincs.inp"
    restarted = dict(re.findall(r"(?m)^(tstart|rstfile) *= *(.*?)\s*$", record.read_text())) if record.exists() else {}
    if restarted.get("rstfile", "none") == "none":
        return run()
    # SFINCS does not go on from a restart file exactly as it would have, so restart it from the same one.
    first = run(tstop=restarted["tstart"])
    state = f"../restarted/{restarted['rstfile']}"
    second = run(tref=f"{tref_of(features):%Y%m%d %H%M%S}", tstart=restarted["tstart"], rstfile=state)
    return {name: np.concatenate([first[name], second[name]]) for name in (*OF_MAPS, *OF_WINDOWS)} | {"zb": first["zb"]}


def truths(case):
    """A cell has no right value if SFINCS's own changes when its time step does by a thousandth or two."""
    found = _truths(case, _by_hand(case, 1))
    for nudge in 0.998, 0.999, 1.001, 1.002:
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
