"""Real decks: other grids, forcing, quadtrees and runs that blow up."""

import math
import shutil
from contextlib import closing

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from mlmf_hpc import InputError
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.solvers.sfincs import cells
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.solvers.sfincs.output import SfincsOutput
from mlmf_hpc.models.solvers.stability import find_spike
from mlmf_hpc.models.solvers.xbeach import XBeach
from mlmf_hpc.models.solvers.xbeach.output import XBeachOutput
from mlmf_hpc.report.export import export
from tests.support.decks import install_standin, kinds_at, mask_of, prepared, solver, write_deck
from tests.support.generated.sfincs_weather import write_netcdf

SEA = [[2, 1, 1, 1]] * 4
TIDE = {"bndfile": "0 0\n0 40", "bzsfile": "0 0 1\n14400 4 5"}


@pytest.mark.parametrize("factor", [0.07, 0.125, 0.3, 0.5, 1.5])
def test_the_piave_deck_keeps_its_boundary_source_and_gauges(reference, tmp_path, factor):
    model = solver(reference / "solvers/piave/deck", outputs=["obs_003"], refine=[factor])
    deck = prepared(model, tmp_path / "run")
    mask = mask_of(deck)
    assert model.readers["obs_003"].at == (322030.6, 5047006.9)
    assert kinds_at(deck, "srcfile") == [1]
    assert 0 not in kinds_at(deck, "obsfile")
    # The sea lies below the first rows: every column of the grid meets it at a boundary cell, but for one spit.
    assert np.mean([column[column > 0][0] == 2 for column in mask.T if column.any()]) > 0.95
    assert (mask[-1] == 2).any()  # where the river comes in


@given(st.data())
def test_any_coast_keeps_its_points_its_boundaries_and_its_channels(tmp_path_factory, data):
    rng, folder = np.random.default_rng(data.draw(st.integers(0, 999))), tmp_path_factory.mktemp("coast")
    rows, columns = rng.integers(25, 45, 2)
    shore = (8 + 4 * np.sin(np.arange(columns) / rng.uniform(2, 9))).astype(int)
    mask = (np.arange(rows)[:, None] >= shore).astype(int)
    mask[ndimage.binary_dilation(mask == 0, np.ones((3, 3))) & (mask > 0)] = 2
    river = rng.integers(2, columns - 2)
    mask[18:, np.arange(columns) != river] = 0
    mask[16, 0] = 3
    angle = rng.uniform(-180, 180)
    source = complex(river + 0.5, rows - 0.9) * 10 * np.exp(1j * math.radians(angle))
    point = f"{source.real} {source.imag}"
    write_deck(folder / "deck", mask, None, angle, data.draw(st.booleans()), srcfile=point, obsfile=f"{point} 'a b'")
    model = solver(folder / "deck", outputs=["a b"], refine=[data.draw(st.sampled_from([0.2, 0.37, 0.5, 2.5]))])
    deck = prepared(model, folder / "run")
    new = mask_of(deck)
    assert kinds_at(deck, "srcfile") == kinds_at(deck, "obsfile") == [1]
    assert deck.file("obsfile").read_text().endswith(" 'a b'\n")
    assert {2, 3} <= {*new.ravel()}
    assert ndimage.label(new)[1] == 1


def test_a_source_is_moved_out_of_a_coarse_boundary_cell_and_storage_keeps_its_volume(tmp_path):
    write_deck(tmp_path / "deck", [[2] + [1] * 8] * 9, srcfile="15 45")
    np.ones(81, "<f4").tofile(tmp_path / "deck/vol")
    model = solver(tmp_path / "deck", refine=[0.25], keywords={"volfile": "vol"})
    deck = prepared(model, tmp_path / "run")
    assert np.loadtxt(deck.file("srcfile")).tolist() == [45, 45]
    assert np.fromfile(deck.file("volfile"), "<f4").tolist() == [16] * 9
    assert any("refine" in name for name in model.sources())


def test_a_ladder_that_cannot_be_made_is_refused_before_any_run(tmp_path):
    write_deck(tmp_path / "deck", np.pad(np.ones((6, 6), int), 1, constant_values=2))
    with pytest.raises(InputError, match="none inside its boundary; use a larger factor"):
        solver(tmp_path / "deck", refine=[0.1]).sources()
    with pytest.raises(InputError, match=r"qtrfile\. Leave out refine.*values\.grid"):
        solver(tmp_path / "deck", refine=[0.5], keywords={"qtrfile": "q.nc"})


