"""What every scheduler must do. Slurm and Grid Engine are real; PBS and LSF are the stand-in."""

import errno
import json
import signal
import socket
import subprocess
import sys
import time

import dask.config
import pytest
from distributed.utils import get_ip

from mlmf_hpc import ClusterError, load_result
from mlmf_hpc.config.site import Site
from mlmf_hpc.execution.jobs.fleet import Fleet
from mlmf_hpc.execution.jobs.naming import job_name
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.pbs import Pbs
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Queued, Unavailable, Usage
from mlmf_hpc.execution.jobs.schedulers.slurm import Slurm
from mlmf_hpc.execution.security import private_dask
from mlmf_hpc.execution.tenure import Tenure
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.outages import Outages
from tests.execution.simulation.histories import History
from tests.execution.simulation.world import START, Process
from tests.execution.standin import recorded
from tests.support.projects import wait_until

real = pytest.mark.cluster

REQUEST = JobRequest("sample", 4, 500, 600, None, None, (), ())


@pytest.fixture(params=["pbs", *(pytest.param(name, marks=real) for name in ("lsf", "slurm", "sge"))])
def scheduler(request, testbed):
    request.getfixturevalue("server") if request.param in ("pbs", "lsf") else testbed(request.param)
    return request.param


def test_a_campaign_gives_the_laptops_estimate_and_leaves_nothing_behind(project, scheduler):
    scratch = project.folder / "node scratch"
    scratch.mkdir()
    project.models(high="assert any(Path(os.environ['FAST']).iterdir())")
    project.site(scheduler, scratch="$FAST", prologue=[f"export FAST='{scratch}'"])
    result = project.run(site=project.folder / "site.toml")
    assert result.status == "converged"
    assert result.core_seconds.allocated > 1
    assert SCHEDULERS[scheduler].queue(job_name(Directory(project.directory))) == {}
    assert not [*scratch.iterdir(), *project.folder.rglob("*.pem")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FAST", str(project.folder))
        assert project.agrees_with_serial()
    assert result.warnings == load_result(project.folder / "serial.mlmf").warnings


def test_every_waiting_job_is_seen_and_ctrl_c_clears_them(project, scheduler):
    def queue():
        return SCHEDULERS[scheduler].queue(job_name(Directory(project.directory)))

    project.site(scheduler, max_jobs=3, prologue=["sleep 60"])
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: len(queue()) == 3)
    driver.send_signal(signal.SIGINT)
    assert driver.wait(60) == 130
    assert [event["status"] for event in project.events("stop")] == ["interrupted"]
    assert len({event["id"] for event in project.events("job")}) == 3
    assert not queue()


@pytest.mark.parametrize("call", ["header()", "ThreadPoolExecutor().submit(header).result()"])
def test_dask_jobqueue_leaves_the_programs_ctrl_c_alone_from_any_thread(call):
    program = f"""if True:
        import signal
        from concurrent.futures import ThreadPoolExecutor
        from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
        from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
        header = lambda: SCHEDULERS["pbs"].header({REQUEST!r})
        signal.signal(signal.SIGINT, print)
        {call}
        assert signal.getsignal(signal.SIGINT) is print
    """
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_machine_with_no_route_to_the_internet_gets_no_warning(monkeypatch, recwarn):
    def no_route(*_):
        raise OSError(errno.ENETUNREACH, "Network is unreachable")

    monkeypatch.setattr(socket.socket, "connect", no_route)
    with private_dask():
        get_ip("localhost")
    assert not recwarn.list


def test_a_wrong_queue_ends_at_once_with_the_schedulers_words(project, scheduler):
    began = time.monotonic()
    with pytest.raises(ClusterError, match=r"(?i)invalid partition|unknown queue|no such queue"):
        project.run(site=project.site(scheduler, queue="nope"))
    assert time.monotonic() - began < 30


def test_a_failing_prologue_ends_with_the_jobs_log(project, scheduler):
    began = time.monotonic()
    with pytest.raises(ClusterError, match=r"(?s)ended before their workers started.*modul: command not found"):
        project.run(site=project.site(scheduler, prologue=["modul load xbeach"]))
    assert time.monotonic() - began < 30


