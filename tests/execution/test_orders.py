import json
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc import ClusterError, InputError, ModelError
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution import activity
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.orders import Order, Outcome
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


@given(st.permutations(["job a", "job b", "withdraw", "job a again"]))
def test_an_order_has_one_owner_whoever_comes_first(tmp_path_factory, steps):
    folder = OrderFolder(Directory(tmp_path_factory.mktemp("orders")))
    folder.make()
    folder.post(Order("7[1].pbs", [Batch(Column("level0", "m", 0), 0, 1, 1)], cores=1))
    winners = set()
    for step in steps:
        who = step.removesuffix(" again")
        if folder.withdraw("7[1].pbs") if step == "withdraw" else folder.claim("7[1].pbs", who):
            winners.add(who)
    assert winners == {steps[0].removesuffix(" again")}
    assert folder.listing().owners == ({} if steps[0] == "withdraw" else {"7[1].pbs": winners.pop()})


def test_an_order_of_release_0_2_belongs_to_the_job_that_it_names(tmp_path):
    folder = OrderFolder(Directory(tmp_path))
    folder.make()
    batch = {"column": ["level0", "m", 0], "start": 3, "stop": 5, "stamp": 1, "known": None, "inputs": None}
    keys = {"name": "a1", "batches": [batch], "cores": 1, "job": "42", "setup": "s.setup", "shape": 0, "code": "c"}
    folder.write("a1.json", json.dumps(keys).encode())
    [order], _ = folder.orders()
    assert (order.job, order.batches[0].size) == ("42", 2)


@given(st.lists(st.tuples(st.floats(0, 100), st.integers(0, 8)), max_size=400))
def test_a_workers_activity_stays_short_and_keeps_its_total(changes):
    clock = SimpleNamespace(now=0.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(activity, "time", SimpleNamespace(monotonic=lambda: clock.now, time=lambda: clock.now))
        record = activity.Activity("job", "node", 8, 0.0)
        for seconds, busy in changes:
            record.change(busy)
            clock.now += seconds
        spans = record.take()["spans"]
    total = sum((end - start) * busy for (start, _), (end, busy) in zip([(0, 0), *spans], spans, strict=False))
    assert len(spans) <= activity.SPANS + 1
    assert total == pytest.approx(
        sum(seconds * busy for seconds, busy in changes), rel=1e-3, abs=0.3 + 1e-3 * clock.now
    )
