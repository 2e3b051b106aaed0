"""Where a SFINCS run goes on after a kill. Joining its parts is tested on recorded runs, in test_generated.py."""

import os

import numpy as np
import pytest

from mlmf_hpc.models.protocol import BEGUN
from tests.support.decks import solver, write_deck
from tests.support.generated.sfincs_weather import write_netcdf


def stopped(folder, maps, windows, restart_files):
    """A run from 01:00 to 03:00, with times in minutes since its start."""
    write_deck(folder, [[2, 1, 1]] * 3)
    with (folder / "sfincs.inp").open("a") as file:
        file.write("dtrstout = 1800\ndtout = 900\n")
    (folder / BEGUN).touch()
    os.utime(folder / BEGUN, (0, 0))
    clocks = {"time": maps, "timemax": windows}
    variables = {name: ([name], 3600 + 60.0 * np.array(minutes)) for name, minutes in clocks.items()}
    write_netcdf(folder / "sfincs_map.nc", variables, "seconds", 4)
    for minutes in restart_files:
        (folder / f"sfincs.20100201.{1 + minutes // 60:02}{minutes % 60:02}00.rst").touch()


def resumed(folder):
    model = solver(folder, restartable=True)
    model.resume(folder, {"level": 0, "restart": True})
    return model.deck(folder)


@pytest.mark.parametrize(
    ("maps", "windows", "start"),
    [
        ([0, 15, 30, 45, 60, 75, 90], [15, 30, 45, 60, 75], 60),
        ([0, 15, 30, 45, 60, 75], [15, 30, 45, 60], 30),
        ([0, 15, 30, 45, 60], [15, 30, 45], 30),
    ],
    ids=["later maps", "a flush that may be torn", "maxima that were not flushed"],
)
def test_it_goes_on_from_the_newest_file_before_which_all_output_is_whole(tmp_path, maps, windows, start):
    stopped(tmp_path, maps, windows, restart_files=[30, 60])
    deck = resumed(tmp_path)
    assert deck.span[0] == 3600 + 60 * start
    assert deck.file("rstfile").name == f"sfincs.{deck.moment('tstart'):%Y%m%d.%H%M%S}.rst"


def test_output_that_the_kill_has_damaged_is_made_again(tmp_path):
    stopped(tmp_path, [0, 15, 30, 45, 60], [15, 30, 45], restart_files=[30, 60])
    os.truncate(tmp_path / "sfincs_map.nc", 2000)
    deck = resumed(tmp_path)
    assert (deck.span[0], deck.file("rstfile")) == (3600, None)
