"""What every scheduler must do. Slurm and Grid Engine are real; PBS and LSF are the stand-in."""

import subprocess
import time

import pytest

from mlmf_hpc import ClusterError
from mlmf_hpc.cluster.job_script import job_name
from mlmf_hpc.cluster.schedulers import SCHEDULERS
from mlmf_hpc.cluster.schedulers.pbs import Pbs
from mlmf_hpc.cluster.schedulers.protocol import Queued, Usage
from mlmf_hpc.store.directory import Directory
from tests.cluster.standin import recorded

real = pytest.mark.cluster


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
    assert (result.status, result.warnings) == ("converged", [])
    assert result.core_seconds.allocated > 1
    assert SCHEDULERS[scheduler].queue(job_name(Directory(project.directory))) == {}
    assert not [*scratch.iterdir(), *project.folder.rglob("*.pem")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FAST", str(project.folder))
        assert project.agrees_with_serial()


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
        ("qstat-json-walltime", {"6.localhost": Usage(6, "exceeded its walltime")}),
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


def answer_with(monkeypatch, **replies):
    def run(self, command, *arguments):
        reply = recorded(replies[command])
        return subprocess.CompletedProcess(command, reply["exit_code"], reply["stdout"], reply["stderr"])

    monkeypatch.setattr(Pbs, "run", run)
