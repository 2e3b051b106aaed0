"""Campaigns on a real Slurm, through everything that can happen to their jobs."""

import os
import signal
import stat
import subprocess
import sys

import psutil
import pytest

import mlmf_hpc
from mlmf_hpc.shipped import shipped
from tests.support.projects import SHORT_FIRST_JOB, wait_until
from tests.support.strangers import refuses_strangers

# They share the nodes, so they run one after another.
pytestmark = [pytest.mark.cluster, pytest.mark.xdist_group("slurm")]


@pytest.fixture(autouse=True)
def slurm(testbed, project):
    testbed("slurm")
    yield
    # pytest shows this if the test has failed.
    print(call("squeue"))
    for log in project.folder.glob("*/jobs/*.log"):
        print(f"{log.name}:\n{log.read_text(errors='replace')[-2000:]}")
    if left := queue(project):
        call("scancel", *left)


def call(*command, **options):
    return subprocess.check_output([*map(str, command)], text=True, **options)


def queue(project, states="all"):
    """The node of each of this project's jobs."""
    rows = (line.split("|") for line in call("squeue", "-h", "-o", "%A|%N|%T|%Z").splitlines())
    return {
        job: node for job, node, state, folder in rows if str(project.folder) in folder and states in ("all", state)
    }


def working_job(project):
    """Waits until a running job has stored further runs."""
    before = set(project.shards())
    wait_until(lambda: len(set(project.shards()) - before) >= 2 and queue(project, "RUNNING"))
    return next(iter(queue(project, "RUNNING").items()))


def booked(project):
    jobs = ",".join({event["id"] for event in project.events("job")})
    return sum(map(int, call("sacct", "-nPXD", "-j", jobs, "-o", "CPUTimeRAW").split()))


def test_the_estimate_survives_every_way_to_lose_a_job(project):
    project.slow_down(0.3)
    laptop = project.start("run", "campaign.toml", "--workers", 1)
    wait_until(project.shards)
    laptop.send_signal(signal.SIGINT)
    assert laptop.wait() == 130
    on_laptop = mlmf_hpc.load_result(project.directory).core_seconds.allocated

    project.site("slurm", max_jobs=1, directives=["--nodelist=n4"])
    driver = project.start("resume", "study.mlmf", "--site", "site.toml")

    def after(harm):
        job, _ = working_job(project)
        harm(job)
        wait_until(lambda: job not in queue(project, "RUNNING"))

    def fail_node(job):
        call("scontrol", "update", "node=n4", "state=down", "reason=test")
        wait_until(lambda: job not in queue(project, "RUNNING"))
        # Slurm refuses this if the node has already registered again. Either way, a job must then work on it.
        subprocess.run(["scontrol", "update", "node=n4", "state=resume"], check=False)

    after(lambda job: call("scancel", job))
    after(lambda job: call("scontrol", "update", "job", job, "EndTime=now+1"))
    after(
        lambda job: call("sbatch", "-p", "urgent", "-w", "n4", "-c4", "-o", "/dev/null", "--wrap", "sleep 2", cwd="/")
    )
    after(fail_node)
    working_job(project)
    driver.kill()
    driver.wait()
    project.speed_up()
    result = project.json("resume", "study.mlmf")
    assert not queue(project)
    assert project.agrees_with_serial()
    assert result["core_seconds"]["lost"] > 0
    assert result["core_seconds"]["allocated"] - on_laptop == pytest.approx(booked(project), rel=0.05)


def test_pending_jobs_show_their_reason_and_are_cleared_after_a_kill(project):
    project.site("slurm", queue="closed")
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: "2 of 2 jobs pending (PartitionDown)" in project.stderr())

    listening = [c.laddr for c in psutil.Process(driver.pid).net_connections() if c.status == "LISTEN"]
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert all(refuses_strangers(address.port) for address in listening)
    key = project.directory / "jobs/private/key.pem"
    assert [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)] == [0o600, 0o700]

    driver.kill()
    assert "PartitionDown" in project.mlmf("status", "study.mlmf").stdout
    project.mlmf("resume", "study.mlmf", "--site", "serial")
    assert not queue(project)


def test_a_driver_job_hands_over_to_its_successor(project):
    project.slow_down(0.5)
    project.site("slurm", max_jobs=1, prologue=SHORT_FIRST_JOB)
    project.mlmf("submit", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: project.events("stop"))
    project.speed_up()
    wait_until(lambda: not queue(project))
    assert [event["status"] for event in project.events("stop")] == ["paused", "converged"]
    assert project.agrees_with_serial()


def test_cancel_stops_the_driver_its_successor_and_every_job(project):
    project.slow_down()
    project.site("slurm", max_jobs=1)
    project.mlmf("submit", "campaign.toml", "--site", "site.toml")
    working_job(project)
    assert {job["role"] for job in project.json("status", "study.mlmf")["jobs"]} == {"driver", "worker"}
    project.mlmf("cancel", "study.mlmf")
    assert not queue(project)
    result = mlmf_hpc.load_result(project.directory)
    assert (result.status, result.core_seconds.allocated) == ("cancelled", booked(project))