def test_forcing_writes_the_level_the_discharge_and_the_rain(tmp_path):
    write_deck(
        tmp_path / "deck", SEA, **TIDE, bzifile="0 0 0\n14400 2 2", srcfile="15 5\n25 5", disfile="0 1 2\n9e4 1 2"
    )
    forcing = {
        "water_level": "deck + surge * exp(-((t - 7200) / 900)**2)",
        "discharge": ["river", "3 * deck"],
        "rain": "10 * (t < 5400)",
    }
    model = solver(tmp_path / "deck", {"surge": 1.5, "river": 300}, forcing=forcing, link=["bzsfile"])
    deck, t = prepared(model, tmp_path / "run"), np.linspace(3600, 10800, 77)
    level, waves, river, rain = (np.loadtxt(deck.file(k)) for k in ("bzsfile", "bzifile", "disfile", "precipfile"))
    wanted = t / 3600 + 1.5 * np.exp(-(((t - 7200) / 900) ** 2))
    assert np.interp(t, level[:, 0], level[:, 1]) == pytest.approx(wanted, abs=1e-3)
    assert level[:, 2] - level[:, 1] == pytest.approx(1)
    assert waves[:, 1] == pytest.approx(level[:, 0] / 7200)
    assert river.tolist() == [[3600, 300, 6], [10800, 300, 6]]
    assert np.trapezoid(rain[:, 1], rain[:, 0]) / 3600 == pytest.approx(5, rel=0.01)
    assert (tmp_path / "deck/bzsfile").read_text() == TIDE["bzsfile"] + "\n"


def test_forcing_scales_gridded_rain(reference, tmp_path):
    folder = reference / "solvers/piave/subgrid-deck"
    deck = prepared(solver(folder, forcing={"rain": "2 * deck + (t > 432000)"}), tmp_path / "run")
    before, after = (
        xarray.load_dataset(path, decode_times=False) for path in (folder / "precip_2d.nc", deck.file("netamprfile"))
    )
    xarray.testing.assert_allclose(after["Precipitation"], 2 * before["Precipitation"] + (before["time"] > 7200))
    assert after["time"].attrs["units"] == before["time"].attrs["units"]


@pytest.mark.parametrize(("keys", "last"), [("zs0 = 0.5", [1.5]), ("tideloc = 2\nzs0file = tide", [2, 3])])
def test_xbeach_gets_its_water_level_as_a_tide(project, keys, last):
    project.write("deck/params.txt", f"tstop = 100\n{keys}")
    project.write("deck/tide", "0 0 0\n200 2 4")
    deck = prepared(solver(project.folder / "deck", forcing={"water_level": "deck + t / 100"}), project.folder / "run")
    assert np.loadtxt(deck.file("zs0file"))[-2].tolist() == [100, *last]
    assert (deck.number("tideloc"), "zs0" in deck.values) == (len(last), False)


@pytest.mark.parametrize(
    ("forcing", "error", "message"),
    [
        ({"water_level": "deck + rize"}, InputError, r"models\[0\].forcing.water_level, character 8.*mean rise"),
        ({"discharge": "rise"}, InputError, "give the deck a srcfile"),
        ({"water_level": ["deck"] * 3}, RunFailure, "3 entries, and the deck has 2 points"),
        ({"water_level": "log(5000 - t)"}, RunFailure, "gives nan at t = 5004 s"),
        ({"rain": "deck"}, RunFailure, "precipfile covers 0 to 60 s"),
    ],
)
def test_forcing_that_cannot_work_says_why(tmp_path, forcing, error, message):
    write_deck(tmp_path / "deck", SEA, **TIDE, precipfile="0 1\n60 1")
    with pytest.raises(error, match=message):
        prepared(solver(tmp_path / "deck", {"rise": 1}, forcing=forcing), tmp_path / "run")


def test_a_quadtree_is_read_in_the_cell_that_holds_the_gauge(reference):
    folder = reference / "solvers/piave/quadtree-deck"
    with h5py.File(folder / "sfincs_map.nc", locking=False) as file:
        faces = np.flatnonzero(file["zs"][-1] > -9999)[::400]
        x, y = (file[f"mesh2d_node_{axis}"][:].reshape(-1, 4)[faces] @ [0.7, 0.1, 0.1, 0.1] for axis in "xy")
        wanted = {"level": file["zs"][-1][faces], "max_level": file["zsmax"][0][faces]}
    outputs = [{"name": str(i), "x": x[i], "y": y[i]} for i in range(len(faces))]
    for quantity, values in wanted.items():
        found = solver(folder, outputs=outputs, reader={"quantity": quantity}).outcome(folder, 0, {}, 0)
        assert list(found.values()) == values.tolist()
    with pytest.raises(RunFailure, match="in no active cell"):
        solver(folder).outcome(folder, 0, {}, 0)


