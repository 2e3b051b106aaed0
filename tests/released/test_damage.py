"""Damages that release 0.2 stored: right ones keep their numbers, and misread ones are corrected."""

import json
import shutil
from pathlib import Path

import pytest

import mlmf_hpc

STUDY = Path(__file__).parent / "0.2/damage"
RELEASED = {
    name: output["mean"] for name, output in json.loads((STUDY / "released.json").read_text())["outputs"].items()
}
# By hand, for a mean depth of 1.25.
CORRECTED = {
    "floors": 100 * 0.75 / 4,
    "stacked": (100 + 40 / 2) * 1.25 / 4,
    "remark": 140 * 1.25 / 3.048,
    "hole": 140 * 1.25 / 4,
    "in_feet": 140 * 1.25 / 4,
}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STUDY, tmp_path / "study")


def means(result):
    return {name: output.mean for name, output in result.outputs.items()}


def warned_of(result, words):
    return {warning.partition(":")[0] for warning in result.warnings if words in warning}


def test_reading_a_directory_corrects_only_what_was_misread_and_changes_nothing(folder):
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    result = mlmf_hpc.load_result(folder / "stored")
    assert means(result) == pytest.approx(RELEASED | CORRECTED, rel=1e-12)
    assert warned_of(result, "release 0.2") == {*CORRECTED, "unstated"}
    assert warned_of(result, 'curve.units = "ft"') == {"unstated"}
    table = mlmf_hpc.open(folder / "stored").impacts(total="stacked", by="type")
    assert table.stacked_per_year.tolist() == pytest.approx([31.25, 6.25])
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_resuming_keeps_the_corrections_and_their_warnings_without_the_files(folder):
    runs = mlmf_hpc.load_result(folder / "stored").runs
    mlmf_hpc.open(folder / "stored").resume()
    for path in [*folder.glob("*.csv"), folder / "values.tif"]:
        if path.name not in ("one.csv", "buildings.csv"):
            path.unlink()
    result = mlmf_hpc.load_result(folder / "stored")
    assert result.runs == runs
    assert means(result) == pytest.approx(RELEASED | CORRECTED, rel=1e-12)
    assert warned_of(result, "release 0.2") == {*CORRECTED, "unstated"}


def test_without_its_files_a_directory_opens_and_says_what_cannot_be_checked(folder):
    for path in [*folder.glob("*.csv"), folder / "values.tif"]:
        path.unlink()
    result = mlmf_hpc.load_result(folder / "stored")
    for name in "right", "raster", "floors":
        assert result[name].mean == pytest.approx(RELEASED[name], rel=1e-12)
    assert result["in_feet"].mean == pytest.approx(CORRECTED["in_feet"])
    assert warned_of(result, "put them back") == set(RELEASED)
    assert mlmf_hpc.open(folder / "stored").impacts(total="raster").raster_mean.tolist() == [2.5, 5]


def test_an_edit_is_not_taken_for_a_correction(folder):
    (folder / "curve.csv").write_text("depth,house,shed\n0,0,0\n4,0.9,0.3\n")
    result = mlmf_hpc.load_result(folder / "stored")
    assert result["right"].mean == RELEASED["right"]
    assert warned_of(result, "have changed") == {"right"}
