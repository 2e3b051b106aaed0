"""`mlmf check` changes each input in turn, and compares the levels."""

import pytest

from mlmf_hpc import Campaign
from mlmf_hpc.control.effects import Effects
from tests.known.problems import NORMAL


def effects(function, seconds=0.1, asked=None):
    inputs = {"surge": NORMAL, "rough": NORMAL, "idle": NORMAL, "g": 9.81}
    campaign = Campaign(inputs=inputs, outputs=["y"], target={"samples": 2}, models=[{"name": "m", "python": "m.py:f"}])
    sampler = campaign.sampler()

    def run(sample):
        return sample[:1] * 0 + function(**sampler.named(sample))

    return Effects(campaign, run, run(sampler.draw("level0", 0, 1)[0]), seconds, asked)


def test_an_input_that_matters_only_in_a_flood_is_not_named():
    assert effects(lambda surge, rough, idle, g: max(surge - 2.2, 0) * (g + rough)).without_effect == ["idle"]


@pytest.mark.parametrize(("asked", "named"), [(None, []), (True, ["idle", "rough"])])
def test_slow_runs_are_offered_as_an_option(asked, named):
    found = effects(lambda surge, **others: surge, 25, asked)
    assert (found.without_effect, "--vary-inputs" in found.summary) == (named, not asked)


def test_a_run_that_fails_at_an_end_of_the_range_is_a_warning(project):
    project.models(high="assert 0.01 < x < 0.99")
    checked = project.json("check", "campaign.toml")
    assert checked["inputs_without_effect"] == []
    assert "with x near an end of its range, high failed" in checked["warnings"][0]


def test_an_output_that_a_coarse_level_cuts_off_is_named(project):
    project.models(high="return {'y': 2 + x + 0.1 * level, 'z': 1.7 + x if level else -0.3}")
    checked = project.json("check", "campaign.toml")
    [warning] = checked["warnings"]
    assert "level 0 of high is far from level 1" in warning
    assert "z is -0.3 against" in warning
    assert "y is" not in warning
    assert checked["levels"][0]["outputs"]["z"] == pytest.approx(1.7 + checked["inputs"]["x"])


def test_levels_that_would_be_slow_are_not_compared(project):
    project.edit("cost = [1, 4]", "cost = [1e-9, 4]")
    project.models(high="assert level == 0")
    checked = project.json("check", "campaign.toml")
    assert "levels were not compared" in checked["variation"]
    assert checked["warnings"] == []
