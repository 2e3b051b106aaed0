"""Orders that are left in a directory which has no driver."""

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.dispatch.job_dispatcher import record_outcomes
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.workers import Ended
from mlmf_hpc.execution.jobs import accounts
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.store.directory import Directory


def has_orders(directory: Directory) -> bool:
    return bool(OrderFolder(directory).listing().owners)


def may_be_at_work(directory: Directory) -> bool:
    """Whether a job in the queue may have one of the orders, or may yet claim it."""
    if not has_orders(directory):
        return False
    scheduler = accounts.last_scheduler(directory)
    try:
        return not scheduler or bool(accounts.in_queue(scheduler, directory, driver=False))
    except ClusterError:
        return True


def close(directory: Directory) -> None:
    """In a locked directory whose jobs have ended: log what their orders lost, and delete those."""
    folder = OrderFolder(directory)
    orders, listing = folder.orders()
    if orders:
        opened = StoredCampaign.open(directory.root)
        # A failure that no driver has heard of is met again, if it is still there.
        ended = [Ended(order, folder.last_word(order.name), is_of_other_code=True) for order in orders]
        record_outcomes(RunBook(opened.campaign, opened.store, opened.ledger), ended)
    folder.sweep(listing, [])