def test_a_subgrid_deck_agrees_with_its_own_gauges_and_roughness_is_named_as_idle(reference, caplog):
    folder = reference / "solvers/piave/subgrid-deck"
    keys = {"outputs": ["obs1", "obs2", "obs3"], "reader": {"dry": "bed"}}
    own = xarray.load_dataset(folder / "sfincs_his.nc", decode_times=False)["point_zs"][-1]
    assert list(solver(folder, **keys).outcome(folder, 0, {}, 0).values()) == pytest.approx(own, abs=0.005)
    solver(folder, **keys, keywords={"manning_land": 0.3}).sources()
    assert "manning_land = 0.3 has no effect" in caplog.text


def test_a_run_that_blew_up_fails_without_a_range(reference):
    folder, outputs = reference / "solvers/sfincs/failed-exit0-unstable", [{"name": "y", "x": 2500}]
    with pytest.raises(RunFailure, match=r"it blew up.*Lower the keyword alpha"):
        solver(folder, outputs=outputs, reader={"dry": "bed"}).outcome(folder, 0, {}, 0)
    assert solver(folder, outputs=outputs, reader={"dry": "bed"}, unchecked=["stability"]).outcome(folder, 0, {}, 0)


@pytest.mark.parametrize("as_mesh", [False, True])
@pytest.mark.parametrize(
    ("bed", "sea", "inflows", "is_spike"),
    [(-3, -3, [], True), (-3, -3, [[2.1, 2]], False), (4.99, -3, [], False), (-3, 0.99, [], False)],
    ids=["open water", "a source", "rain on a hill", "rain in a pit"],
)
def test_only_a_peak_in_open_water_is_a_spike(as_mesh, bed, sea, inflows, is_spike):
    levels, beds, centres = np.ones((5, 5)), np.full((5, 5), float(sea)), np.argwhere(np.ones((5, 5)))
    levels[2, 2], beds[2, 2] = 5, bed
    arrays = (levels.ravel(), beds.ravel()) if as_mesh else (levels, beds)
    assert find_spike(*arrays, lambda: centres, np.reshape(inflows, (-1, 2))) == ((5, 4, 2, 2) if is_spike else None)


def test_no_real_run_of_the_coast_has_a_spike(reference):
    with np.load(reference / "solvers/piave/runs.npz") as runs:
        for grid in 100, 400:
            bed, levels = runs[f"bed_{grid}"], runs[f"level_{grid}"]
            for level in np.where(levels == -32768, np.nan, levels / 100):
                assert find_spike(level, bed, np.argwhere(np.ones(bed.shape)).copy, np.empty((0, 2))) is None


CAMPAIGN = """
name = "study"
levels = [0, 1]
outputs = ["quay"]
target = { samples = 3 }
inputs.surge = { distribution = "uniform", lower = 1, upper = 2 }
inputs.rough = { distribution = "uniform", lower = 0.03, upper = 0.3 }
inputs.river = 500

[[models]]
name = "sfincs"
sfincs = "deck"
refine = [0.5, 1]
keywords = { manning_land = "{{ rough }}" }
forcing.water_level = "surge * exp(-((t - 7200) / 900)**2)"
forcing.discharge = "river"
reader = { quantity = "max_level" }
"""


def test_a_deck_goes_from_check_to_a_result_with_no_script(project):
    mask = np.array([[2] + [1] * 8] * 9)
    mask[5:, 5:] = 0  # The gauge is in this corner, among inactive cells.
    write_deck(project.folder / "deck", mask, **TIDE, srcfile="35 5", obsfile='49 49 "quay"')
    install_standin(project)
    project.write("campaign.toml", CAMPAIGN)
    checked = project.json("check", "campaign.toml")
    assert checked["inputs_without_effect"] == ["rough"]
    assert checked["models"][0]["outputs"]["quay"] == pytest.approx(checked["inputs"]["surge"] + 0.5)
    project.run()
    export(StoredCampaign.open(project.directory), project.folder / "runs.csv")
    runs = np.genfromtxt(project.folder / "runs.csv", delimiter=",", names=True)
    assert runs["quay"] == pytest.approx(runs["surge"] + 0.5)


