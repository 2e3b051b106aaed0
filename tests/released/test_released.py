"""What each release promised: its names, and that its campaign directories open and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import mlmf_hpc
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from tests.support.surface import surface

HERE = Path(__file__).parent
ASKED = {"quantiles": [0.5], "exceed": [2.0], "return_periods": [10]}


def paths_in(document, place=""):
    if isinstance(document, dict | list):
        entries = document.items() if isinstance(document, dict) else (("*", entry) for entry in document)
        return {path for key, entry in entries for path in paths_in(entry, f"{place}/{key}")}
    return {place}


@pytest.mark.parametrize("file", sorted(HERE.glob("*/surface.txt")), ids=lambda file: file.parent.name)
def test_every_released_name_option_and_key_is_still_there(file):
    assert set(file.read_text().splitlines()) - surface() == set()


@pytest.fixture(params=sorted(HERE.glob("*/*/campaign.json")), ids=lambda file: str(file.parent.relative_to(HERE)))
def stored(request, project):
    """The result that the release gave. Its directory is copied to the project's."""
    shutil.copytree(request.param.parent, project.directory)
    return json.loads(request.param.parent.with_suffix(".json").read_text())


def test_a_released_directory_opens_whole(stored, project):
    result = mlmf_hpc.load_result(project.directory, **ASKED).to_dict()
    assert paths_in(stored) - {"/warnings/*"} <= paths_in(result)  # Their list may now be empty.
    assert isinstance(result["warnings"], list)
    assert (result["status"], result["runs"]) == ("converged", stored["runs"])
    for name, output in stored["outputs"].items():
        assert result["outputs"][name]["mean"] == pytest.approx(output["mean"], rel=1e-9)
    opened = StoredCampaign.open(project.directory)
    for column, length in opened.lengths().items():
        drawn = opened.study.runs.sampler.draw(column.stream, 0, length)
        np.testing.assert_allclose(drawn, opened.store.read(column, 0, length, "inputs"), rtol=1e-9)


def test_a_released_directory_resumes_to_the_same_answer(stored, project):
    project.shards()[0].unlink()
    result = project.json("resume", project.directory)
    assert result["status"] == "converged"
    for name, output in stored["outputs"].items():
        assert result["outputs"][name]["mean"] == pytest.approx(output["mean"], abs=output["standard_error"])


def test_a_released_map_keeps_its_means_and_needs_no_more_runs_with_a_cheap_model_in_other_units(project):
    shutil.copytree(HERE / "0.2/skipping", project.directory)
    before = mlmf_hpc.load_result(project.directory)
    stored = json.loads((HERE / "0.2/skipping-maps.json").read_text())
    np.testing.assert_allclose(before.to_xarray()["water_mean"], stored["water"], rtol=1e-5)
    assert before.fields["water"].standard_error < 0.1
    after = project.json("resume", project.directory)
    assert [run["count"] for run in after["runs"]] == [run.count for run in before.runs]
