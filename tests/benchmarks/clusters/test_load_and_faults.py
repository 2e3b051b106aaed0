"""The load on a scheduler and a file system, many slots, and a thousand histories of faults."""

import os
import resource
import subprocess
import time
from collections import Counter

import pytest

import mlmf_hpc
from mlmf_hpc.analysis.core_use import CoreUse
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from tests.execution.simulation import stragglers
from tests.execution.simulation.histories import History
from tests.execution.test_busy_cluster import wrap
from tests.execution.test_long_runs import CAMPAIGN
from tests.execution.test_slurm import booked, queue
from tests.support.projects import wait_until
from tests.support.shortfalls import known_shortfall

pytestmark = pytest.mark.benchmark


def test_a_thousand_histories_of_faults(tmp_path_factory):
    """Each checks itself. The seeds below these served to find faults."""
    faults = Counter()
    overspent = []
    for seed in range(10_000, 11_000):
        history = History(seed, tmp_path_factory.mktemp("history")).run()
        faults += history.faults
        if history.budget:
            overspent.append(history.overspent())
    print(f"\n{faults.total()} faults: {faults}\n{len(overspent)} budgets, passed by {max(overspent):.2f} at most")
    assert min(faults.values()) >= 100


def shell_model(project, samples):
    project.write("m.sh", '#!/bin/sh\necho "{\\"y\\": $1}" >outputs.json')
    keys = 'command = ["./m.sh", "{{ x }}"]'
    project.write("campaign.toml", CAMPAIGN.format(top=f"target.samples = {samples}", keys=keys))


def test_two_thousand_jobs_take_few_calls(project, testbed):
    testbed("slurm")
    shell_model(project, 2000)
    project.site("slurm", own_jobs=True, max_jobs=2000, queue="closed")
    commands = "sbatch", "squeue", "sacct", "scancel"
    wrap(project, **{name: f'echo {name} >>calls; cd study.mlmf; exec /usr/bin/{name} "$@"' for name in commands})
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: len(project.events("job")) >= 2000)
    time.sleep(60)
    calls = Counter((project.folder / "calls").read_text().split())
    assert len(project.json("status", "study.mlmf")["jobs"]) == 2000
    project.mlmf("cancel", "study.mlmf")
    driver.wait()
    print(f"\nin the first minute: {dict(calls)}")
    assert calls["sbatch"] <= 10
    assert calls["squeue"] <= 13
    assert not queue(project)


def ordered_job(project, slots):
    """The script of a job whose order waits, and the variables that let it run here."""
    shell_model(project, slots)
    project.site("slurm", own_jobs=True, max_jobs=1, cores=slots, queue="closed")
    project.directory = project.folder / f"{time.time_ns()}.mlmf"
    driver = project.start("run", "campaign.toml", "--site", "site.toml", "--dir", project.directory)
    job = wait_until(lambda: project.events("job"))[0]["id"]
    driver.kill()
    driver.wait()
    subprocess.run(["scancel", job], check=True)
    return ["bash", project.directory / "jobs/order.sh"], os.environ | {"SLURM_JOB_ID": job}


def test_a_job_starts_with_little_cpu_and_few_files(project, testbed):
    """The whole job is counted: its shell, one run on each slot, and storing them. It needs strace."""
    testbed("slurm")
    opened = {}
    for slots in 1, 4:
        words, environment = ordered_job(project, slots)
        tracing = [
            "strace",
            "--follow-forks",
            "--successful-only",
            "--trace=open,openat",
            "-o",
            project.folder / "trace",
        ]
        subprocess.run([*tracing, *words], env=environment, check=True)
        assert len(project.shards()) == slots
        opened[slots] = (project.folder / "trace").read_text().count(" open")
    words, environment = ordered_job(project, 1)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(words, env=environment, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    each_further = (opened[4] - opened[1]) / 3
    print(f"\n{cpu_seconds:.2f} s of CPU, {opened[1]} files, and {each_further:.0f} for each further slot")
    assert (cpu_seconds < 1, opened[1] < 600, each_further < 50) == (True, True, True)


@pytest.mark.parametrize("site", ["local", "slurm"])
def test_256_slots_stay_busy(project, testbed, site):
    """Runs of 5 to 15 s. On Slurm, four jobs each claim 64 cores and book one."""
    project.write(
        "model.py", "import time\ndef f(inputs, level):\n    time.sleep(5 + 10 * inputs['x'])\n    return 0.0"
    )
    project.write("campaign.toml", CAMPAIGN.format(top="target.samples = 4096", keys='python = "model.py:f"'))
    if site == "slurm":
        testbed("slurm")
        project.run(site=project.site("slurm", cores=64, max_jobs=4, skip_directives=["--cpus-per-task"]))
    else:
        project.run(site="local", workers=256)
    spent = mlmf_hpc.load_result(project.directory).core_seconds
    held = 64 * booked(project) if site == "slurm" else spent.allocated
    busy = spent.models / held
    print(f"\n{site}: {busy:.1%} of {held:.0f} core-seconds in the model")
    use = CoreUse.of(Ledger(Directory(project.directory)))
    assert use.timeline(100).working.max() > 250
    assert busy > 0.9


@pytest.mark.parametrize(("cores", "jobs", "epsilon"), [(1, 8, 0.026), (4, 2, 0.026), (1, 8, 0.013), (4, 2, 0.013)])
def test_stragglers_on_a_simulated_cluster(tmp_path_factory, cores, jobs, epsilon):
    """Over seeds on which nothing was tuned."""
    campaigns = [stragglers.campaign(seed, epsilon=epsilon) for seed in range(300, 310)]
    spent = [stragglers.simulate(each, tmp_path_factory.mktemp("stragglers"), cores, jobs) for each in campaigns]
    needed = sum(each.needed for each in spent)
    ratio = sum(each.allocated for each in spent) / needed
    unused = sum(each.unused for each in spent) / needed
    print(f"\n{jobs} jobs of {cores}: {ratio:.2f} times {needed / len(spent):.0f} s, and {unused:.1%} unused")
    assert unused < 0.03
    if (cores, epsilon) == (4, 0.026):
        known_shortfall(ratio, target=1.2, bound=1.3, cause="a job is held whole until its slowest run ends")
    assert ratio <= 1.2
