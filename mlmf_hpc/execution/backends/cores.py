"""This machine's cores and GPUs."""

import os

import psutil


def local_cores() -> int:
    """The number of physical cores, or fewer if this process is limited to fewer."""
    from dask.system import CPU_COUNT

    return min(CPU_COUNT, psutil.cpu_count(logical=False) or CPU_COUNT)


def visible_gpus() -> int:
    devices = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    return len([device for device in devices if device])
