"""What only the driver does to the shards: verify them, set damaged ones aside, and merge small ones."""

import os
import time
from contextlib import suppress
from itertools import chain

from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.directory import TEMPORARY, sync_folder
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Piece, Store
from mlmf_hpc.store.shard import DamagedShard, Shard

# The largest merged shard. A larger one means fewer files, but a longer merge, and more runs lost if it is damaged.
MAX_SHARD_BYTES = 2**28
# Shards of this size are not merged. Set on the benchmark of 100 million vectorised runs, where copying shards
# otherwise took most of the time.
LARGE_SHARD_BYTES = 2**23
# They are merged after all if a column would otherwise have more than this many.
MAX_LARGE_SHARDS = 500
# While a campaign runs, neighbouring shards are merged once there are this many. It trades files against copying.
MERGE_AT = 12
# Temporary files older than this are deleted. A dead driver's workers may still be writing younger ones. It is much
# longer than writing a shard takes, at the cost of some disk space.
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
    least_pieces = 2 if thoroughly else MERGE_AT
    for pieces in store.pieces.values():
        for group in _neighbours(pieces):
            while not thoroughly and len(group) > 1 and _size(group[:1]) > _size(group[1:]):
                # Leaving large shards alone means that a run is copied only about log n times.
                del group[0]
            if len(group) >= least_pieces:
                store.add(_merge(store, group))
                merged = True
    if merged:
        sync_folder(store.directory.shards)
        _remove_covered(store)


def _merge(store: Store, group: list[Piece]) -> Shard:
    first = group[0]
    return shard_file.write(
        store.directory,
        first.shard.column,
        start=first.start,
        stop=group[-1].stop,
        stamp=store.new_stamp(),
        blocks=store.blocks(group, as_stored=True),
        outputs=first.shard.outputs,
        fields=store.field_blocks(group),
    )


def _size(pieces: list[Piece]) -> int:
    """In bytes, before compression."""
    return sum((piece.stop - piece.start) * piece.shard.row_bytes + piece.shard.field_bytes for piece in pieces)


def _can_follow(earlier: Piece, later: Piece) -> bool:
    same_layout = earlier.shard.outputs == later.shard.outputs and earlier.shard.row_bytes == later.shard.row_bytes
    return earlier.stop == later.start and same_layout


def _neighbours(pieces: list[Piece]) -> list[list[Piece]]:
    """Groups of consecutive small pieces, each of which could be merged into one shard."""
    groups: list[list[Piece]] = []
    group_bytes = 0
    large_bytes = max(LARGE_SHARD_BYTES, _size(pieces) / MAX_LARGE_SHARDS)
    for piece in pieces:
        piece_bytes = _size([piece])
        if piece_bytes >= large_bytes:
            continue
        if groups and _can_follow(groups[-1][-1], piece) and group_bytes + piece_bytes <= MAX_SHARD_BYTES:
            groups[-1].append(piece)
            group_bytes += piece_bytes
        else:
            groups.append([piece])
            group_bytes = piece_bytes
    return groups


def _remove_covered(store: Store) -> None:
    """Delete the shards whose runs have all been replaced, unless they alone hold an output that was dropped."""
    visible = {piece.shard.name for pieces in store.pieces.values() for piece in pieces}
    for name in store.shards.keys() - visible:
        if _is_covered(store, store.shards[name]):
            (store.directory.shards / name).unlink(missing_ok=True)
            del store.shards[name]


def _is_covered(store: Store, shard: Shard) -> bool:
    covered_runs = 0
    for piece in store.within(shard.column, shard.start, shard.stop, whole=True):
        outputs = piece.shard.outputs
        # Comparing the tuples first saves making sets of thousands of names.
        if outputs == shard.outputs or set(outputs) >= set(shard.outputs):
            covered_runs += min(piece.stop, shard.stop) - max(piece.start, shard.start)
    return covered_runs == shard.stop - shard.start
