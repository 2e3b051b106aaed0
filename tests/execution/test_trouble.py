"""Trouble with the machine is not the model's failure, and slots that are forked share no state."""

import errno
import signal
import subprocess
import sys
import time

import pytest

import mlmf_hpc
from mlmf_hpc import ClusterError
from mlmf_hpc.execution.worker import machine
from tests.execution.test_long_runs import CAMPAIGN
from tests.support.projects import wait_until

SKIPPING = 'target.samples = 40\n    method.on_failure = "skip"'


def python_model(project, body, top=SKIPPING, keys="retries = 0"):
    project.write(
        "model.py",
        f"import os, time\nimport numpy\nheld = []\ndef f(inputs, level):\n    {body}\n    return inputs['x']",
    )
    project.write("campaign.toml", CAMPAIGN.format(top=top, keys=f'python = "model.py:f"\n    {keys}'))


def is_whole(project, samples=40):
    result = mlmf_hpc.load_result(project.directory)
    exact = mlmf_hpc.Campaign.load(project.file).sampler().draw("level0", 0, samples).mean()
    return not result.runs[0].failed and result["y"].mean == pytest.approx(exact, rel=1e-12)


@pytest.fixture
def small_disk(project):
    disk = project.folder / "scratch"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.cluster
@pytest.mark.parametrize(
    "script",
    [
        "head -c 50000 /dev/zero >state 2>/dev/null || exit 1; echo $1 >y.txt",
        # It ends well, and its last line is then wrong.
        "echo -1 >y.txt; sleep 0.2; yes 0 | head -n 5000 >>y.txt; echo $1 >>y.txt; true",
    ],
    ids=["it fails", "its output is cut short"],
)
def test_a_scratch_disk_that_is_full_for_a_while_costs_no_sample(project, small_disk, script):
    project.write("m.sh", f"#!/bin/sh\nexec 2>/dev/null\nsleep 0.1\n{script}")
    keys = 'command = ["./m.sh", "{{ x }}"]\n    retries = 0\n    read = "read.py:last"'
    project.write(
        "read.py", "def last(inputs, level, folder):\n    return float((folder / 'y.txt').read_text().split()[-1])"
    )
    project.write("campaign.toml", CAMPAIGN.format(top=SKIPPING, keys=keys))
    project.write("site.toml", f'scheduler = "local"\ncores = 2\nscratch = "{small_disk}"')
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(project.shards)
    end = time.monotonic() + 6
    while time.monotonic() < end:
        subprocess.run(f"cat /dev/zero >>'{small_disk}/filler'", shell=True, stderr=subprocess.DEVNULL, check=False)
    (small_disk / "filler").unlink()
    assert driver.wait(60) == 0, project.stderr()
    assert is_whole(project)
    assert "No space left on device" in project.stderr()


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT, errno.ESTALE])
def test_a_disks_error_is_waited_out_and_its_time_is_lost(project, number):
    python_model(project, f"held.append(1)\n    if len(held) == 5: time.sleep(0.1); raise OSError({number}, 'a disk')")
    result = project.run()
    assert is_whole(project)
    assert result.core_seconds.lost >= 0.1
    assert "a run could not use a disk" in result.warnings[0]


def test_a_disk_that_stays_full_stops_the_campaign_and_skips_nothing(project, monkeypatch):
    monkeypatch.setattr(machine, "SHORT_WAIT_SECONDS", 0.6)
    python_model(project, "if inputs['x'] > 0.9: raise OSError(28, 'full')")
    with pytest.raises(ClusterError, match=r"(?s)No space left on device.*did not pass.*on sample \d+ .*x = 0\.9"):
        project.run()
    assert not project.events("failure")


def test_a_programs_input_output_error_on_a_sound_disk_is_its_own_failure(project):
    python_model(project, "assert inputs['x'] < 0.9, 'Input/output error in READ of the boundary table'")
    x = mlmf_hpc.Campaign.load(project.file).sampler().draw("level0", 0, 40)
    assert project.run().runs[0].failed == (x >= 0.9).sum() > 0


@pytest.mark.cluster
def test_a_run_that_fills_the_disk_itself_is_named_at_once(project, small_disk):
    keys = (
        'command = ["sh", "-c", "echo {{ x }} >>\'{{ folder }}/begun\'; cat /dev/zero >log"]\n    untracked = ["begun"]'
    )
    project.write("campaign.toml", CAMPAIGN.format(top=SKIPPING, keys=keys))
    with pytest.raises(ClusterError, match=r"(?s)one run's files filled the scratch space.*on sample 0"):
        project.run(site={"scheduler": "local", "cores": 1, "scratch": str(small_disk)})
    assert len((project.folder / "begun").read_text().split()) == 1


@pytest.mark.cluster
@pytest.mark.parametrize(("error", "retries"), [("MemoryError", 0), ("OSError(24, 'Too many open files')", 1)])
def test_a_model_that_leaks_gets_a_new_process(project, error, retries):
    python_model(project, f"held.append(1)\n    if len(held) > 3: raise {error}", keys=f"retries = {retries}")
    project.run(site="local", workers=1)
    assert is_whole(project)


@pytest.mark.cluster
def test_a_sample_that_needs_too_much_memory_is_still_a_failure(project):
    python_model(project, "if inputs['x'] > 0.9: raise MemoryError")
    x = mlmf_hpc.Campaign.load(project.file).sampler().draw("level0", 0, 40)
    assert project.run(site="local", workers=1).runs[0].failed == (x > 0.9).sum() > 0


@pytest.mark.cluster
def test_forked_slots_draw_different_numbers_from_numpys_own_generator(project):
    python_model(
        project, "time.sleep(0.3); print(numpy.random.rand(), file=open('drawn', 'a'))", top="target.samples = 8"
    )
    project.run(site="local", workers=4)
    assert len(set((project.folder / "drawn").read_text().split())) == 8


@pytest.mark.cluster
def test_a_run_that_ctrl_c_cuts_short_counts_as_lost(project):
    python_model(project, "time.sleep(2); open('begun', 'w'); time.sleep(600)")
    driver = project.start("run", "campaign.toml", "--workers", 1)
    wait_until((project.folder / "begun").exists)
    driver.send_signal(signal.SIGINT)
    assert driver.wait(30) == 130
    assert mlmf_hpc.load_result(project.directory).core_seconds.lost >= 2


def test_a_job_imports_neither_scipy_nor_dask_before_it_needs_them():
    program = """if True:
        import sys
        import mlmf_hpc.execution.worker.order_worker, mlmf_hpc.models.command
        print(*{name.partition(".")[0] for name in sys.modules})
    """
    imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "numpy" in imported
    assert not {"scipy", "dask", "distributed", "typer", "psutil", "pandas"}.intersection(imported)


def test_a_fixed_number_of_runs_above_the_limit_is_refused_before_any(project):
    python_model(project, "pass", top=f"target.samples = {10**15}")
    done = project.mlmf("run", "campaign.toml", "--site", "serial", code=3)
    assert "above the limit of 100,000,000; ask for fewer, or raise target.max_runs" in done.stderr
    assert not project.shards()
