"""The MPI launcher around a program, fitted to the job that the run is in."""

import os
import re
import socket
from collections.abc import Sequence
from pathlib import Path

from mlmf_hpc.variables import GPU_VARIABLE, THREAD_LIMITS

DEFAULT_LAUNCHER = ("mpiexec", "-n", "{{ cores }}")
# A job sets this if it holds one MPI run and has a task for each of its ranks.
HAS_RANKS = "MLMF_JOB_RANKS"
_NODE_FILE = ".mlmf-nodes"
# Several runs share a node, so none may pin its ranks to the first cores.
_UNPINNED = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "I_MPI_PIN": "0",
}


def environment(cores: int, launcher: str | None) -> dict[str, str]:
    """The environment variables for a run: ours, with thread limits set and adjusted for the MPI launcher."""
    inherited = dict(os.environ)
    if launcher and HAS_RANKS not in inherited:
        if Path(launcher).name.startswith(("mpiexec", "mpirun")):
            # The launcher would otherwise see a job of one task, and refuse a second rank or send it to another node.
            foreign = "SLURM_|PBS_|LSB_|PE_|PMIX?_"
            inherited = _UNPINNED | inherited
        else:
            # These describe our worker's own task, and not the model's ranks.
            foreign = "SLURM_(NTASKS_PER_NODE|CPU_BIND|OVERLAP|TRES_PER_TASK)"
        inherited = {name: value for name, value in inherited.items() if not re.match(foreign, name)}
    threads = 1 if launcher else cores
    return inherited | dict.fromkeys(THREAD_LIMITS, str(threads))


def node_file(workdir: Path, cores: int) -> dict[str, str]:
    """Some launchers, such as Cray's mpiexec, need PBS's list of nodes. A run that shares its job gets its own."""
    if HAS_RANKS in os.environ or "PBS_NODEFILE" not in os.environ:
        return {}
    (workdir / _NODE_FILE).write_text(f"{socket.gethostname()}\n" * cores)
    return {"PBS_NODEFILE": str(workdir / _NODE_FILE)}


def placed(launcher: Sequence[str], cores: int, gpus: int) -> list[str]:
    """The launcher's words. srun is kept to this node, which has the run's folder, and to the run's CPUs and GPUs."""
    program, *options = launcher
    node = os.environ.get("SLURMD_NODENAME")
    if Path(program).name != "srun" or HAS_RANKS in os.environ or not node:
        return list(launcher)
    on_this_node = [program, "--nodes=1", f"--nodelist={node}"]
    if "SLURM_STEP_ID" in os.environ and "MLMF_JOB_OVERLAPS" not in os.environ:
        # The worker's own step holds every CPU, so the runs must overlap it, and the kernel spreads them.
        return [*on_this_node, "--overlap", "--cpu-bind=none", *options, *_own_gpus_only(gpus)]
    options = [option for option in options if option != "--overlap"]
    return [
        *on_this_node,
        "--exact",
        "--cpus-per-task=1",
        *_memory_options(cores),
        *_gpu_options(gpus, options),
        *options,
    ]


def _own_gpus_only(gpus: int) -> list[str]:
    """Slurm shows a step that overlaps others all their GPUs."""
    if not gpus or GPU_VARIABLE not in os.environ:
        return []
    return ["env", f"{GPU_VARIABLE}={os.environ[GPU_VARIABLE]}"]


def _gpu_options(gpus: int, given: Sequence[str]) -> list[str]:
    """A step that names no GPUs takes all of the job's, and the next one would wait for them."""
    is_chosen = any(option.startswith(("--gres", "--gpus", "-G")) for option in given)
    if is_chosen or not os.environ.get("SLURM_GPUS_ON_NODE"):
        return []
    return [f"--gres=gpu:{gpus}" if gpus else "--gres=none"]


def _memory_options(cores: int) -> list[str]:
    """The run's share of the job's memory. A step that names none takes it all, and the next one would wait for it."""
    job_mebibytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    job_cores = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if not job_mebibytes.isdigit() or not job_cores.isdigit():
        return []
    mebibytes = max(int(job_mebibytes) * cores // int(job_cores), 1)
    return [f"--mem={mebibytes}M"]