def test_the_allocation_script_works_by_hand_on_two_nodes(project):
    project.models(
        high="Path(os.environ.get('SLURMD_NODENAME', 'x')).touch(); time.sleep(0.1 * (len([*Path().glob('n?')]) == 1))"
    )
    project.site("slurm")
    script = (shipped("jobscripts") / "slurm-allocation.sh").read_text()
    for old, new in {
        "cpus-per-task=4": "cpus-per-task=1", "--cores 4": "--cores 1 --interface lo", "cores=8": "cores=2",
        "--mem=8G": "--mem=1G", "24:00:00": "00:10:00", "=86400": "=600",
        "python=python3": f"python={sys.executable}", "campaign.mlmf": "study.mlmf",
    }.items():  # fmt: skip
        script = script.replace(old, new)
    call("sbatch", project.write("job.sh", script), cwd=project.folder)
    wait_until(lambda: not queue(project))
    assert len([*project.folder.glob("n?")]) == 2
    assert [event["role"] for event in project.events("job")] == ["driver"]
    assert project.agrees_with_serial()


def test_a_probe_job_runs_the_models_with_their_thread_limits_or_says_what_is_wrong(project):
    project.edit('name = "high"', 'name = "high"\ncores = 2')
    project.models(high="x = int(os.environ['OMP_NUM_THREADS']) * bool(os.environ.get('SLURM_JOB_ID'))")
    project.site("slurm", cores=2)
    report = project.json("check", "campaign.toml", "--site", "site.toml", "--probe")
    assert report["models"][0]["outputs"]["z"] == 4
    assert "#SBATCH --cpus-per-task=2" in report["job_script"]
    project.site("slurm", cores=2, python="/no/such/python")
    failed = project.mlmf("check", "campaign.toml", "--site", "site.toml", "--probe", code=1)
    assert "/no/such/python: No such file" in failed.stderr
    assert not queue(project)


def test_a_two_rank_mpi_program_is_a_model_and_is_charged_two_cores(project):
    source = r"""
    #include <mpi.h>
    #include <stdio.h>
    #include <unistd.h>
    int main(int argc, char **argv) {
        int rank, one = 1, ranks;
        MPI_Init(&argc, &argv);
        MPI_Comm_rank(MPI_COMM_WORLD, &rank);
        MPI_Allreduce(&one, &ranks, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
        sleep(2);
        if (rank == 0) fprintf(fopen("outputs.json", "w"), "{\"ranks\": %d}", ranks);
        return MPI_Finalize();
    }
    """
    call("mpicc", project.write("ranks.c", source), "-o", project.folder / "ranks")
    # The tests run as root, and keep Open MPI on loopback.
    settings = {"OMPI_ALLOW_RUN_AS_ROOT": 1, "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1}
    settings |= {"OMPI_MCA_btl": "self,vader", "OMPI_MCA_oob_tcp_if_include": "lo"}
    model = {"name": "m", "command": [str(project.folder / "ranks")], "mpi": True, "cores": 2, "environment": settings}
    campaign = mlmf_hpc.Campaign(outputs=["ranks"], target={"samples": 2}, models=[model])
    result = mlmf_hpc.run(campaign, project.directory, site=project.site("slurm", cores=4, max_jobs=1))
    assert result.outputs["ranks"].mean == 2
    assert result.core_seconds.models > 2 * 2 * 2


def test_sbatch_variables_supply_only_what_the_site_file_leaves_out(project):
    project.environment = {
        "SBATCH_JOB_NAME": "other", "SBATCH_TIMELIMIT": "1", "SBATCH_MEM_PER_NODE": "100", "SBATCH_PARTITION": "closed",
    }  # fmt: skip
    project.site("slurm")
    job = project.json("submit", "campaign.toml", "--site", "site.toml")["job"]
    assert call("squeue", "-h", "-j", job, "-o", "%.5j %l %m %P").split() == ["mlmf-", "10:00", "2G", "closed"]
    # A second attempt would queue a second successor.
    assert "Requeue=0" in call("scontrol", "show", "job", job)


@pytest.mark.parametrize("shape", [[], ["--nodes", 1]])
def test_job_steps_get_the_prologues_variables_where_jobs_export_nothing(project, shape):
    project.edit("epsilon = 0.02", "samples = 2")
    project.models(high="assert os.system('srun --overlap printenv DECK') == 0")
    prologue = ["export DECK=1", f"export SLURM_CONF={os.environ['SLURM_CONF']}"]
    project.site("slurm", max_jobs=1, directives=["--export=NONE"], prologue=prologue)
    project.mlmf("submit", "campaign.toml", "--site", "site.toml", *shape)
    wait_until(lambda: not queue(project))
    assert [event["status"] for event in project.events("stop")] == ["converged"]


@pytest.mark.parametrize("shape", [[], ["--nodes", 2]])
def test_srun_keeps_a_runs_ranks_on_its_own_node(project, shape):
    project.write(
        "ranks.sh",
        """\
        #!/bin/sh
        echo "$(cat node) $SLURMD_NODENAME" >>"$1"
        echo '{"y": 1}' >outputs.json
    """,
    )
    project.write(
        "campaign.toml",
        """
        outputs = ["y"]
        target.samples = 6
        [[models]]
        name = "m"
        command = ["./ranks.sh", "{{ folder }}/places"]
        prepare = "hook.py:note_node"
        mpi = true
        cores = 2
    """,
    )
    project.write(
        "hook.py",
        """
        import os
        def note_node(inputs, level, workdir):
            (workdir / "node").write_text(os.environ["SLURMD_NODENAME"])
    """,
    )
    project.site("slurm", cores=2, max_jobs=1, launcher=["srun", "--overlap", "-c1", "-n", "{{ cores }}"])
    project.mlmf("submit", "campaign.toml", "--site", "site.toml", *shape)
    wait_until(lambda: not queue(project))
    places = [line.split() for line in (project.folder / "places").read_text().splitlines()]
    assert len(places) == 12
    assert [worker for worker, _ in places] == [rank for _, rank in places]
