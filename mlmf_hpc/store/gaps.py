"""A store as if the runs in progress had been skipped. It is only for forecasts: slow runs are no random few."""

import copy

import numpy as np

from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.store.runs import Piece, Store
from mlmf_hpc.store.shard import SKIPPED, Rows, Shard


class GapsSkipped(Store):
    def __init__(self, store: Store, lengths: Lengths) -> None:
        vars(self).update(vars(store))
        self.pieces = {column: copy.copy(pieces) for column, pieces in store.pieces.items()}
        self._stand_ins: dict[Shard, Piece] = {}  # each with a stored piece, whose rows have the same form
        for column, length in lengths.items():
            if self.pieces.get(column):
                self._fill(column, min(length, self.pieces[column][-1].stop))

    def _fill(self, column: Column, length: int) -> None:
        pieces = self.pieces[column]
        like = pieces[0]
        tally = self.tally(column)
        each = tally.core_seconds / max(tally.completed + tally.failed, 1)
        for gap in self.gaps(column, length):
            shard = like.shard._replace(name="", start=gap.start, stop=gap.stop, field_bytes=0)
            self._stand_ins[shard] = like
            pieces.append(Piece(shard, gap.start, gap.stop, len(gap), each * len(gap), reused=0))
        pieces.sort(key=lambda piece: piece.start)

    def _rows(self, shard: Shard, start: int, stop: int, *names: str) -> Rows:
        like = self._stand_ins.get(shard)
        if not like:
            return super()._rows(shard, start, stop, *names)
        first = super()._rows(like.shard, like.start, like.start + 1, *names)
        rows = {name: np.repeat(values, stop - start, axis=0) for name, values in first.items()}
        for name, value in ("outputs", np.nan), ("status", SKIPPED):
            if name in rows:
                rows[name][:] = value
        return rows
