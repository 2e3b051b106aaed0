"""What a campaign gives for a generated case."""

import re
import shutil
import subprocess
from contextlib import chdir, suppress

import numpy as np
import pytest

import mlmf_hpc
from mlmf_hpc import Campaign, MlmfError
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config.models import module_of
from mlmf_hpc.control.session import recorded
from mlmf_hpc.fields.grid import coordinate_system
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.store.directory import Directory
from tests.support.generated.case import disagreements

needs_solvers = pytest.mark.skipif(
    not (shutil.which("xbeach") and shutil.which("sfincs")), reason="the solvers are not on the PATH"
)

SOLVER_FAILED = "it exited with code|it blew up"
# The first call is killed, as by the end of a job, once it has written so many restart files. The second leaves a
# copy of its keywords and restart files, so that the run by hand can be restarted from the same one.
STOPPING = """#!/bin/bash
shopt -s nullglob
[ -e stopped ] && mkdir {record} && cp sfincs.inp *.rst {record} && exec {program}
touch stopped
{program} &
while kill -0 $! 2>/dev/null && files=(*.rst) && [ ${{#files[@]}} -lt {files} ]; do :; done
kill -9 $! 2>/dev/null
wait
exit 1
"""


def campaign_of(case, **model):
    with chdir(case.folder):
        models = [case.model | {"retries": 0} | model]
        return Campaign(inputs=case.inputs, outputs=case.outputs, models=models, samples=1)


def _stop_once(case, directory, program):
    """Leave the run's folder as a job that has ended would."""
    script = case.folder.parent / f"{case.folder.name}-stopping"
    files = 2 + case.coast.shape[1] % 2
    script.write_text(STOPPING.format(program=program, record=case.folder / "restarted", files=files))
    script.chmod(0o755)
    campaign = campaign_of(case, program=str(script))
    workdir = Directory(directory).shared_run(campaign.hierarchy().column("sfincs", 0), 0)
    recorded(campaign, directory)
    workdir.mkdir(parents=True)
    model = module_of("sfincs").load(campaign, campaign.models[0])
    with suppress(RunFailure):
        model.function(campaign.constants, 0, 1, workdir, False)
    return campaign


def outputs_of(case, program=None):
    """By name, and the coordinate system of the maps."""
    directory = case.folder / "study.mlmf"
    program = program or case.model["name"]
    if case.model.get("restartable"):
        campaign = _stop_once(case, directory, program)
    else:
        campaign = campaign_of(case, program=program)
    result = mlmf_hpc.run(campaign, directory, site="serial")
    found = {name: np.array(output.mean) for name, output in result.outputs.items()}
    maps = Maps.of(StoredCampaign.open(directory), Request())
    return found | {own.output.name: own.flat(["mean"])["mean"] for own in maps}, maps[-1].grid.crs


def _fails_by_hand(case):
    folder = shutil.copytree(case.folder / "deck", case.folder / "unchanged")
    return subprocess.run(case.model["name"], cwd=folder, capture_output=True, check=False).returncode != 0


def faults(case, truths, program=None):
    """A line for each way in which the campaign is wrong. `truths` gives a case's values by hand."""
    try:
        found, crs = outputs_of(case, program)
    except MlmfError as error:
        if re.search(SOLVER_FAILED, str(error)) and _fails_by_hand(case):
            case.refusal = SOLVER_FAILED
        is_expected = case.refusal and re.search(case.refusal, str(error))
        return [] if is_expected else [f"it was refused: {error}"]
    if case.refusal:
        return [f"it was not refused with {case.refusal!r}"]
    systems = [own and coordinate_system(own) for own in (crs, case.crs)]
    return disagreements(found, truths(case)) + [f"its coordinate system is {crs}"] * (systems[0] != systems[1])
