import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc.config.readers import Reader
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import Folder, positions

FILL = -99999.0


def read(path, **keys):
    with Folder(path.parent) as folder:
        return folder.read(Reader(file=path.name, **keys), "y")


@pytest.mark.parametrize(
    ("name", "content", "keys", "value"),
    [
        ("o.json", '\ufeff{"y": 2}', {}, 2),
        ("o.json", '{"a": {"b": [1, 5, 3]}}', {"variable": "a.b", "over_time": "max"}, 5),
        ("o.txt", " 1.5D-3\n", {"variable": 1}, 0.0015),
        ("o.txt", "run 7 of the model\n# t y\n0 1.0-100\n1 2.d0\n", {"over_time": "min"}, 1e-100),
        ("o.csv", '"t","y",\r\n0,1,\r\n1,3,\r\n', {"over_time": "mean"}, 2),
        ("o.csv", "t;y\ns;m\n0;1,5\n1;2,5\n", {}, 2.5),
        ("o.dat", "x y\n10 1\n6 2\n0 4\n", {"coordinates": ["x"], "at": [3]}, 3),
        ("o.dat", "1 2\n3 4\n", {"variable": 2, "index": {"rows": 0}}, 2),
        ("o.csv", "time,1000,2500\n0,0.1,0.2\n60,1.5,0.7\n", {"variable": 2, "over_time": "max"}, 1.5),
        ("o.csv", "time,1000,2500\n0,0.1,0.2\n60,1.5,0.7\n", {"variable": "2500"}, 0.7),
        ("o.csv", ",0,1\n0,0.1,0.2\n1,0.5,0.7\n", {"variable": 3, "over_time": "max"}, 0.7),
        ("o.tek", "BL01\n3 2\n0 0.1\n60 1.5\n120 0.4\n", {"variable": 2, "over_time": "max"}, 1.5),
        ("o.txt", "time\ty\n0\t0,25\n60\t1,75\n", {}, 1.75),
        ("o.txt", "0 0,25\n60 1,75\n", {"variable": 2}, 1.75),
        ("o.txt", "0, 25\n60, 75\n", {"variable": 2}, 75),
        ("o.csv", "t,y\n0,25\n1,75\n", {}, 75),
        ("o.txt", "time\twater level\n0\t0.25\n", {"variable": "water level"}, 0.25),
        ("o.csv", "station,time,y\nA,2020-01-01 00:00,1\nA,2020-01-01T01:00:00Z,2\n", {"over_time": "min"}, 1),
        ("o.txt", "date time y\n2020/01/01 00:00 1\n2020/01/01 01:00 2\n", {"over_time": "min"}, 1),
    ],
)
def test_text_is_read_as_programs_write_it(tmp_path, name, content, keys, value):
    (tmp_path / name).write_text(content)
    assert read(tmp_path / name, **keys) == pytest.approx(value, abs=0)


