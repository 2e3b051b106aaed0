"""The Python interface. `mlmf_hpc` exports its names."""
