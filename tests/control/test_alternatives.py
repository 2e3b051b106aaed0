"""A campaign with options, through the command: which runs are made, kept and shared."""

import csv

import numpy as np
import pytest

import mlmf_hpc as mlmf
from tests.known.options import dyke, overtopping
from tests.support.projects import wait_until

MODEL = """
import time
from pathlib import Path

def flood(surge, crest, gate):
    time.sleep(0.05 * Path("slow").exists())
    with open("calls.log", "a") as log:
        print(surge, crest, gate, file=log)
    if surge > 1.5 and crest == 9:
        raise ValueError("unstable")
    return max(surge - crest, 0) + (gate == "open")
"""
PLAIN = """
name = "study"
outputs = ["loss"]
target.epsilon = 0.04
inputs.surge = { distribution = "gamma", shape = 1, scale = 0.5 }
inputs.crest = 0.2
inputs.gate = "shut"

[[models]]
name = "flood"
python = "flood.py:flood"
cost = [100]
retries = 0
"""
OPTIONS = """
[options.today]
[options.levee]
inputs.crest = 0.6
cost = 3
"""
OPEN = '[options.open]\ninputs.gate = "open"\n'
AUTO = 'method = "auto"\n'
DIFFERENCE = "target.difference = true\n"


@pytest.fixture
def study(project):
    project.write("flood.py", MODEL)
    return project


def run(study, text, *options, code=0):
    """The crest and the gate of each run that this made, by its surge."""
    (study.folder / "calls.log").write_text("")
    study.write("campaign.toml", text)
    study.last = study.mlmf("run", "campaign.toml", "--site", "serial", *options, code=code)
    return [tuple(line.split()) for line in (study.folder / "calls.log").read_text().splitlines()]


@pytest.mark.parametrize("method", ["", AUTO], ids=["plain", "auto"])
def test_no_run_is_made_twice_as_options_come_and_go(study, method):
    calls = run(study, method + PLAIN)
    calls += run(study, method + PLAIN + OPTIONS)
    assert "unused" not in study.last.stderr
    calls += run(study, method + DIFFERENCE + PLAIN + OPTIONS + OPEN)
    assert len(calls) == len(set(calls))
    assert {call[1:] for call in calls} == {("0.2", "shut"), ("0.6", "shut"), ("0.2", "open")}

    levee, opened = study.json("compare", study.directory)["comparisons"]
    assert levee["outputs"]["loss"]["difference"] == pytest.approx(0.5 * (np.exp(-1.2) - np.exp(-0.4)), abs=0.09)
    assert opened["outputs"]["loss"]["difference"] == pytest.approx(1)
    assert levee.keys() >= {"option", "baseline", "scenario", "net_benefit", "benefit_cost_ratio"}

    assert not run(study, method + DIFFERENCE + PLAIN + OPTIONS.replace("levee", "dyke") + OPEN)
    assert not run(study, method + DIFFERENCE + PLAIN + OPTIONS)
    assert not set(run(study, method + PLAIN)) & set(calls)


def test_a_new_option_runs_only_as_far_as_its_difference_needs(study):
    first = run(study, PLAIN.replace("0.04", "0.015"))
    before = study.json("result", study.directory)["outputs"]["loss"]["mean"]
    added = run(study, DIFFERENCE + PLAIN + OPTIONS)
    assert len(added) < len(first) / 4
    result = study.json("result", study.directory)
    assert result["outputs"]["loss"]["mean"] == before
    assert not any("unused" in counted for counted in result["runs"])


def test_an_edited_option_is_a_new_one_and_its_old_runs_count_again(study):
    run(study, PLAIN + OPTIONS)
    calls = run(study, PLAIN + OPTIONS.replace("0.6", "0.8"), "--accept-changed-code")
    assert {call[1] for call in calls} == {"0.8"}
    assert "unused" in study.last.stderr
    assert not run(study, PLAIN + OPTIONS)


def test_changed_code_stops_every_variant(study):
    run(study, PLAIN + OPTIONS)
    study.edit("surge - crest", "surge - 2 * crest", "flood.py")
    assert not run(study, PLAIN + OPTIONS, code=2)
    assert "model flood (levee): flood.py has changed" in study.last.stderr


def test_a_bad_option_costs_no_run(study):
    assert not run(study, PLAIN + OPTIONS + '[options.other]\nmodels.flood.python = "missing.py:f"', code=2)
    assert "in flood (other)" in study.last.stderr


