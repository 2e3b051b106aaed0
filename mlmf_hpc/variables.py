"""The environment variables that tell a process what it may use. This imports nothing, so it can precede NumPy."""

THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# It lists the GPUs.
GPU_VARIABLE = "CUDA_VISIBLE_DEVICES"
