import json
import shutil

import pytest

import mlmf_hpc
from mlmf_hpc import InputError, ModelError

COUNTED = 'open(Path(__file__).with_name("calls"), "a").write(".")'


def total(result):
    return sum(run.count for run in result.runs)


@pytest.mark.parametrize(
    "edits",
    [
        [("0.02", "0.01")],
        [("[0, 1]", "[0, 1, 2]"), ("[1, 4]", "[1, 4, 16]"), ("[0.05, 0.2]", "[0.05, 0.2, 0.8]")],
        [("[inputs.x]", '[method]\nestimator = "mlmc"\n[inputs.x]')],
    ],
    ids=["tighter", "finer", "another estimator"],
)
def test_a_changed_target_reuses_every_run(project, edits):
    project.models(COUNTED, COUNTED)
    first = project.run()
    for edit in edits:
        project.edit(*edit)
    second = project.run()
    assert second.status == "converged"
    assert total(first) < total(second) == len((project.folder / "calls").read_text())


def test_a_finished_campaign_runs_nothing_more_and_reads_the_same(project):
    first = project.run()
    assert project.run() == first == mlmf_hpc.load_result(project.directory)
    assert sum(record.core_seconds for record in first.by_round) == pytest.approx(first.core_seconds.models)


@pytest.mark.parametrize(
    ("old", "new", "name", "message"),
    [
        ("seed = 7", "seed = 8", "campaign.toml", "seed was 7 and is now 8"),
        ("upper = 1", "upper = 2", "campaign.toml", "inputs.x.upper was 1.0 and is now 2.0"),
        ('["y", "z"]', '["y", "z", "w"]', "campaign.toml", "has no w for"),
        ("model.py:low", "model.py:high", "campaign.toml", "model low: python was"),
        ("x * x", "x * x * x", "model.py", "model high: model.py has changed"),
    ],
)
def test_a_change_that_would_mix_runs_is_refused_by_name(project, old, new, name, message):
    before = project.run()
    project.edit(old, new, name)
    with pytest.raises(InputError) as error:
        project.run()
    assert message in str(error.value)
    assert mlmf_hpc.load_result(project.directory) == before


def test_a_fixed_crash_is_accepted_on_request_and_recorded(project):
    clean = project.run(project.folder / "clean")
    project.models(high="assert x < 0.95, 'too steep'")
    with pytest.raises(
        ModelError, match=r"high failed 3 times at level \d on sample \d+ .*\(x = 0.9\d+\): .*too steep"
    ):
        project.run()
    assert mlmf_hpc.load_result(project.directory).status == "failed"
    project.models()
    result = project.run(accept_changed_code=True)
    assert result.outputs == clean.outputs
    assert "changed code was accepted" in project.run().warnings[0]


def test_a_flaky_run_is_retried(project):
    clean = project.run(project.folder / "clean")
    project.models(high="high.n = getattr(high, 'n', 0) + 1; assert high.n % 7")
    assert project.run().outputs == clean.outputs


def test_skipped_runs_are_stated_and_run_again_once_skipping_is_off(project):
    project.models(high="assert x < 0.9 or Path('mended').exists()")
    project.edit("[inputs.x]", '[method]\non_failure = "skip"\n[inputs.x]')
    result = project.run()
    assert result.conditional_on_success
    assert f"{sum(run.failed for run in result.runs)} failed runs were skipped" in result.warnings[0]
    assert result.outputs["z"].mean == pytest.approx(0.27, abs=4 * result.outputs["z"].standard_error)
    project.write("mended", "")
    project.edit('"skip"', '"stop"')
    result = project.run()
    assert not result.conditional_on_success
    assert not any(run.failed for run in mlmf_hpc.load_result(project.directory).runs)


def test_skipping_stops_when_most_runs_fail(project):
    project.models(high="raise OSError('no licence')")
    project.edit("[inputs.x]", '[method]\non_failure = "skip"\n[inputs.x]')
    with pytest.raises(ModelError, match=r"too many to skip.*no licence"):
        project.run()


@pytest.mark.parametrize("damage", [lambda data: data[:500], lambda data: b"", lambda data: data[:-40] + b"x" * 40])
def test_a_damaged_shard_is_reported_set_aside_and_run_again(project, damage):
    clean = project.run()
    victim = project.shards()[0]
    victim.write_bytes(damage(victim.read_bytes()))
    read = mlmf_hpc.load_result(project.directory)
    assert read.status == "incomplete" or read.outputs == clean.outputs
    again = project.run()
    assert again.outputs == clean.outputs
    assert victim.name in again.warnings[0]
    assert (project.directory / "damaged" / victim.name).exists()


def test_a_directory_resumes_alone_after_it_is_moved(project, tmp_path):
    project.run()
    moved = shutil.move(project.directory, tmp_path / "moved")
    for name in ("campaign.toml", "model.py"):
        (project.folder / name).unlink()
    assert project.json("resume", moved, "--epsilon", 0.01)["outputs"]["y"]["standard_error"] <= 0.01 / 2**0.5


def test_other_peoples_files_and_later_formats_are_left_alone(project):
    with pytest.raises(InputError, match="holds other files"):
        project.run(project.folder)
    project.run()
    manifest = project.directory / "campaign.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(InputError, match="upgrade mlmf-hpc"):
        project.run()


def test_a_budget_that_ends_inside_the_pilot_can_be_resumed(project):
    project.slow_down(0.1)
    project.edit("epsilon = 0.02", "epsilon = 0.02\nmax_core_hours = 1e-4")
    assert [project.run().status, project.run().status] == ["budget", "budget"]
    project.speed_up()
    project.edit("1e-4", "1")
    assert project.run().status == "converged"


@pytest.mark.parametrize(
    "method", ['estimator = "mfmc"', 'estimator = "mlblue"', 'estimator = "auto"\nsampler = "sobol"']
)
def test_every_method_resumes_to_the_same_answer_and_reuses_its_runs(project, method):
    project.edit("[inputs.x]", f"[method]\n{method}\n[inputs.x]")
    project.models(low="assert len([*Path().glob('study.mlmf/shards/*')]) < 14 or not Path('stop').exists()")
    (project.folder / "stop").touch()
    project.edit("0.02", "0.01" if "sobol" not in method else "0.001")
    with pytest.raises(ModelError):
        project.run()
    (project.folder / "stop").unlink()
    before = project.run()
    assert project.agrees_with_serial()
    project.edit("epsilon = 0.0", "epsilon = 0.")
    looser = project.run()
    assert (looser.runs, looser.outputs["y"].mean) == (before.runs, before.outputs["y"].mean)


def test_a_plan_for_another_epsilon_is_not_taken_for_lost_runs(project):
    project.run()
    project.mlmf("plan", "campaign.toml", "--site", "serial", "--epsilon", 0.001)
    result = mlmf_hpc.load_result(project.directory)
    assert (result.status, "was changed after the last run" in result.warnings[0]) == ("planned", True)


def test_a_lowered_count_says_that_more_runs_are_stored(project):
    project.edit("epsilon = 0.02", "samples = 50")
    assert project.run().warnings == []
    project.edit("samples = 50", "samples = 10")
    assert project.run().warnings == ["50 samples are stored and only 10 are used; ask for more at no cost"]
