"""A driver's hold on its directory, as the code that handles jobs needs it."""

from collections.abc import Callable
from typing import NamedTuple

from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.outages import Outages


class Tenure(NamedTuple):
    directory: Directory
    ledger: Ledger
    outages: Outages
    confirm: Callable[[], None]  # raises if another driver has taken over