@pytest.mark.parametrize(
    ("reply", "usage"),
    [
        ("qstat-json-walltime", {"6.localhost": Usage(6, "exceeded its walltime", node="localhost")}),
        ("qstat-json-deleted-queued", {"9.localhost": Usage(0, "deleted before it ran", from_outside=True)}),
        ("qstat-json-unknown", {}),
        ("qstat-x-history-off", {}),
    ],
)
def test_recorded_pbs_accounts_are_read(monkeypatch, reply, usage):
    answer_with(monkeypatch, qstat=reply)
    assert Pbs().usage(["6"]) == usage


@pytest.mark.parametrize(
    ("reply", "queue"),
    [
        ("qstat-json-mixed", {"7.localhost": Queued("running")}),
        ("qstat-json-held", {"8.localhost": Queued("pending", "held")}),
        ("qstat-json-finished-history-off", {}),
        ("qstat-json-no-jobs", {}),
    ],
)
def test_recorded_pbs_queues_are_read(monkeypatch, reply, queue):
    answer_with(monkeypatch, qstat=reply, qselect="qselect-by-name")
    assert Pbs().queue("sample") == queue


@pytest.mark.parametrize(
    ("reply", "change"),
    [
        ("qstat-json-no-jobs", {"exit_code": 255, "stderr": "qstat: cannot connect to server pbs (errno=15010)\n"}),
        ("qstat-json-mixed", {"stderr": "qstat: End of File 8.localhost\nqstat: Unknown Job Id 9.localhost\n"}),
        ("qstat-json-mixed", {"stdout": '{"Jobs": {"7.localhost": {"project": 00'}),
    ],
)
def test_jobs_that_qstat_could_not_describe_have_not_ended(monkeypatch, reply, change):
    answer_with(monkeypatch, change, qstat=reply, qselect="qselect-by-name")
    with pytest.raises(Unavailable):
        Pbs().queue("sample")


def test_jobs_that_qstat_passes_over_in_silence_are_asked_for_again(monkeypatch):
    def run(self, command, *arguments):
        live = [word for word in arguments if word in ("1.pbs", "3.pbs")]
        reply = json.dumps({"Jobs": {job: {"job_state": "R"} for job in live[:1]}})
        return subprocess.CompletedProcess(command, 0, "1.pbs 2.pbs 3.pbs" if command == "qselect" else reply, "")

    monkeypatch.setattr(Pbs, "run", run)
    assert Pbs().queue("sample") == {"1.pbs": Queued("running"), "3.pbs": Queued("running")}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("slurm", "Controller is in standby mode, try a different controller"),
        ("slurm", "Rate limit exceeded, please retry later"),
        ("slurm", "Unexpected message received"),
        ("slurm", "System submissions disabled"),
        ("pbs", "Request not allowed: Server shutting down"),
        ("pbs", "Server connection table full"),
    ],
)
def test_a_busy_or_restarting_server_is_waited_for(monkeypatch, tmp_path, name, text):
    monkeypatch.setattr(type(SCHEDULERS[name]), "run", lambda *_, **__: subprocess.CompletedProcess("", 1, "", text))
    with pytest.raises(Unavailable):
        SCHEDULERS[name].submit(tmp_path / "job.sh", "")


def test_a_slurm_job_that_is_expedited_after_a_requeue_is_pending(monkeypatch):
    monkeypatch.setattr(Slurm, "ask", lambda *_: "7|EXPEDITING|None\n")
    assert Slurm().queue("sample") == {"7": Queued("pending")}


def test_slurm_accounts_come_from_the_cluster_that_ran_the_jobs(monkeypatch):
    def run(self, *command):
        return subprocess.CompletedProcess(
            command, 0, "7|COMPLETED|10|4|0:0|n1\n" * ("--clusters=other" in command), ""
        )

    monkeypatch.setattr(Slurm, "run", run)
    monkeypatch.setenv("SLURM_CLUSTERS", "other")
    assert Slurm().usage(["7"]) == {"7": Usage(40, "COMPLETED", node="n1")}


