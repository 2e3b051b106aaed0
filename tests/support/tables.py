"""Inference on arrays, with no campaign."""

from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.estimators.nested import plain_mean
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.estimation import Estimation
from mlmf_hpc.inference.source import Table
from mlmf_hpc.tuning import DEFAULT_TUNING

PLAIN = Column("level0", "high", 0)


class CountingTable(Table):
    rows_read = 0

    def values(self, column, start, stop):
        self.rows_read += stop - start
        return super().values(column, start, stop)


def estimation_of(estimator, values, **keys):
    """`values` are by column, as (samples, cells)."""
    return Estimation(Table(values), Design(estimator, {column: len(rows) for column, rows in values.items()}, **keys))


def plain_sample(values, **keys):
    return estimation_of(plain_mean(PLAIN, DEFAULT_TUNING), {PLAIN: values}, **keys)
