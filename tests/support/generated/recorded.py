"""Generated cases with the real solvers' runs recorded, so that they can be tested where the solvers are absent.

A recording holds each deck that the solver was given, what it wrote, and the values that it gave by hand. A replay
fails if the campaign now writes another deck. If that is meant, put the solvers on the PATH and record again:

    python -m tests.support.generated.recorded [NAME ...]
"""

import os
import re
import shutil
import sys
import tarfile
import tempfile
import time
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.io import netcdf_file

from mlmf_hpc.models import launching
from tests.support.generated import campaigns, sfincs, xbeach
from tests.support.generated.case import Truth

HOME = Path(__file__).with_name("recordings")
SCALED = {"forcing": "deck * scale"}
CASES = {
    "rain-in-netcdf": (sfincs, {"rain": "netcdf", "netcdf": 4}),
    "rain-in-a-netcdf-spiderweb": (sfincs, {"spiderweb": "netcdf"} | SCALED),
    "rain-in-lower-case": (sfincs, {"rain": "lower case"} | SCALED),
    "rain-that-stops-at-once": (sfincs, {"rain": "step", "losses": "scsfile"} | SCALED),
    "rain-from-two-sources": (sfincs, {"rain": "series", "spiderweb": "text", "losses": "scsfile"} | SCALED),
    "weather-in-text": (sfincs, {"rain": "text grid", "wind": "text grid", "spiderweb": "text"} | SCALED),
    "sea-and-river-in-netcdf": (sfincs, {"boundary": "netcdf", "river": "netcdf", "outside": True} | SCALED),
    "a-file-error": (sfincs, {"rain": "netcdf", "netcdf": "strings", "forcing": None}),
    "no-tref-in-1953": (sfincs, {"tref": "none", "year": 1953, "keyword": "nuvisc"}),
    "no-tref-in-2010": (sfincs, {"tref": "none", "keyword": "advection_scheme"}),
    "a-far-tref-and-an-odd-dtout": (sfincs, {"tref": "ten years before", "dtout": 4000}),
    "a-restart": (sfincs, {"restart": "own"}),
    "a-restart-by-keywords": (sfincs, {"restart": "keywords", "dtout": 1234}),
    "speeds-and-times": (sfincs, {"hazard": True, "hole": True}),
    "a-lowered-bed": (sfincs, {"bed_shift": -0.25}),
    "a-raised-bed": (sfincs, {"bed_shift": 0.29, "grid": "binary", "rotation": 27}),
    "utmzone-and-no-epsg": (sfincs, {"crs": "utmzone", "keyword": "dtmapout", "dtout": None}),
    "a-quadtree-of-one-level": (sfincs, {"grid": "quadtree", "crs": "none"}),
    "a-boundary-that-starts-late": (sfincs, {"late_boundary": True, "forcing": None}),
    "an-eroding-dune": (xbeach, {"bed": "eroding", "waves": "surfbeat"}),
    "an-odd-tintm": (xbeach, {"tintm": 120, "tintg": 120, "maps": "H", "statistics": ""}),
    "wave-friction-refined": (xbeach, {"friction": "fwfile", "waves": "stationary", "refine": 2}),
    "two-sands-refined": (xbeach, {"bed": "two sands", "refine": 2, "precision": "single"}),
    "a-curved-grid-with-a-projection": (xbeach, {"rows": 3, "grid": "curved", "projection": "EPSG:32631"}),
    "speeds-and-times-in-xbeach": (xbeach, {"hazard": True, "precision": "single"}),
}
NUMBER = re.compile(rb"-?\d+\.?\d*(?:e[-+]\d+)?")
OUTPUTS = "sfincs_map.nc", "sfincs_his.nc", "*.rst", "xboutput.nc"
# The solvers' logs are left out, but for the lines in which they complain.
LOGS = launching.STDOUT, launching.STDERR
NOT_OF_THE_DECK = *OUTPUTS, *LOGS, ".*", "inputs.json", "stopped", "sfincs.log"


def _deck_files(folder):
    return sorted(path for path in folder.iterdir() if not any(map(path.match, NOT_OF_THE_DECK)))


def record(name, scratch):
    solver, features = CASES[name]
    case = solver.generate(scratch / "case", 0, **features)
    recording = scratch / "recording"
    calls = count()
    launch = launching.launch

    def launch_and_copy(words, workdir, *others):
        call = recording / str(next(calls))
        for part in "given", "written":
            (call / part).mkdir(parents=True)
        for path in _deck_files(workdir):
            shutil.copyfile(path, call / "given" / path.name)
        code = launch(words, workdir, *others)
        for path in workdir.iterdir():
            if any(map(path.match, OUTPUTS)):
                shutil.copyfile(path, call / "written" / path.name)
        for log in LOGS:
            complaints = [line for line in (workdir / log).read_text().splitlines() if "NETCDF ERROR" in line]
            (call / "written" / log).write_text(re.sub(r"\S*/", "", "\n".join(complaints)))  # without folders
        (call / "code").write_text(str(code))
        return code

    def saved_truths(case):
        found = solver.truths(case)
        np.savez(recording / "truths.npz", **found)
        return found

    with patch.object(launching, "launch", launch_and_copy):
        assert campaigns.faults(case, saved_truths) == []
    HOME.mkdir(exist_ok=True)
    with tarfile.open(HOME / f"{name}.tar.xz", "w:xz") as archive:
        archive.add(recording, ".")


def replayed_faults(name, scratch):
    """As `campaigns.faults`, with the recording in place of the solver."""
    solver, features = CASES[name]
    case = solver.generate(scratch / "case", 0, **features)
    recording = scratch / "recording"
    with tarfile.open(HOME / f"{name}.tar.xz") as archive:
        archive.extractall(recording, filter="data")
    calls = count()

    def launch(command, workdir, *others):
        call = recording / str(next(calls))
        assert [path.name for path in _deck_files(workdir)] == [path.name for path in _deck_files(call / "given")]
        for path in _deck_files(workdir):
            words, numbers = _content(path)
            recorded_words, recorded_numbers = _content(call / "given" / path.name)
            assert words == recorded_words, f"{path.name} is not as it was recorded"
            np.testing.assert_allclose(numbers, recorded_numbers, rtol=1e-6, atol=1e-9, err_msg=path.name)
        later = time.time() + 1
        for path in (call / "written").iterdir():
            os.utime(shutil.copyfile(path, workdir / path.name), (later, later))
        return int((call / "code").read_text())

    def truths(case):
        with np.load(recording / "truths.npz") as saved:
            return {output: Truth(*saved[output]) for output in saved}

    with patch.object(launching, "launch", launch):
        return campaigns.faults(case, truths, program=shutil.which("true"))


def _content(path):
    """A file's words, and its numbers."""
    data = path.read_bytes()
    if data.startswith(b"CDF"):
        with netcdf_file(path, mmap=False) as file:
            variables = sorted(file.variables.items())
        words = [(name, own.dimensions, getattr(own, "units", "")) for name, own in variables]
        return words, np.concatenate([own.data.ravel() for _, own in variables])
    if data.startswith(b"\x89HDF"):  # The user's own file, whose bytes depend on the library's version.
        return [], []
    return NUMBER.sub(b"#", data), [float(number) for number in NUMBER.findall(data)]


if __name__ == "__main__":
    for chosen in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            record(chosen, Path(folder))
