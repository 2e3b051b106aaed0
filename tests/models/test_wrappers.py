"""The MPI launcher's environment inside a job."""

from mlmf_hpc.models import wrappers


def test_srun_does_not_inherit_the_binding_of_the_workers_own_step(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_CPU_BIND", "quiet,mask_cpu:0x3")
    monkeypatch.setenv("SLURM_CPU_BIND_LIST", "0x3")
    variables = wrappers.environment(2, "srun")
    assert variables["SLURM_JOB_ID"] == "7"
    assert not [name for name in variables if name.startswith("SLURM_CPU_BIND")]
