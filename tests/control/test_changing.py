"""Changing a study's outputs, names and code, with the runs that are paid for."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from mlmf_hpc.control import rereading
from mlmf_hpc.control.admission import as_left
from tests.known.problems import UNIFORM

COUNTED = 'open(Path(__file__).with_name("calls"), "a").write(".")'
RELEASED = Path(__file__).parents[1] / "released/0.1"


def calls(project):
    return len(path.read_text()) if (path := project.folder / "calls").exists() else 0


def means(result):
    return {name: (output.mean, output.standard_error) for name, output in result.outputs.items()}


@pytest.mark.slow
def test_outputs_are_reordered_dropped_and_added_back_and_models_renamed(project, caplog):
    project.models(COUNTED, COUNTED)
    first, made = project.run(), calls(project)
    for old, new in [('["y", "z"]', '["z", "y"]'), ('"high"', '"fine"'), ('"low"', '"high"'), ('"z", ', "")]:
        project.edit(old, new)
        found = project.run()
        assert means(found).items() <= means(first).items()
        assert means(mlmf_hpc.load_result(project.directory)) == means(found)
    assert "a sequence that low returns is still read in the order of its first runs (y, z)" in caplog.text
    assert (calls(project), [run.model for run in found.runs]) == (made, ["fine", "fine", "high", "high"])
    # New runs store y alone, though the cheap model still returns a pair.
    project.edit("0.02", "0.01")
    tighter = project.run()
    assert tighter.outputs["y"].mean == pytest.approx(np.e - 1 + 0.06 * (1 - np.cos(5)), abs=0.03)
    project.edit('["y"]', '["y", "z"]')
    with pytest.raises(InputError, match=f"has no z for {calls(project) - made:,} runs .* core-hours"):
        project.run()
    assert mlmf_hpc.load_result(project.directory) == tighter
    later = calls(project) - made
    again = project.run(run_again=True)
    assert calls(project) == made + 2 * later
    assert again.outputs["y"].mean == tighter.outputs["y"].mean
    assert again.outputs["z"].mean == pytest.approx(1 / 3, abs=4 * again.outputs["z"].standard_error)


def test_a_new_name_is_the_old_output_only_where_that_is_certain(project):
    project.models(COUNTED, COUNTED)
    first, made = project.run(), calls(project)
    project.edit('"z"]', '"square"]')
    with pytest.raises(InputError, match='name = "square", key = "z"'):  # high could return both
        project.run()
    project.edit('"z":', '"square":', "model.py")
    assert means(project.run())["square"] == means(first)["z"]
    project.edit('"square"]', '{ name = "area", key = "square" }]')
    assert (means(project.run())["area"], calls(project)) == (means(first)["z"], made)
    project.edit("0.02", "0.015")
    assert means(project.run())["area"][0] == pytest.approx(1 / 3, abs=0.03)


def test_a_key_that_decides_a_value_is_changed_code(project):
    project.models(high='return {key: len(key) * x for key in {"y": 0, "z": 0}}')
    project.run()
    for name in "campaign.toml", "model.py":
        project.edit('"z"', '"zzz"', name)
    with pytest.raises(InputError, match=r"model\.py has changed"):
        project.run()


@pytest.mark.parametrize("consent", ["accept_changed_code", "run_again"])
def test_a_sequence_whose_order_has_become_ambiguous_is_refused(project, consent):
    project.run()
    project.edit('["y", "z"]', '["z", "y"]')
    project.edit("0.02", "0.01")
    project.models(low="x += 0")
    with pytest.raises(mlmf_hpc.ModelError, match="order is ambiguous; return a dictionary"):
        project.run(**{consent: True})


@pytest.mark.parametrize("name", ["flood", "sobol", "indices"])
def test_a_directory_of_format_1_takes_the_same_changes(project, name):
    shutil.copytree(RELEASED / name, project.directory)
    before, shards = mlmf_hpc.load_result(project.directory), project.shards()
    campaign, _ = as_left(project.directory)
    project.write(
        "flood_model.py",
        "# A remark.\n" + (RELEASED / name / "source/flood_model.py").read_text() + "def other():\n    pass\n",
    )
    models = [model.model_copy(update={"name": model.name.upper()}) for model in campaign.models]
    campaign = Campaign._from_keys(
        dict(campaign) | {"models": models, "outputs": campaign.outputs[::-1]}, project.folder, None
    )
    found = mlmf_hpc.run(campaign, project.directory, site="serial")
    assert list(found.outputs) == list(before.outputs)[::-1]
    assert {run.model for run in found.runs} == {run.model.upper() for run in before.runs}
    assert {*shards} <= {*project.shards()} or sum(r.count for r in found.runs) > sum(r.count for r in before.runs)
    # This release may ask for more runs than the last did, so the unchanged campaign is the reference.
    shutil.copytree(RELEASED / name, other := project.folder / "other")
    unchanged = mlmf_hpc.run(as_left(other)[0], other, site="serial")
    assert [run.count for run in found.runs] == [run.count for run in unchanged.runs]
    for output, own in unchanged.outputs.items():
        assert found.outputs[output].mean == pytest.approx(own.mean, rel=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("def high", "# A remark\ndef high", True),
        ("def high(inputs, level):", 'def high(inputs, level):\n    """What it is."""', True),
        ("x * x", "(x\n*x)", True),
        ("def low", "import json\nUNUSED = [1, 2]\ndef plot(a=1):\n    return json.dumps(a)\n\ndef low", True),
        ("def low", 'if __name__ == "__main__":\n    print(high({"x": 1}, 0))\n\ndef low', True),
        ("def low", "math.e = 3\ndef low", False),
        ("def low", "def other(a=print()):\n    pass\ndef low", False),
        ("def low", "@print\ndef other():\n    pass\ndef low", False),
        ("def low", "import cmath as math\ndef low", False),
        ("def low", "def high(inputs, level):\n    return 1, 2\ndef low", False),
        ("5 * x", "5.0001 * x", False),
    ],
)
def test_only_an_edit_that_can_affect_a_model_is_changed_code(project, old, new, is_same):
    project.edit("epsilon = 0.02", "samples = 4")
    first = project.run()
    project.edit(old, new, "model.py")
    if is_same:
        assert project.run() == first
    else:
        with pytest.raises(InputError, match=r"model high: model\.py has changed"):
            project.run()


@pytest.mark.parametrize("call", ["helper()", "globals()['hel' + 'per']()", "TABLE['f']()", "other.helper()"])
def test_a_function_that_the_model_may_reach_counts(project, call):
    project.edit("epsilon = 0.02", "samples = 4")
    project.models(high=f"x += {call}")
    helper = "def helper():\n    return 1\n"
    project.write("other.py", helper)
    project.edit("def low", f"import other\n{helper}TABLE = {{'f': helper}}\ndef low", "model.py")
    project.run()
    project.edit("return 1\n", "return 2\n", "other.py" if "other" in call else "model.py")
    with pytest.raises(InputError, match="has changed"):
        project.run()


def test_other_code_is_run_again_on_request_and_the_old_runs_count_again_once_it_is_restored(project, caplog):
    project.models(COUNTED, COUNTED)
    first = project.run()
    project.edit("x * x", "x * x * x", "model.py")
    assert project.run(run_again=True).outputs["z"].mean == pytest.approx(0.25, abs=0.04)
    assert f"leaves {sum(run.count for run in first.runs[:2]):,} runs that took" in caplog.text
    project.edit("x * x * x", "x * x", "model.py")
    assert project.run().outputs["z"].mean == pytest.approx(1 / 3, abs=0.04)
    assert {run.model for run in mlmf_hpc.load_result(project.directory).runs} == {"high", "low", "high (earlier)"}


def test_a_function_in_a_notebook_may_be_renamed_and_commented(tmp_path):
    def first(inputs, level):
        return np.exp(inputs["x"])

    def second(inputs, level):
        """The same."""
        return np.exp(inputs["x"])  # A remark

    def run(function, output):
        keys = {"inputs": {"x": UNIFORM}, "outputs": [output], "target": {"samples": 8}}
        return mlmf_hpc.run(
            Campaign(**keys, models=[{"name": function.__name__, "python": function}]), tmp_path, site="serial"
        )

    before, after = run(first, "y"), run(second, "height")
    assert (after.outputs["height"], after.core_seconds) == (before.outputs["y"], before.core_seconds)


def test_check_says_what_a_change_would_leave_unused(project):
    first = project.run()
    project.edit("[inputs.x]", '[method]\nestimator = "mlmc"\n[inputs.x]')
    manifest, found = (project.directory / "campaign.json").read_text(), project.json("check", "campaign.toml")
    assert found["unused_core_hours"] * 3600 == pytest.approx(sum(run.core_seconds for run in first.runs[2:]))
    assert f"leaves {sum(run.count for run in first.runs[2:]):,} runs" in found["changes"][0]
    assert (project.directory / "campaign.json").read_text() == manifest


@pytest.mark.parametrize("contents", [b"", b'{"format": 2}', b"[1]", None])
def test_a_damaged_manifest_is_rebuilt_with_all_that_was_renamed(project, contents):
    project.run()
    project.edit('"high"', '"fine"')
    project.edit('["y", "z"]', '[{ name = "z", key = "y" }, { name = "y", key = "z" }]')
    before, manifest = project.run(), project.directory / "campaign.json"
    manifest.unlink() if contents is None else manifest.write_bytes(contents)
    with pytest.raises(InputError, match="`mlmf run FILE --dir"):
        mlmf_hpc.load_result(project.directory)
    project.edit("seed = 7", "seed = 8")
    with pytest.raises(InputError, match="seed was 7"):
        project.run()
    project.edit("seed = 8", "seed = 7")
    assert project.run() == before


def test_a_manifest_of_format_1_is_rebuilt_from_the_file_and_the_shards(project):
    shutil.copytree(RELEASED / "sobol", project.directory)
    shutil.copy(project.directory / "source/flood_model.py", project.folder)
    shutil.move(project.directory / "campaign.toml", project.file)
    (project.directory / "campaign.json").write_text("")
    project.edit("seed = ", "seed = 1")
    with pytest.raises(InputError, match="not those of this campaign"):
        project.run()
    project.edit("seed = 1", "seed = ")
    project.edit("return", "1 / 1; return", "flood_model.py")
    with pytest.raises(InputError, match=r"flood_model\.py has changed"):
        project.run()
    project.edit("1 / 1; return", "return", "flood_model.py")
    stored = json.loads((RELEASED / "sobol.json").read_text())["outputs"]
    for name, own in project.run().outputs.items():
        assert own.mean == pytest.approx(stored[name]["mean"], abs=stored[name]["standard_error"])


GAUGES = """
name = "study"
outputs = [{ name = "near", x = 0 }]
target.samples = 70
inputs.a = { distribution = "uniform", lower = 0, upper = 1 }
[[models]]
name = "profile"
command = ["./profile", "{{ a }}", "{{ folder }}"]
keep = ["*.txt"]
reader = { file = "profile.txt", variable = "h", coordinates = ["x"] }
"""


@pytest.fixture
def gauges(project):
    project.write("campaign.toml", GAUGES)
    project.write(
        "profile", '#!/bin/sh\nprintf . >> "$2/calls"\nprintf "x h\\n0 $1\\n10 5\\n20 -$1\\n" > profile.txt\n'
    )
    return project


@pytest.mark.parametrize("catalogue", [False, True])
def test_a_new_gauge_and_a_new_field_are_read_from_the_kept_files(gauges, catalogue, monkeypatch):
    if catalogue:
        gauges.write("events.csv", "a\n0.1\n0.5\n0.75\n")
        gauges.edit('inputs.a = { distribution = "uniform", lower = 0, upper = 1 }', 'catalogue = "events.csv"')
    first, made = gauges.run(), calls(gauges)
    gauges.edit('{ name = "near", x = 0 }', '{ name = "far", x = 15 }, { name = "shore", x = 0 }')
    monkeypatch.setattr(rereading, "DRIVER_SECONDS", 0)  # So the second part goes to the workers.
    found = gauges.run()
    assert means(found)["shore"] == pytest.approx(means(first)["near"], rel=1e-12)
    assert found.outputs["far"].mean == pytest.approx(2.5 - first.outputs["near"].mean / 2)
    gauges.edit("outputs = [", 'outputs = [{ name = "h", field = true }, { name = "end", of = "h", x = 20 }, ')
    gauges.edit("x = 15", "x = 5")
    found = gauges.run()
    assert found.outputs["end"].mean == pytest.approx(-first.outputs["near"].mean)
    assert (calls(gauges), found.runs, len(gauges.shards())) == (made, first.runs, 1)
    assert means(found) == means(gauges.run(gauges.folder / "fresh"))


def test_files_that_are_missing_or_not_the_runs_own_cost_nothing_until_the_user_says_so(gauges):
    first = gauges.run()
    gauges.edit("outputs = [", 'outputs = [{ name = "far", x = 15 }, ')
    kept = gauges.directory / "kept/profile-0-level0-3/profile.txt"
    kept.write_text("x h\n0 7\n20 7\n")
    with pytest.raises(InputError, match="it gives 7 for near, but the run gave"):
        gauges.run()
    kept.unlink()
    with pytest.raises(InputError, match=r"(?s)has no far for 1 run .*were not kept.*--run-again"):
        gauges.run()
    assert (calls(gauges), mlmf_hpc.load_result(gauges.directory)) == (70, first)
    again, near = gauges.run(run_again=True).outputs["near"], first.outputs["near"]
    # numpy adds in another order for two outputs than for one, which can move the last bit.
    assert again.standard_deviation.ci95 == pytest.approx(near.standard_deviation.ci95, rel=1e-14)
    assert replace(again, standard_deviation=near.standard_deviation) == near
    assert calls(gauges) == 71
