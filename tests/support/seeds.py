"""Running one task on many seeds."""

import multiprocessing

_task = None


def _call(seed):
    return _task(seed)


def each_seed(task, seeds=300):
    """In two processes."""
    global _task  # A forked process inherits it, so it need not be pickled.
    _task = task
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return pool.map(_call, range(seeds), chunksize=5)
