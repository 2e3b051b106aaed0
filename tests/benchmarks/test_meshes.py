"""The time and memory of large meshes, and what damaged files do to the readers."""

import time

import h5py
import numpy as np
import pytest

from mlmf_hpc.config.readers import OVER_THE_RUN, Reader
from mlmf_hpc.fields.grid import GridError
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import Folder
from tests.benchmarks.test_maps import measured
from tests.support import solver_files as files

pytestmark = pytest.mark.benchmark


def write_mesh(path, face_count, shuffled=False):
    """Triangles on a square of 1 km, with a depth on each. The file has the same depths again, on no mesh."""
    side = round((face_count / 2) ** 0.5)
    x, y = np.meshgrid(*[np.linspace(0, 1000, side + 1)] * 2)
    first = np.arange(x.size).reshape(x.shape)[:-1, :-1].ravel()
    faces = (first[:, None, None] + [[0, 1, side + 2], [0, side + 2, side + 1]]).reshape(-1, 3)
    if shuffled:
        faces = np.random.default_rng(0).permutation(faces)
    mesh = files.Beach(np.column_stack([files.WEST + x.ravel(), files.SOUTH + y.ravel()]), faces)
    depths = (2 + np.sin(mesh.centres / 100).sum(axis=1)).astype("f4")
    values = {"h": ("polygon", depths), "bare": ("unplaced", depths)}
    files.save(path, files.ugrid_variables(mesh) | values)


def quickest(action):
    def timed():
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return min(timed() for _ in range(15))


def test_a_million_faces_are_read_in_three_times_their_bare_array(tmp_path):
    write_mesh(tmp_path / "o.nc", 10**6)

    def read(variable):
        with Folder(tmp_path) as folder:
            return folder.read_field(Reader(file="o.nc", variable=variable), variable)

    def raw():
        with h5py.File(tmp_path / "o.nc") as file:
            return [file[name][:] for name in ("h", "ring", "east", "north")]

    assert read("h").grid.mesh
    assert read("bare").grid.is_bare
    on_mesh, bare, stored = map(quickest, (lambda: read("h"), lambda: read("bare"), raw))
    print(f"\nA million faces: {on_mesh * 1e3:.0f} ms; bare {bare * 1e3:.0f} ms; h5py alone {stored * 1e3:.0f} ms")
    assert on_mesh <= 3 * bare


CAMPAIGN = """
name = "{faces}"
levels = [0, 1]
outputs = [{{ name = "h", field = true }}, {{ name = "volume", of = "h", total = "volume" }}]
target.epsilon = {{ h = 1 }}
method.pilot = 30
inputs.x = {{ distribution = "uniform", lower = 0, upper = 1 }}

[[models]]
name = "m"
command = ["ln", "-s", "{{{{ folder }}}}/{faces}-{{{{ level }}}}.nc", "o.nc"]
cost = [1, 8]
reader.file = "o.nc"
"""


@pytest.mark.parametrize("shuffled", [False, True], ids=["in rows", "in no order"])
def test_ten_times_the_faces_take_at_most_twelve_times_the_time_and_memory(project, shuffled):
    """Two levels, from the runs to the maps."""
    figures = []
    for faces in 10**5, 10**6:
        for level, count in enumerate([faces // 4, faces]):
            write_mesh(project.folder / f"{faces}-{level}.nc", count, shuffled)
        project.write("campaign.toml", CAMPAIGN.format(faces=faces))
        steps = ["run", "campaign.toml"], ["maps", f"{faces}.mlmf", "m.nc"], ["maps", f"{faces}.mlmf", "m.tif"]
        seconds, memory = np.transpose([measured(project, *words) for words in steps])
        print(f"\n{faces:,} faces: run, netCDF and GeoTIFF {seconds.round(1)} s, at most {memory.max() / 1e6:.0f} MB")
        figures.append(np.array([*seconds, memory.max()]))
    assert (figures[1] <= 12 * figures[0]).all()


def damaged(data, rng):
    """With a few bytes changed, mostly near the start, where the sizes are."""
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = int(len(data) * rng.random() ** 3)
        junk = [rng.bytes(1), rng.bytes(4), b"\xff" * 4, b"\x7f\xff\xff\xff", bytes(4), b"-", b"e9"][rng.integers(7)]
        data[at : at + len(junk) * (rng.random() < 0.9)] = junk
    return bytes(data)


@pytest.mark.parametrize("sample", ["Selafin", "French Selafin in doubles", "LISFLOOD-FP", "ANUGA", "Delft3D FM"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_damaged_file_is_read_or_refused(tmp_path, sample):
    """HDF5 is left out, since its library does the parsing."""
    name = files.written(tmp_path, sample)["file"]
    whole = (tmp_path / name).read_bytes()
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(5000):
        (tmp_path / name).write_bytes(damaged(whole, rng))
        quantity = "max_depth" if sample == "LISFLOOD-FP" else rng.choice(OVER_THE_RUN)
        try:
            with Folder(tmp_path) as folder:
                grid = folder.read_field(Reader(file=name, quantity=quantity), "h").grid
                assert grid.areas(np.arange(grid.size)).shape == (grid.size,)
                folder.read(Reader(file=name, quantity=quantity, at=(files.WEST + 33, files.SOUTH + 14)), "h")
        except (RunFailure, GridError):
            refused += 1
    print(f"\n{sample}: {refused} of 5000 refused")
    assert refused