def test_the_accounts_of_an_array_cover_jobs_that_never_started(monkeypatch):
    reply = "7_0|FAILED|3|2|1:0|n1\n7_[1-2,4%8]|CANCELLED by 0|0|1|0:0|None assigned\n"
    monkeypatch.setattr(Slurm, "run", lambda *_: subprocess.CompletedProcess("", 0, reply, ""))
    cancelled = Usage(0, "CANCELLED by 0", from_outside=True)
    wanted = {"7_0": Usage(6, "FAILED, exit code 1", node="n1"), "7_2": cancelled, "7_4": cancelled}
    assert Slurm().usage(["7_0", "7_2", "7_3", "7_4"]) == wanted


@pytest.mark.parametrize(("host", "name"), [("cn7.hpc.example.org", "cn7"), ("cn7", "cn7"), ("10.0.0.7", "10.0.0.7")])
def test_pbs_is_asked_for_a_host_by_the_name_that_it_gives_it(host, name):
    assert f":host={name}\n" in Pbs().header(REQUEST._replace(avoid=("cn1",), instead=host))


def test_polls_keep_under_their_ceiling_however_much_changes(tmp_path):
    history = History(0, tmp_path)
    history.site |= {"own_job_after": "1s", "own_jobs": False, "cores": 1, "max_jobs": 50}
    history.cluster.campaign = history.campaign.replace(target={"samples": 400})
    with pytest.MonkeyPatch.context() as patch:
        history.cluster.install(patch)

        def user():
            history.world.spawn(history.slurm.serve, Process("controller"))
            history.cluster.drive(history.root, history.site)

        history.world.run(user, patch)
    most = 6 + (history.world.now - START) / 10
    assert len(history.slurm.jobs) >= 100
    assert history.slurm.calls["sbatch"] <= 2 * most
    assert history.slurm.calls["sacct"] <= history.slurm.calls["squeue"] <= most + 8


def test_an_ended_job_is_replaced_while_the_accounts_give_no_answer(tmp_path):
    class Hanging(Slurm):
        def submit(self, script, text):
            return str(len(fleet.jobs))

        def queue(self, name):
            return {job.id: Queued("pending") for job in fleet.live() if job.id != "0"}

        def cancel(self, jobs):
            pass

        def usage(self, jobs):
            raise Unavailable("sacct gave no answer")

    directory = Directory(tmp_path)
    directory.jobs.mkdir()
    site = Site.of({"scheduler": "slurm", "cores": 1, "memory": "1GB", "walltime": "1h"})
    fleet = Fleet(Hanging(), site, "sample", Tenure(directory, Ledger(directory), Outages(directory), lambda: None))
    fleet.requested_jobs = 1
    with fleet:
        wait_until(lambda: [job.id for job in fleet.live()] == ["1"], seconds=10)


@pytest.mark.parametrize("name", SCHEDULERS)
def test_the_users_dask_settings_change_no_directive(name):
    plain = SCHEDULERS[name].header(REQUEST)
    with dask.config.set({f"jobqueue.{name}.{key}": 1 for key in ("queue", "account", "job-cpu", "ncpus")}):
        assert SCHEDULERS[name].header(REQUEST) == plain


@pytest.mark.parametrize("name", SCHEDULERS)
def test_any_generated_directive_can_be_skipped_but_not_the_users_own(name):
    request = REQUEST._replace(skip_directives=("/dev/null",), directives=("-e /dev/null",))
    lines = SCHEDULERS[name].header(request).splitlines()
    assert [line.partition(" ")[2] for line in lines if "/dev/null" in line] == ["-e /dev/null"]


@pytest.mark.parametrize(
    ("name", "change", "cure"),
    [
        ("slurm", {"directives": ("--clusters=other",)}, "SLURM_CLUSTERS"),
        ("pbs", {"queue": "main@other"}, "PBS_DEFAULT=other"),
    ],
)
def test_jobs_that_would_go_out_of_sight_get_a_warning(name, change, cure):
    assert SCHEDULERS[name].advice(REQUEST._replace(directives=("--cluster-constraint=a",))) == []
    assert cure in SCHEDULERS[name].advice(REQUEST._replace(**change))[0]


def answer_with(monkeypatch, change=None, **replies):
    def run(self, command, *arguments):
        reply = recorded(replies[command]) | (change if change and command == "qstat" else {})
        return subprocess.CompletedProcess(command, reply["exit_code"], reply["stdout"], reply["stderr"])

    monkeypatch.setattr(Pbs, "run", run)
