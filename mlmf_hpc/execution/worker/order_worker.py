"""The process of a job that runs an order. It reads and writes only files, and needs no driver."""

import logging
import math
import os
import pickle
import queue
import signal
import threading
from contextlib import suppress

from mlmf_hpc.errors import MlmfError
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.execution.worker import node, processes
from mlmf_hpc.execution.worker.order_runner import OrderRunner
from mlmf_hpc.store.directory import Directory

log = logging.getLogger("mlmf_hpc")


def carry_out(directory: Directory, name: str) -> None:
    # A script that was written by hand may not say which job this is.
    job = ThisJob.find() or ThisJob(f"process-{os.getpid()}", start=0.0, seconds=math.inf, cores=0, has_workers=False)
    runner = OrderRunner.claiming(directory, OrderFolder(directory), name, job)
    if not runner:
        log.info("the order %s was withdrawn or another job has it, so there is nothing to do", name)
        return
    for number in processes.ENDING_SIGNALS:
        signal.signal(number, runner.end_soon)
    order = runner.order
    try:
        setup: node.Setup = pickle.loads(runner.read_setup())
        models = tuple({batch.column.model for batch in order.batches})
        draws = any(batch.drawn is None for batch in order.batches)
        setup = setup._replace(manifest=str(directory.manifest), models=models, draws=draws)
        report = node.open_node(*setup, slots=0)
        log.info("running the order %s on %s with %d cores", name, report.host, order.cores)
        runner.run(_Slots(setup.token), report, setup.most_rows)
    except MlmfError as error:
        runner.fail(error)
    finally:
        node.close_all()
    runner.answer()


class _Slots:
    """Each batch has a thread, which waits for its supervisor."""

    def __init__(self, token: str) -> None:
        self._token = token
        self._ended: queue.SimpleQueue[tuple[Batch, Receipt]] = queue.SimpleQueue()

    def start(self, batch: Batch) -> None:
        threading.Thread(target=self._run, args=[batch], daemon=True).start()

    def _run(self, batch: Batch) -> None:
        receipt = Receipt()
        try:
            with suppress(EOFError):  # The node is closing.
                receipt = node.run_batch(self._token, pickle.dumps(batch))
        except MlmfError as error:
            receipt = Receipt(error=error)
        finally:
            self._ended.put((batch, receipt))

    def finished(self, timeout: float) -> tuple[Batch, Receipt] | None:
        with suppress(queue.Empty):
            return self._ended.get(timeout=timeout)
        return None

    def stop(self) -> None:
        node.close_all()
