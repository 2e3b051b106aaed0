"""What only the driver does to the shards: verify them, set damaged ones aside, and merge small ones."""

import os
import time
from contextlib import suppress
from itertools import chain

from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.directory import TEMPORARY, sync_folder
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Piece, Store
from mlmf_hpc.store.shard import DamagedShard

# The largest merged shard. A judgement: fewer files against a longer merge, and more runs lost if one is damaged.
MAX_SHARD_BYTES = 2**28
# Shards of this size are not merged, unless a column would then have more than this many. Set on the benchmark of
# 100 million vectorised runs, where copying shards otherwise took most of the time.
LARGE_SHARD_BYTES, MAX_LARGE_SHARDS = 2**23, 500
# While a campaign runs, neighbouring shards are merged once there are this many. A judgement: files against copying.
MERGE_AT = 12
# Temporary files older than this are deleted. A dead driver's workers may still be writing younger ones. A judgement:
# much longer than writing a shard takes, at the cost of some disk space.
ABANDONED_SECONDS = 600


def verify(store: Store, ledger: Ledger) -> None:
    """Read every shard against its checksums, and clear away what a killed driver left."""
    for shard in store.shards.values():
        try:
            whole = [Piece.whole(shard)]
            for _ in chain(store.blocks(whole, as_stored=True), store.field_blocks(whole)):
                pass
        except DamagedShard as damage:
            store.damaged[shard.name] = damage
    set_aside(store, ledger)
    _remove_covered(store)
    for path in store.directory.shards.glob(f".*{TEMPORARY}"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > ABANDONED_SECONDS:
                path.unlink()


def set_aside(store: Store, ledger: Ledger) -> None:
    """Move damaged shards to damaged/, so that their runs count as missing."""
    if not store.damaged:
        return
    store.directory.damaged.mkdir(exist_ok=True)
    for name in store.damaged:
        ledger.warn(f"shard {name} was damaged; it is set aside in damaged/ and its runs were ordered again")
        os.replace(store.directory.shards / name, store.directory.damaged / name)
        store.shards.pop(name, None)
    store.damaged.clear()
    store.scan()


def compact(store: Store, thoroughly: bool = False) -> None:
    """Merge neighbouring shards. The merged one is on disk before any of its parts is deleted."""
    merged = False
    for column, pieces in store.pieces.items():
        for group in _neighbours(pieces):
            while not thoroughly and len(group) > 1 and _size(group[:1]) > _size(group[1:]):
                # Leaving large shards alone means that a run is copied only about log n times.
                del group[0]
            if len(group) >= (2 if thoroughly else MERGE_AT):
                start = group[0].start
                stop = group[-1].stop
                stamp = store.new_stamp()
                contents = store.blocks(group, as_stored=True), group[0].shard.outputs, store.field_blocks(group)
                store.add(shard_file.write(store.directory, column, start, stop, stamp, *contents))
                merged = True
    if merged:
        sync_folder(store.directory.shards)
        _remove_covered(store)


def _size(pieces: list[Piece]) -> int:
    return sum((piece.stop - piece.start) * piece.shard.row_bytes + piece.shard.field_bytes for piece in pieces)


def _layout(piece: Piece) -> object:
    return piece.shard.outputs, piece.shard.row_bytes


def _neighbours(pieces: list[Piece]) -> list[list[Piece]]:
    """Groups of consecutive small pieces, each of which could be merged into one shard."""
    groups: list[list[Piece]] = []
    size = 0
    large = max(LARGE_SHARD_BYTES, _size(pieces) / MAX_LARGE_SHARDS)
    for piece in (piece for piece in pieces if _size([piece]) < large):
        size += _size([piece])
        last = groups[-1][-1] if groups else None
        follows = last and last.stop == piece.start and _layout(last) == _layout(piece)
        if not follows or size > MAX_SHARD_BYTES:
            groups.append([])
            size = _size([piece])
        groups[-1].append(piece)
    return groups


def _remove_covered(store: Store) -> None:
    """Delete the shards whose runs have all been replaced, unless they alone hold an output that was dropped."""
    visible = {piece.shard.name for pieces in store.pieces.values() for piece in pieces}
    for shard in [store.shards[name] for name in store.shards.keys() - visible]:
        pieces = store.within(shard.column, shard.start, shard.stop, whole=True)
        covering = [p for p in pieces if p.shard.outputs == shard.outputs or {*p.shard.outputs} >= {*shard.outputs}]
        if sum(min(p.stop, shard.stop) - max(p.start, shard.start) for p in covering) == shard.stop - shard.start:
            (store.directory.shards / shard.name).unlink(missing_ok=True)
            del store.shards[shard.name]