@pytest.mark.parametrize(
    ("name", "content", "keys", "message"),
    [
        ("o.json", '{"y": ', {}, "not valid JSON"),
        ("o.json", "[" * 10**5, {}, "not valid JSON"),
        ("o.json", '{"y": "1"}', {}, "not a number"),
        ("o.json", '{"y": NaN}', {}, "is nan"),
        ("o.json", '{"Y": 1}', {}, "did you mean Y"),
        ("o.json", '{"y": 7}', {"range": [0, 5]}, "y is 7, outside its range"),
        ("o.txt", "t y\n0 1\n1 *****\n", {}, "line 3: '.....' is not a number"),
        ("o.txt", "t y\n0 1\n1\n", {}, "cut short"),
        ("o.txt", "x y\n0 1\n1 2\n", {"coordinates": ["x"], "at": [2]}, "covers 0 to 1"),
        ("o.txt", "x y\n0 1\n", {"coordinates": ["x"], "at": [5000]}, "covers 0 to 0"),
        ("o.txt", "0,25\n1,75\n", {"variable": 1}, "one number or two"),
        ("o.txt", "t y\n0 1\nNormal end of run, ok\n", {}, "line 3.*only comments may follow"),
        ("o.txt", "y\n,4\n,\n", {}, "line 3: 0 columns"),
        ("o.txt", "", {}, "is empty"),
        ("o.nc", "CDF\x01 and no more", {}, "cannot be read"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unreadable_output_says_why(tmp_path, name, content, keys, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(RunFailure, match=message):
        read(tmp_path / name, **keys)


def rotated(angle, shape=(4, 5)):
    n, m = np.indices(shape) * np.array([30.0, 10.0])[:, None, None]
    return 5e5 + m * np.cos(angle) - n * np.sin(angle), 4e6 + m * np.sin(angle) + n * np.cos(angle)


@given(st.floats(0, 6.3), st.floats(0, 3), st.floats(0, 4))
def test_a_place_is_found_on_a_grid_at_any_angle(angle, row, column):
    x, y = rotated(angle)
    place = [a[0, 0] + row * (a[1, 0] - a[0, 0]) + column * (a[0, 1] - a[0, 0]) for a in (x, y)]
    assert positions.within(np.stack([x, y], axis=-1), place) == pytest.approx((row, column), abs=1e-6)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_plane_is_interpolated_exactly_and_dry_cells_never_give_the_fill_value(tmp_path, engine):
    x, y = rotated(0.5)
    level = np.array([1.0, 3.0, 2.0])[:, None, None] + 0.01 * (x - 5e5) + 0.02 * (y - 4e6)
    level[2, 3, 3:] = FILL
    grid = ("n", "m")
    fields = {
        "x": (grid, x),
        "north": (grid, y),
        "bed": (grid, 0 * x - 4),
        "y": (("time", *grid), level, {"_FillValue": FILL}),
    }
    xarray.Dataset(fields).to_netcdf(tmp_path / "o.nc", engine=engine)

    def at(place, **keys):
        return read(tmp_path / "o.nc", coordinates=["x", "north"], at=place, **keys)

    assert at([5e5 + 2, 4e6 + 20], over_time="max") == pytest.approx(3.42)
    dry = [x[3, 4], y[3, 4]]
    assert [at(dry, dry=0), at(dry, dry="bed"), at(dry, over_time="max")] == pytest.approx([0, -4, level[1, 3, 4]])
    with pytest.raises(RunFailure, match="say what it should give with dry"):
        at(dry)
    with pytest.raises(RunFailure, match="is not on the grid"):
        at([5e5 + 200, 4e6])
    with pytest.raises(RunFailure, match="varies along time, n, m"):
        read(tmp_path / "o.nc")


def test_plain_hdf5_is_read_with_groups_and_packing(tmp_path):
    with h5py.File(tmp_path / "o.h5", "w") as file:
        file["out/a"], file["out/b"] = [0.0, 2.0], [0.0, 1.0, 3.0]
        file["out/z"] = np.array([[0, 10, 30], [20, 30, 50]], dtype="i2")
        file["out/z"].attrs["scale_factor"] = 0.1
    assert read(tmp_path / "o.h5", variable="out/z", coordinates=["out/a", "out/b"], at=[1, 2]) == pytest.approx(3)


def test_equal_unnamed_dimensions_are_not_guessed_at(tmp_path):
    with h5py.File(tmp_path / "o.h5", "w") as file:
        file["x"], file["y"] = [0.0, 1.0, 2.0], np.arange(9.0).reshape(3, 3)
    with pytest.raises(RunFailure, match="several unnamed dimensions of 3"):
        read(tmp_path / "o.h5", coordinates=["x"], at=[0], over_time="last")
    assert read(tmp_path / "o.h5", index={"size_3_": 0}, over_time="last") == 6


def test_stations_do_not_pass_for_time_when_there_is_one_record(tmp_path):
    xarray.Dataset({"y": (("time", "stations"), [[1.0, 2.0]])}).to_netcdf(tmp_path / "o.nc", engine="scipy")
    with pytest.raises(RunFailure, match="varies along stations"):
        read(tmp_path / "o.nc", over_time="last")


@pytest.mark.parametrize("fill", [np.float32(9.96921e36), np.int16(-32767)])
def test_the_default_fill_is_dry_if_it_is_declared_and_else_unwritten(tmp_path, fill):
    with h5py.File(tmp_path / "o.h5", "w") as file:
        file["declared"] = file["y"] = np.array([fill])
        file["declared"].attrs["_FillValue"] = fill
    assert read(tmp_path / "o.h5", variable="declared", dry=0) == 0
    with pytest.raises(RunFailure, match="never written"):
        read(tmp_path / "o.h5", dry=0)
