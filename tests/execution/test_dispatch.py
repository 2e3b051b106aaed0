"""Matching runs to job shapes, the backlog, and what a worker does with one batch."""

import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc import Campaign, InputError
from mlmf_hpc.config.models import Needs
from mlmf_hpc.config.site import Site
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.batch import Batch
from mlmf_hpc.execution.dispatch.backlog import Backlog
from mlmf_hpc.execution.dispatch.shapes import best_placement
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.runs import Store

SITE = {"scheduler": "slurm", "cores": 8, "memory": "16GB", "walltime": "1h"}
POOLS = [{"gpus": 2, "walltime": "9d"}, {"walltime": "4d"}, {"memory": "1TB", "max_nodes": 1}]


@pytest.mark.parametrize(
    ("needs", "seconds", "fit"),
    [
        (Needs(), 60, (0, 1, 1)),
        (Needs(memory=6000), 60, (0, 1, 3)),
        (Needs(gpus=1), 60, (1, 1, 1)),
        (Needs(), 3 * 86400, (2, 1, 1)),
        (Needs(memory=2**19), 60, (3, 1, 4)),
        (Needs(20, mpi=True), 60, (0, 3, 7)),
        (Needs(20), 60, None),
    ],
)
def test_a_run_gets_the_plainest_shape_that_holds_it(needs, seconds, fit):
    assert best_placement(Site.of(SITE | {"pools": POOLS}), needs, seconds) == fit


def campaign(**keys):
    return Campaign(
        levels=[0, 1], outputs=["y"], target={"epsilon": 1}, models=[{"name": "m", "command": ["m"]} | keys]
    )


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"restartable": True, "stop_grace": "40min"}, "shorten stop_grace"),
        (
            {"cost": [1, 4000]},
            "level 1 needs 1 core, 66.7 min, but a job offers 8 cores, 16,384 MiB, 60 min: raise walltime",
        ),
        ({"timeout": ["1min", "3d"]}, "level 1 needs 1 core, 72.0 h"),
        ({"cores": [1, 9]}, "only a model with mpi = true can span nodes"),
        ({"gpus": 1}, "level 0 needs 1 core, 1 GPU"),
        ({"memory": ["1GB", "17GB"]}, "level 1 needs 1 core, 17,408 MiB"),
        ({"cores": [1, 2, 3]}, "cores needs one entry for each level: 2, not 3"),
        ({"memory": 4}, "memory must be an amount with its unit"),
        ({"stop_signal": "KILL", "restartable": True}, "choose from TERM"),
    ],
)
def test_a_run_that_fits_nowhere_is_refused(keys, said):
    with pytest.raises(InputError, match=said):
        ChosenSite.of(SITE, campaign(**keys))


@pytest.mark.parametrize(
    "keys", [{"cost": [1, 4000], "restartable": True}, {"cost": [1, 4000], "timeout": "10min"}, {"timeout": "3d"}]
)
def test_a_long_cost_or_timeout_need_not_mean_that_no_job_fits(keys):
    assert ChosenSite.of(SITE, campaign(**keys)).site.walltime == 3600


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("slurm", ["--nodes=2", "--ntasks=7", "--cpus-per-task=1", "--gres=gpu:1", "--exclude=n9,n1"]),
        ("pbs", ["select=2:ncpus=4:mem=900mb:mpiprocs=4:ngpus=1", "place=scatter"]),
    ],
)
def test_a_job_books_ranks_and_gpus(name, lines):
    request = JobRequest("n", 4, 900, 60, None, None, ("--exclude=n9",), (), 2, gpus=1, ranks=7, avoid=("n1",))
    assert all(line in SCHEDULERS[name].header(request) for line in lines)


def test_grid_engine_is_asked_for_memory_by_slot():
    assert "mem_free=1000M" in SCHEDULERS["sge"].header(JobRequest("n", 4, 4000, 60, None, None, ("-pe smp 4",), ()))


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 5), st.booleans()), max_size=12))
def test_the_backlog_holds_what_is_not_under_way(tmp_path_factory, changes):
    column, backlog, under_way = Column("s", "m", 0), Backlog(Store(Directory(tmp_path_factory.getbasetemp()))), []
    backlog.plan({column: 25})
    for start, size, ends in changes:
        if ends and under_way:
            backlog.ended(under_way.pop(start % len(under_way)))
        elif not any(start < b.stop and b.start < start + size for b in under_way):
            under_way.append(Batch(column, start, start + size))
            backlog.started(under_way[-1])
        taken = {i for batch in under_way for i in range(batch.start, batch.stop)}
        assert [i for gap in backlog.waiting(column) for i in gap] == sorted({*range(25)} - taken)
        assert backlog.needed_under_way[column] == len(taken & {*range(25)})


def test_a_run_is_stored_though_the_shards_are_away_as_it_ends(project):
    project.edit("epsilon = 0.02", "samples = 2")
    project.models(high="open('runs', 'a').write('x'); Path('away').exists() or os.rename('study.mlmf/shards', 'away')")

    def bring_back():
        while not (project.folder / "away").exists():
            time.sleep(0.05)
        time.sleep(1)
        (project.folder / "away").rename(project.directory / "shards")
        (project.folder / "away").touch()

    threading.Thread(target=bring_back, daemon=True).start()
    assert project.run().status == "converged"
    assert (project.folder / "runs").read_text() == "xx"


def test_a_command_runs_in_its_container_with_its_levels_cores_and_the_image_is_fingerprinted(project, monkeypatch):
    project.write(
        "bin/apptainer", """#!/bin/sh\necho "$@" >"$HOME/words"; echo "{\\"y\\": $OMP_NUM_THREADS}" >outputs.json"""
    )
    monkeypatch.setenv("PATH", f"{project.folder}/bin:/usr/bin:/bin")
    monkeypatch.setenv("HOME", str(project.folder))
    project.write("m.sif", "an image")
    keys = 'name = "m", command = ["solver", "{{ cores }}"], container = "m.sif", cores = [1, 3]'
    project.write("campaign.toml", f'levels = [0, 1]\noutputs = ["y"]\ntarget.samples = 2\nmodels = [{{ {keys} }}]')
    assert project.run().outputs["y"].mean == 3
    words = (project.folder / "words").read_text()
    assert words.startswith("exec --bind")
    assert words.endswith(f"{project.folder}/m.sif solver 3\n")
    project.write("m.sif", "another")
    with pytest.raises(InputError, match=r"m\.sif has changed"):
        project.run()
