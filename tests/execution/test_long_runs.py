"""Long runs on a real Slurm: jobs of their own, restarts, a dead driver and a bad node."""

import signal
import subprocess
import time

import psutil
import pytest

import mlmf_hpc
from tests.execution.test_slurm import call, queue, slurm  # noqa: F401 (a fixture)
from tests.support.projects import wait_until

pytestmark = pytest.mark.cluster

CAMPAIGN = """
    name = "study"
    outputs = ["y"]
    inputs.x = {{ distribution = "uniform", lower = 0, upper = 1 }}
    {top}
    [[models]]
    name = "m"
    {keys}
"""
# It counts its seconds in a file, so that a test can tell whether any were run twice.
STEPS = """\
    #!/bin/bash
    answer() { printf '{"y": %s}' "$1" >outputs.json; exit 0; }
    trap 'stop=1' USR1 TERM
    [[ $3 == True ]] || echo 0 >state
    read -r step <state
    while ((step < $4)); do
        [[ $stop ]] || { sleep 1 & wait $!; } || stop=1  # A scheduler may signal sleep before this shell.
        [[ -z $stop ]] || answer -1
        echo $((++step)) >state; echo "$1 $step $SLURM_JOB_ID$PBS_JOBID" >>"$2/steps"
    done
    answer "$1"
"""


def site(project, **keys):
    """The tests of lost jobs have n4, so these can run beside them."""
    return project.site("slurm", directives=["--exclude=n4"], **keys)


def stepping(project, seconds, restartable=False, samples=2):
    project.write("steps.sh", STEPS)
    restart = "{{ restart }}" if restartable else "False"
    keys = (
        f'command = ["./steps.sh", "{{{{ x }}}}", "{{{{ folder }}}}", "{restart}", {seconds}]\n    cost = [{seconds}]'
    )
    keys += '\n    restartable = true\n    stop_signal = "USR1"\n    stop_grace = 2' * restartable
    project.write("campaign.toml", CAMPAIGN.format(top=f"target.samples = {samples}", keys=keys))


def steps(project):
    path = project.folder / "steps"
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def has_the_laptops_answer(project, samples=2):
    result, sampler = mlmf_hpc.load_result(project.directory), mlmf_hpc.Campaign.load(project.file).sampler()
    assert result.status == "converged"
    return result.outputs["y"].mean == pytest.approx(sampler.draw("level0", 0, samples).mean(), rel=1e-12)


@pytest.mark.parametrize("keys", [{"own_job_after": "5s"}, {}], ids=["own jobs", "workers"])
def test_a_killed_driver_repeats_no_work(project, keys):
    stepping(project, 14)
    site(project, **keys)
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: len({x for x, step, _ in steps(project) if step == "3"}) == 2, 120)
    driver.kill()
    driver.wait()
    result = project.json("resume", "study.mlmf")
    assert len(steps(project)) == 2 * 14
    assert has_the_laptops_answer(project)
    assert not queue(project)
    assert result["core_seconds"]["allocated"] == pytest.approx(booked(project), rel=0.1)


def booked(project):
    jobs = ",".join({event["id"] for event in project.events("job")})
    return sum(map(int, call("sacct", "-nPXD", "-j", jobs, "-o", "CPUTimeRAW").split()))


def test_a_restartable_run_outlasts_its_jobs_and_a_requeue(project):
    stepping(project, 16, restartable=True)
    site(project, walltime="20s")
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    call("scontrol", "requeuehold", wait_until(lambda: steps(project), 120)[0][2])
    assert driver.wait(240) == 0, project.stderr()
    assert "is held" in project.stderr()
    assert sorted(int(step) for _, step, _ in steps(project)) == sorted([*range(1, 17)] * 2)
    assert len({job for *_, job in steps(project)}) >= 4
    assert has_the_laptops_answer(project)
    assert mlmf_hpc.load_result(project.directory).core_seconds.models >= 32
    assert not queue(project)
    assert not list((project.directory / "running").iterdir())


