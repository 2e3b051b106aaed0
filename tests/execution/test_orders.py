import pytest

from mlmf_hpc import ClusterError, InputError, ModelError
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.orders import Outcome
from mlmf_hpc.execution.worker.field_sheet import ChangingGrid, MisfitGrid
from mlmf_hpc.store.directory import Directory


@pytest.mark.parametrize(
    ("raised", "caught"), [(ChangingGrid, ModelError), (MisfitGrid, InputError), (ClusterError, ClusterError)]
)
def test_an_error_in_a_job_of_its_own_keeps_its_kind(tmp_path, raised, caught):
    batch = Batch(Column("level0", "m", 0), 0, 1, 1)
    folder = OrderFolder(Directory(tmp_path))
    folder.make()
    folder.write_outcome("o", Outcome("node", receipts=[(batch, Receipt(error=raised("why")))]))
    [(_, receipt)] = folder.outcome("o").receipts
    assert (type(receipt.error), str(receipt.error)) == (caught, "why")
