"""The weather, and the files that a catalogue names. What SFINCS makes of them is in test_generated.py."""

import os
from datetime import datetime

import numpy as np
import pytest
import xarray

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from mlmf_hpc.models.protocol import RunFailure
from tests.support.decks import install_standin, prepared, solver, write_deck
from tests.support.generated.sfincs_weather import Weather, write_netcdf

SEA = [[2, 1, 1, 1]] * 4


@pytest.fixture
def weather(tmp_path):
    write_deck(tmp_path / "deck", SEA)
    return Weather(tmp_path / "deck", datetime(2010, 2, 1, 1), 3600, (0, 0), 3)


def forced(weather, keywords, **forcing):
    return prepared(solver(weather.folder, keywords=keywords, forcing=forcing), weather.folder.parent / "run")


def numbers_in(path):
    return np.loadtxt([line for line in path.read_text().splitlines() if "=" not in line])


def test_each_part_of_a_spiderweb_changes_by_its_own_forcing(weather):
    keywords = {"spwfile": weather.spiderweb("storm", 30, 4000, 50)}
    deck = forced(weather, keywords, wind="deck * 1.2", pressure="deck / 2", rain="deck * 3")
    weather.spiderweb("wanted", 36, 2000, 150)
    assert numbers_in(deck.file("spwfile")) == pytest.approx(numbers_in(weather.folder / "wanted"), rel=1e-6)


def test_rain_that_stops_at_once_keeps_its_total(weather):
    keywords = {"precipfile": weather.series("rain", [-600, 3600, 3600, 9000], [90, 90, 0, 0])}
    seconds, rates = np.loadtxt(forced(weather, keywords, rain="deck").file("precipfile")).T
    assert np.trapezoid(rates, seconds) / 3600 == pytest.approx(90, rel=1e-6)


@pytest.mark.parametrize(
    ("forcing", "error", "message"),
    [
        ({"pressure": "101200 - deck"}, RunFailure, "it is the drop below 101200 Pa, and not the pressure itself"),
        ({"wind": "deck * 5"}, RunFailure, "gives 150 m/s, and SFINCS takes 0 to 100"),
        ({"rain": ["deck", "deck"]}, InputError, "one expression, not a list"),
    ],
)
def test_weather_that_cannot_be_meant_is_refused(weather, forcing, error, message):
    with pytest.raises(error, match=message):
        forced(weather, {"spwfile": weather.spiderweb("storm", 30, 4000, 50)}, **forcing)


def test_wind_needs_a_direction_from_the_deck(weather):
    with pytest.raises(InputError, match="it has none; give it one of wndfile"):
        forced(weather, {}, wind="20")


def test_a_netcdf_boundary_in_hours_is_refused_since_sfincs_reads_minutes(weather):
    variables = {"time": (["time"], [0, 9]), "zs": (["time", "points"], [[0.0], [1.0]])}
    variables |= {axis: (["points"], [0.0]) for axis in "xy"}
    write_netcdf(weather.folder / "sea.nc", variables, weather.since("hours"), 3)
    with pytest.raises(RunFailure, match="SFINCS takes its times as minutes"):
        forced(weather, {"netbndbzsbzifile": "sea.nc"}, water_level="deck")


@pytest.mark.parametrize("saved", [b"\xef\xbb\xbf0 0\r\n0 40\r\n", b"0 0\r0 40\r"], ids=["a mark", "old line ends"])
def test_a_text_file_that_the_solver_would_misread_reaches_it_clean(weather, saved):
    (weather.folder / "points").write_bytes(saved)
    assert forced(weather, {"bndfile": "points"}).file("bndfile").read_bytes() == b"0 0\n0 40\n"
    assert (weather.folder / "points").read_bytes() == saved


def test_one_netcdf_file_can_hold_all_the_weather(weather):
    wind = weather.pattern(10)
    name = weather.netcdf_grid("all.nc", eastward_wind=wind, northward_wind=wind, Precipitation=weather.pattern(5))
    deck = forced(weather, {"netamuamvfile": name, "netamprfile": name}, wind="2 * deck")
    assert xarray.load_dataset(deck.file("netamuamvfile"))["eastward_wind"].values == pytest.approx(2 * wind)
    assert deck.file("netamprfile").read_bytes() == (weather.folder / name).read_bytes()


