"""Batch schedulers. To add one, write a module with a `Scheduler` and list it in `SCHEDULERS`."""

from mlmf_hpc.execution.jobs.schedulers.lsf import Lsf
from mlmf_hpc.execution.jobs.schedulers.pbs import Pbs
from mlmf_hpc.execution.jobs.schedulers.protocol import Scheduler
from mlmf_hpc.execution.jobs.schedulers.sge import GridEngine
from mlmf_hpc.execution.jobs.schedulers.slurm import Slurm

SCHEDULERS: dict[str, Scheduler] = {"slurm": Slurm(), "pbs": Pbs(), "sge": GridEngine(), "lsf": Lsf()}