def test_a_sample_that_fails_in_one_alternative_is_left_out_of_all(study):
    failing = PLAIN.replace("target.epsilon = 0.04", "target.samples = 200") + OPTIONS.replace("0.6", "9")
    run(study, failing, code=1)
    assert "flood (levee) failed" in study.last.stderr
    assert "crest = 9" in study.mlmf("replay", study.directory, code=1).stderr
    run(study, 'method.on_failure = "skip"\n' + failing)
    study.mlmf("export", study.directory, "runs.csv")
    with (study.folder / "runs.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["model"] == "flood" and float(row["surge"]) <= 1.5]
    mean = np.mean([float(row["loss"]) for row in rows])
    assert 150 < len(rows) < 200
    assert {row["gate"] for row in rows} == {"shut"}
    assert study.json("result", study.directory)["outputs"]["loss"]["mean"] == pytest.approx(mean)
    assert study.json("compare", study.directory)["comparisons"][0]["outputs"]["loss"]["difference"] == pytest.approx(
        -mean
    )


def test_the_limit_on_runs_counts_every_alternative(study):
    calls = run(study, "target.max_runs = 300\n" + PLAIN.replace("0.04", "0.001") + OPTIONS, code=3)
    assert len(calls) <= 300
    assert "limit of 300 runs" in study.last.stderr


def test_check_plan_and_status_count_every_variant(study):
    study.write("campaign.toml", PLAIN + OPTIONS + OPEN)
    names = ["flood", "flood (levee)", "flood (open)"]
    assert [trial["model"] for trial in study.json("check", "campaign.toml")["models"]] == names
    forecasts = study.json("plan", "campaign.toml", "--site", "serial")["forecasts"]
    assert all(forecast["runs"] % 3 == 0 for forecast in forecasts)
    assert [(counted["model"], counted["count"]) for counted in study.json("status", study.directory)["runs"]] == [
        (name, 12) for name in names
    ]


def test_a_damaged_manifest_is_rebuilt_with_its_variants(study):
    run(study, PLAIN + OPTIONS)
    (study.directory / "campaign.json").write_text("{")
    assert not run(study, PLAIN + OPTIONS)


def test_an_option_may_bring_its_own_function(tmp_path):
    def halved(x, level):
        return overtopping(x, level) / 2

    options = {"today": {}, "half": {"models": {"flood": {"python": halved}}}}
    today = mlmf.run(dyke(options=options, epsilon=4), tmp_path / "study", site="serial")
    study = mlmf.open(tmp_path / "study")
    assert study.compare().comparisons[0].outputs["loss"].difference == pytest.approx(-today["loss"].mean / 2, rel=0.02)
    study.resume(epsilon=2, site="serial")
    assert study.result(option="half")["loss"].mean == pytest.approx(study.result()["loss"].mean / 2)


def test_a_budget_is_shared_by_all_alternatives(study):
    (study.folder / "slow").touch()
    run(
        study,
        PLAIN.replace("0.04", "0.001").replace("cost = [100]", "") + OPTIONS,
        "--max-core-hours",
        "0.0008",
        code=3,
    )
    result = study.json("result", study.directory)
    assert result["core_seconds"]["models"] < 0.0008 * 3600 * 1.1
    assert study.json("compare", study.directory)["comparisons"][0]["outputs"]["loss"]["ci95"]


def killed_and_resumed(study, *site):
    study.write("campaign.toml", AUTO + DIFFERENCE + PLAIN.replace("0.04", "0.002") + OPTIONS + OPEN)
    (study.folder / "slow").touch()
    driver = study.start("run", "campaign.toml", *site)
    wait_until(lambda: any(study.directory.glob("stages/*")) or driver.poll() is not None, 200)
    assert driver.poll() is None, study.stderr()
    driver.kill()
    driver.wait()
    study.speed_up()
    assert study.json("resume", study.directory)["status"] == "converged"
    study.run(study.folder / "serial.mlmf")
    return [mlmf.open(path).compare().comparisons for path in (study.directory, study.folder / "serial.mlmf")]


def test_a_killed_campaign_resumes_to_the_same_comparison(study):
    resumed, undisturbed = killed_and_resumed(study, "--workers", "2")
    assert resumed == undisturbed


@pytest.mark.cluster
@pytest.mark.parametrize("own_jobs", [False, True], ids=["workers", "own jobs"])
def test_a_killed_campaign_on_slurm_resumes_to_the_laptops_comparison(study, testbed, own_jobs):
    testbed("slurm")
    study.site("slurm", own_jobs=own_jobs)
    resumed, undisturbed = killed_and_resumed(study, "--site", "site.toml")
    assert resumed == undisturbed
