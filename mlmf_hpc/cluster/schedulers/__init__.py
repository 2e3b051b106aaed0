"""Batch schedulers. To add one, write a module with a `Scheduler` and list it in `SCHEDULERS`."""

from mlmf_hpc.cluster.schedulers.lsf import Lsf
from mlmf_hpc.cluster.schedulers.pbs import Pbs
from mlmf_hpc.cluster.schedulers.protocol import Scheduler
from mlmf_hpc.cluster.schedulers.sge import GridEngine
from mlmf_hpc.cluster.schedulers.slurm import Slurm

SCHEDULERS: dict[str, Scheduler] = {"slurm": Slurm(), "pbs": Pbs(), "sge": GridEngine(), "lsf": Lsf()}
