"""No run is stored, or used again, as if it came from other code or data than it did."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import mlmf_hpc
from mlmf_hpc import Campaign, InputError, ModelError
from mlmf_hpc.config import models
from mlmf_hpc.models.function_text import describe
from mlmf_hpc.models.protocol import CORRECTED, STATE
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.store.fingerprint import Fingerprint, definition
from tests.known.problems import UNIFORM
from tests.support.decks import solver, write_deck

COMMAND = """
name = "study"
outputs = ["y"]
target.samples = 40
inputs.x = { distribution = "uniform", lower = 0, upper = 1 }

[[models]]
name = "m"
command = ["sh", "{{ folder }}/solver.sh"]
template = "deck"
"""
# The script counts its runs, and in chosen ones does what a user might do meanwhile.
SOLVER = """
here=$(dirname "$0")
echo >> "$here/count"
case $(wc -l < "$here/count") in
{cases}
esac
echo "{{\\"y\\": $(cat value)}}" > outputs.json
"""


def command_project(project, cases=""):
    project.write("campaign.toml", COMMAND)
    project.write("solver.sh", SOLVER.format(cases=cases))
    project.write("deck/value", "1")


def test_runs_of_a_deck_that_was_edited_during_a_batch_are_not_stored(project):
    command_project(project, '8) echo 100 > "$here/deck/value" ;;')
    with pytest.raises(ModelError, match="deck/value changed while the campaign ran"):
        project.run()
    assert project.events("loss")
    project.write("deck/value", "1")
    assert project.run().outputs["y"].mean == 1


def test_an_edit_that_is_undone_within_a_batch_spoils_no_run(project):
    command_project(project, '8) echo 100 > "$here/deck/value" ;;\n9) printf 1 > "$here/deck/value" ;;')
    with suppress(ModelError):  # On a slow machine, a batch may end between the two.
        project.run()
    project.write("deck/value", "1")
    assert project.run().outputs["y"].mean == 1


def test_a_model_that_rewrites_a_file_unchanged_in_every_run_finishes(project):
    command_project(project, '*) touch "$here/deck/value" ;;')
    assert project.run().runs[0].count == 40


def test_a_log_that_the_command_names_can_be_left_untracked(project):
    command_project(project, '*) echo ran >> "$1" ;;')
    project.edit('solver.sh"]', 'solver.sh", "{{ folder }}/runs.log"]')
    project.run()
    with pytest.raises(InputError, match=r"(?s)runs\.log has changed.*list it in the model's untracked"):
        project.run()
    project.edit('template = "deck"', 'template = "deck"\nuntracked = ["*.log"]')
    project.edit("samples = 40", "samples = 50")
    result = project.run()
    assert (result.runs[0].count, result.warnings[1:]) == (50, [])
    assert (project.folder / "runs.log").read_text().count("ran") == 50


def test_code_cannot_be_left_untracked(project):
    project.edit('python = "model.py:high"', 'python = "model.py:high"\nuntracked = ["model*"]')
    with pytest.raises(InputError, match=r"untracked covers model\.py, which is code"):
        project.run()


def test_a_changed_array_that_the_model_also_writes_to_is_warned_of(tmp_path):
    bed = np.array([-1, 0.2, 0.4])

    def depth(x):
        bed[0] = -1
        return max(x - bed[1:].mean(), 0)

    def warnings():
        campaign = Campaign(inputs={"x": UNIFORM}, models=[depth], outputs=["depth"], samples=50)
        return [text for text in mlmf_hpc.run(campaign, tmp_path / "d", site="serial").warnings if "writes" in text]

    assert warnings() == warnings() == []
    bed += 0.5
    [warning] = warnings()
    assert warning.startswith("bed: depth reads this and also writes to it")


class Dyke:
    def __init__(self, crest):
        self.crests = [crest, crest]
        self.calls = 0

    def __call__(self, inputs, level):
        self.calls += 1
        self.crests[0] = 0
        return sum(self.crests)


def rebinding(crest):
    def model(inputs, level):
        nonlocal crest
        crest = abs(crest)
        return crest

    return model


def state_of(function):
    return {name: text for name, text in describe(function).items() if name.endswith(STATE)}


@pytest.mark.parametrize("make", [Dyke, rebinding])
def test_every_way_of_writing_to_a_value_leaves_it_watched_but_a_counter_is_not(make):
    assert state_of(make(1)) == state_of(make(1)) != state_of(make(2))
    assert len(state_of(make(1))) == 1


@pytest.mark.parametrize(
    ("column", "asked", "stored", "warning"),
    [("low", None, "low", None), ("LOW", None, "low", None), ("v2", None, "high", "says v2"), ("low", "high", 0, 0)],
)
def test_imported_runs_are_those_of_the_model_that_the_table_names(project, column, asked, stored, warning):
    pd.DataFrame({"Model": column, "x": [0.1, 0.5], "y": 1.0, "z": 2.0}).to_csv(
        project.folder / "runs.csv", index=False
    )
    words = ["import", "campaign.toml", "runs.csv", *(["--model", asked] if asked else [])]
    if not stored:
        assert "has no complete run of high" in project.mlmf(*words, code=2).stderr
        return
    imported = project.json(*words)
    assert imported["model"] == stored
    assert any("says v2" in text for text in imported["warnings"]) == bool(warning)


def test_a_change_to_the_reader_of_any_solver_is_noticed(monkeypatch):
    monkeypatch.setitem(models.KINDS, "third", models.KINDS["sfincs"])
    first, second = ({"third": "deck", "reader": {"quantity": quantity}} for quantity in ("level", "max_level"))
    assert definition(first, {"name": "y", "x": 1}) != definition(second, {"name": "y", "x": 1})


@pytest.mark.parametrize(("tref", "is_outdated"), [("", True), ("tref = 20100201 000000\n", False)])
def test_an_earlier_releases_runs_are_outdated_only_where_it_was_wrong(tmp_path, tref, is_outdated):
    write_deck(tmp_path / "deck", [[2, 1]] * 2, bndfile="0 0")
    keywords = tmp_path / "deck/sfincs.inp"
    keywords.write_text(keywords.read_text().replace("tref = 20100201 000000\n", tref))
    campaign = solver(tmp_path / "deck", forcing={"water_level": "1"}).campaign
    sources = find_sources(campaign)
    unmarked = {name: source for name, source in sources["sfincs"].items() if not name.startswith(CORRECTED)}
    now = Fingerprint.of(campaign, sources)
    changes = Fingerprint.of(campaign, {"sfincs": unmarked}).code_changes("sfincs", now, "sfincs")
    assert changes == ["model sfincs: earlier releases were wrong about forcing on a deck with no tref"] * is_outdated
    assert now.code_changes("sfincs", now, "sfincs") == []


def test_an_earlier_releases_runs_are_kept_with_a_warning_where_it_may_have_been_wrong(tmp_path):
    write_deck(tmp_path / "deck", [[2, 1]] * 2)
    campaign = solver(tmp_path / "deck", reader={"dry": "bed"}).campaign
    sources = find_sources(campaign)
    files = {name: source for name, source in sources["sfincs"].items() if source.path}
    earlier = Fingerprint.of(campaign, {"sfincs": files})
    now = Fingerprint.of(campaign, sources)
    assert earlier.code_changes("sfincs", now, "sfincs") == []
    assert "a wet place beside a dry bank" in earlier.suspicions("sfincs", now, "sfincs")[0]
    assert now.suspicions("sfincs", now, "sfincs") == []
