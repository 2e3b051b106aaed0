"""The weather, and the files that a catalogue names. What SFINCS makes of them is in test_generated.py."""

import os
from datetime import datetime

import numpy as np
import pytest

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


def test_a_tide_that_xbeach_would_shut_out_is_warned_of(project, caplog):
    project.write("deck/params.txt", "wbctype = off")
    solver(project.folder / "deck", forcing={"water_level": "1"}).sources()
    assert caplog.text == ""
    solver(project.folder / "deck", forcing={"water_level": "t / 1000"}).sources()
    assert "lets no change of forcing.water_level in" in caplog.text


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
    for name, peak in ("deck/ana.bzs", 1), ("tides/big bill.bzs", 2), ("events/cora.bzs", 4):
        project.write(name, f"0 0\n7200 {peak}\n14400 0\n")
    project.write("events/storms.csv", "tide,per_year\nana.bzs,0.5\ntides\\big bill.bzs,0.25\ncora.bzs,0.25\n")
    project.write("campaign.toml", HURRICANES)
    install_standin(project)
    monkeypatch.setenv("PATH", f"{project.folder}:{os.environ['PATH']}")
    return project


def test_each_event_runs_with_its_own_file_and_an_edit_to_one_is_noticed(hurricanes):
    assert hurricanes.run()["quay"].mean == pytest.approx(0.5 * 1 + 0.25 * 2 + 0.25 * 4 + 0.5)
    assert (hurricanes.folder / "events/cora.bzs").read_text() == "0 0\n7200 4\n14400 0\n"
    hurricanes.edit("7200 4", "7200 5", "events/cora.bzs")
    with pytest.raises(InputError, match=r"events/cora\.bzs .* has changed"):
        hurricanes.run()


def test_an_events_missing_file_is_named_before_any_run(hurricanes):
    (hurricanes.folder / "events/cora.bzs").unlink()
    with pytest.raises(InputError, match=r"names files that do not exist: cora\.bzs"):
        mlmf_hpc.check(Campaign.load(hurricanes.file))