@pytest.mark.cluster
@pytest.mark.skipif(not shutil.which("sfincs"), reason="SFINCS is not on the PATH")
@pytest.mark.parametrize("name", ["subgrid-deck", "quadtree-deck"])
def test_the_real_solver_agrees_with_its_own_gauges(reference, tmp_path, name):
    folder, gauges = reference / "solvers/piave" / name, reference / "solvers/piave/deck/sfincs.obs"
    keys = {"keywords": {"obsfile": str(gauges)}, "forcing": {"water_level": "deck + rise"}, "reader": {"dry": "bed"}}
    model = solver(folder, {"rise": 0.3}, ["obs_001", "obs_002", "obs_003"], **keys)
    found = model.load().function({"rise": 0.3}, 0, 1, tmp_path, False)
    with h5py.File(tmp_path / "sfincs_map.nc") as file:
        active = file["msk"][...] > 0
        assert cells.bed(SfincsDeck(folder))[active] == pytest.approx(file["zb"][...][active])
    with h5py.File(tmp_path / "sfincs_his.nc") as file:
        assert list(found.values()) == pytest.approx(file["point_zs"][-1], abs=0.005)


def test_a_source_and_a_gauge_stay_on_their_own_side_of_a_weir(project):
    weir, bed = "dyke\n2 4\n60 -50 9 0.6\n60 150 9 0.6", np.tile([0, 0, 0, 0, 0, 0, 5, 5, 5], (9, 1))
    write_deck(project.folder / "deck", [[2] + [1] * 8] * 9, bed, **TIDE, weirfile=weir, srcfile="62 45")
    install_standin(project)
    outputs, keys = (
        [{"name": "polder", "x": 62, "y": 45}],
        {"program": str(project.folder / "sfincs"), "refine": [0.25]},
    )
    model = solver(project.folder / "deck", outputs=outputs, reader={"dry": "bed"}, **keys)
    (project.folder / "run").mkdir()
    # The coarse centres lie at x = 5, 45 and 85, so both points are in a cell on the sea's side.
    assert model.load().function({}, 0, 1, project.folder / "run", False) == {"polder": pytest.approx(5)}
    assert np.loadtxt(project.folder / "run/srcfile").tolist() == [85, 45]
    assert any("beside a weir" in name for name in model.sources())


def test_a_lost_wall_of_inactive_cells_is_warned_of(tmp_path, caplog):
    write_deck(tmp_path / "deck", [[2, 1, 1, 1, 1, 0, 1, 1, 1]] * 9)
    solver(tmp_path / "deck", refine=[0.25]).sources()
    assert "refine = 0.25, a strip of inactive cells is lost" in caplog.text


@pytest.mark.parametrize("quantity", ["level", "max_level"])
def test_a_wet_gauge_beside_a_dry_bank_has_the_level_of_its_water(project, quantity):
    write_deck(project.folder / "deck", SEA, [[-2, -2, 6, 6]] * 4, bndfile="0 0", bzsfile="0 1\n14400 1")
    install_standin(project)
    outputs = [{"name": "river", "x": 19, "y": 15}, {"name": "bank", "x": 30, "y": 15}]
    keys = {"program": str(project.folder / "sfincs"), "reader": {"quantity": quantity, "dry": "bed"}}
    model = solver(project.folder / "deck", outputs=outputs, **keys)
    (project.folder / "run").mkdir()
    assert model.load().function({}, 0, 1, project.folder / "run", False) == pytest.approx({"river": 1, "bank": 6})


@pytest.mark.parametrize("name", ["subgrid-deck", "quadtree-deck"])
def test_a_decks_cells_are_those_that_sfincs_writes(reference, name):
    deck = SfincsDeck(reference / "solvers/piave" / name)
    with closing(NetCdf(deck.folder / "sfincs_map.nc")) as file:
        output = SfincsOutput(file, deck)
        active = output.active(Reader())
        if name == "quadtree-deck":  # The other's output is of an older SFINCS, and has another bed.
            assert cells.bed(deck)[active] == pytest.approx(output.first_bed[active])
        assert np.column_stack(cells.active_centres(deck)) == pytest.approx(output.centres()[active.ravel()], abs=1)


@pytest.mark.parametrize(("speed", "is_blown_up"), [(12, False), (-1500, True)])
def test_an_xbeach_run_that_survives_an_absurd_speed_has_blown_up(project, speed, is_blown_up):
    project.write("params.txt", "")
    extremes = {"u_min": min(speed, 0), "u_max": max(speed, 0), "v_min": 0, "v_max": 0}
    variables = {name: (["meantime", "nx"], [[0.0, value]]) for name, value in extremes.items()}
    write_netcdf(project.folder / "xboutput.nc", variables, None, 3)
    with closing(NetCdf(project.folder / "xboutput.nc")) as file:
        output = XBeachOutput(file, XBeach.deck(project.folder))
        assert ("reached 1500 m/s" in str(output.hidden_failure(()))) == is_blown_up
        assert output.hidden_failure(["stability"]) is None