def test_the_time_of_a_program_that_stops_before_its_supervisor_counts(project):
    stepping(project, 6, restartable=True)
    site(project, own_job_after="1s")
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    x, _, job = wait_until(lambda: [step for step in steps(project) if step[1] == "3"], 120)[0]
    programs = (p for p in psutil.process_iter(["cmdline"]) if {x, str(project.folder)} <= {*(p.info["cmdline"] or ())})
    program = min(programs, key=psutil.Process.create_time)
    supervisor = program.parent().parent()
    supervisor.suspend()
    program.terminate()
    program.wait(30)
    time.sleep(0.5)  # Its answer is then waiting when the supervisor learns that the job ends.
    supervisor.terminate()
    supervisor.resume()
    subprocess.run(["scancel", job], check=True)
    assert driver.wait(240) == 0, project.stderr()
    assert has_the_laptops_answer(project)
    assert mlmf_hpc.load_result(project.directory).core_seconds.models >= 12


def test_cancel_ends_runs_that_have_no_driver(project):
    stepping(project, 300)
    site(project, own_job_after="5s")
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: steps(project), 120)
    driver.send_signal(signal.SIGINT)
    assert (driver.wait(), len(queue(project))) == (130, 2)
    project.mlmf("cancel", "study.mlmf")
    assert not queue(project)


def test_a_bad_node_costs_no_sample_and_is_named(project):
    bad = "Path('bad').exists() or Path('bad').write_text(node); assert node != Path('bad').read_text(), 'no licence'"
    project.models(high=f"node = os.environ.get('SLURMD_NODENAME')\n    if node: {bad}")
    project.edit("epsilon = 0.02", 'samples = 20\n[method]\non_failure = "skip"')
    result = project.run(site=site(project, max_jobs=1))
    assert (result.runs[0].count, result.runs[0].failed) == (20, 0)
    assert f"the node {(project.folder / 'bad').read_text()} failed 3 runs" in result.warnings[0]
    assert project.agrees_with_serial()
    assert not queue(project)


def test_an_mpi_run_on_two_nodes_shares_a_campaign_with_one_core_runs(project):
    script = """\
        #!/bin/sh
        echo "$1 $SLURMD_NODENAME" >>"$2"
        [ "$SLURM_PROCID" != 0 ] || echo "{\\"y\\": $1}" >outputs.json
    """
    project.write("rank.sh", script)
    project.write("low.py", "def low(inputs, level):\n    return inputs['x'] ** 2")
    keys = """command = ["./rank.sh", "{{ x }}", "{{ folder }}/ranks"]
    mpi = true
    cores = 2
    [[models]]
    name = "low"
    python = "low.py:low"
    """
    project.write("campaign.toml", CAMPAIGN.format(top="method.pilot = 2\n    target.epsilon = 50", keys=keys))
    result = project.run(site=site(project, launcher=["srun", "-n", "{{ cores }}"], max_jobs=3))
    ranks = [line.split() for line in (project.folder / "ranks").read_text().splitlines()]
    assert len(ranks) == len({*map(tuple, ranks)}) == 2 * result.runs[0].count
    assert {(event["role"], event["cores"]) for event in project.events("job")} == {("run", 2), ("worker", 1)}
    assert result.status == "converged"
    assert not queue(project)


def test_gpus_are_booked_from_a_pool_and_divided_with_no_connection(project):
    project.models(high="Path('gpu' + os.environ['CUDA_VISIBLE_DEVICES']).touch(); time.sleep(2)")
    project.edit('name = "high"', 'name = "high"\ngpus = [0, 1]')
    project.edit("epsilon = 0.02", "samples = 4")
    file = site(project, own_jobs=True, max_jobs=1)
    file.write_text(file.read_text() + "[[pools]]\ngpus = 2\ncores = 2\n")
    assert project.run(site=file).status == "converged"
    assert sorted(path.name for path in project.folder.glob("gpu*")) == ["gpu0", "gpu1"]
    assert "worker on" not in "".join(path.read_text() for path in project.directory.glob("jobs/*.log"))


def test_a_refused_replacement_leaves_the_other_job_at_work(project):
    stepping(project, 6, samples=3)
    site(project)
    project.write(
        "bin/sbatch", f'#!/bin/sh\n[ -e "{project.folder}/steps" ] && echo drained && exit 1\nexec /usr/bin/sbatch'
    )
    project.environment = {"PATH": f"{project.folder}/bin:/usr/bin:/bin"}
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: len({job for *_, job in steps(project)}) == 2, 120)
    subprocess.run(["scancel", steps(project)[0][2]], check=True)
    assert driver.wait(120) == 0, project.stderr()
    assert has_the_laptops_answer(project, 3)