@pytest.mark.parametrize("key", ["amprfile", "netamprfile"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [({"x0": 9000}, "16 of the deck's 16 cells lie beyond rain"), ({"tstop": "20100201 090000"}, "rain covers 0 to")],
)
def test_rain_cannot_be_added_where_or_when_its_grid_has_no_values(weather, key, changes, message):
    rain = weather.pattern(5)
    name = weather.text_grid("rain", rain) if key == "amprfile" else weather.netcdf_grid("rain", Precipitation=rain)
    with pytest.raises(RunFailure, match=message):
        forced(weather, {key: name} | changes, rain="deck + 30")
    prepared(solver(weather.folder, keywords={key: name} | changes, forcing={"rain": "2 * deck"}), weather.folder / "b")


def test_a_hook_gets_a_copy_of_a_file_outside_the_deck(weather):
    original = weather.folder.parent / "tide"
    original.write_text("0 1")
    model = solver(weather.folder, keywords={"bzsfile": "../tide"}, prepare="hook.py:prepare")
    prepared(model, weather.folder.parent / "run").file("bzsfile").write_text("changed")
    assert original.read_text() == "0 1"


def test_a_tide_that_xbeach_would_shut_out_is_warned_of(project, caplog):
    project.write("deck/params.txt", "wbctype = off")
    solver(project.folder / "deck", forcing={"water_level": "1"}).sources()
    assert caplog.text == ""
    solver(project.folder / "deck", forcing={"water_level": "t / 1000"}).sources()
    assert "lets no change of forcing.water_level in" in caplog.text


def test_other_windows_than_the_decks_are_named(project, caplog):
    project.write("deck/params.txt", "tstop = 200\ntintm = 120\nsedtrans = 0")
    solver(project.folder / "deck", reader={"quantity": "max_level"}).sources()
    assert "the outputs need tintm = 100" in caplog.text


def test_xbeach_gets_no_number_that_it_would_misread(project):
    project.write("deck/params.txt", "")
    model = solver(project.folder / "deck", {"sand": 8.51234567e-05}, keywords={"D50": "{{ sand }}"})
    deck = prepared(model, project.folder / "run")
    model.ask_for_output(deck)
    assert float(deck.word("d50")[:10]) == pytest.approx(8.51234567e-05, rel=1e-4)
    project.write("deck/params.txt", "D50 = 8.51234567e-05")
    with pytest.raises(InputError, match=r"reads only ten characters .* write it as 8\.5123e-05"):
        solver(project.folder / "deck")


HURRICANES = """
name = "study"
catalogue = { file = "events/storms.csv", rate = "per_year" }
target = { every_row = true }
outputs = [{ name = "quay", x = 15, y = 15 }]

[[models]]
name = "sfincs"
sfincs = "deck"
keywords = { bzsfile = "{{ tide }}" }
forcing.water_level = "deck + 0.5"
reader = { quantity = "max_level" }
"""


@pytest.fixture
def hurricanes(project, monkeypatch):
    """The events' files lie in the deck, beside the campaign file and beside the catalogue."""
    write_deck(project.folder / "deck", SEA, bndfile="0 0")
    for name, peak in ("deck/ana.bzs", 1), ("tides/big bill.bzs", 2), ("events/cora#2.bzs", 4):
        project.write(name, f"0 0\n7200 {peak}\n14400 0\n")
    project.write("events/storms.csv", "tide,per_year\nana.bzs,0.5\ntides\\big bill.bzs,0.25\ncora#2.bzs,0.25\n")
    project.write("campaign.toml", HURRICANES)
    install_standin(project)
    monkeypatch.setenv("PATH", f"{project.folder}:{os.environ['PATH']}")
    return project


def test_each_event_runs_with_its_own_file_and_an_edit_to_one_is_noticed(hurricanes):
    assert hurricanes.run()["quay"].mean == pytest.approx(0.5 * 1 + 0.25 * 2 + 0.25 * 4 + 0.5)
    assert (hurricanes.folder / "events/cora#2.bzs").read_text() == "0 0\n7200 4\n14400 0\n"
    hurricanes.edit("7200 4", "7200 5", "events/cora#2.bzs")
    with pytest.raises(InputError, match=r"events/cora#2\.bzs .* has changed"):
        hurricanes.run()


def test_an_events_missing_file_is_named_before_any_run(hurricanes):
    (hurricanes.folder / "events/cora#2.bzs").unlink()
    with pytest.raises(InputError, match=r"names files that do not exist: cora#2\.bzs"):
        mlmf_hpc.check(Campaign.load(hurricanes.file))


def test_a_name_that_fits_two_different_files_is_refused(hurricanes):
    hurricanes.write("events/ana.bzs", "0 0\n14400 0\n")
    with pytest.raises(InputError, match=r"ana\.bzs could be .*deck/ana\.bzs or .*events/ana\.bzs, which differ"):
        hurricanes.run()


def test_an_events_file_can_be_left_untracked(hurricanes):
    hurricanes.edit('sfincs = "deck"', 'sfincs = "deck"\nuntracked = ["events/cora#2.bzs"]')
    mean = hurricanes.run()["quay"].mean
    hurricanes.edit("7200 4", "7200  4", "events/cora#2.bzs")
    assert hurricanes.run()["quay"].mean == mean
