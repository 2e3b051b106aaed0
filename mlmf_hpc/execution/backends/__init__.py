"""Where workers come from: this process, this machine, a dask client or a batch queue."""
