"""What only the driver does to the shards: verify them, set damaged ones aside, and merge small ones."""

import os
import time
from contextlib import suppress

from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.directory import TEMPORARY, sync_folder
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Piece, Store
from mlmf_hpc.store.shard import DamagedShard

MAX_SHARD_BYTES = 2**28
# A shard of this size is not worth copying, unless its column would need more than this many of them.
AMPLE_BYTES, MOST_AMPLE = 2**23, 500
# While a campaign runs, neighbouring shards are merged once there are this many.
MERGE_AT = 12
# A dead driver's workers may still be writing files younger than this.
ABANDONED_SECONDS = 600


def verify(store: Store, ledger: Ledger) -> None:
    """Read every shard against its checksums, and clear away what a killed driver left."""
    for shard in store.shards.values():
        try:
            for _ in shard_file.blocks(store.directory, shard, shard.start, shard.stop):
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
    for column, pieces in store.pieces.items():
        for group in _neighbours(pieces):
            while not thoroughly and len(group) > 1 and _size(group[:1]) > _size(group[1:]):
                # Leaving large shards alone means that a run is copied only about log n times.
                del group[0]
            if len(group) >= (2 if thoroughly else MERGE_AT):
                start, stop, stamp = group[0].start, group[-1].stop, store.new_stamp()
                store.add(shard_file.write(store.directory, column, start, stop, stamp, store.blocks(group)))
                sync_folder(store.directory.shards)
                _remove_covered(store)


def _size(pieces: list[Piece]) -> int:
    return sum((piece.stop - piece.start) * piece.shard.row_bytes for piece in pieces)


def _neighbours(pieces: list[Piece]) -> list[list[Piece]]:
    groups: list[list[Piece]] = []
    size, ample = 0, max(AMPLE_BYTES, _size(pieces) / MOST_AMPLE)
    for piece in (piece for piece in pieces if _size([piece]) < ample):
        size += _size([piece])
        if not groups or groups[-1][-1].stop != piece.start or size > MAX_SHARD_BYTES:
            groups.append([])
            size = _size([piece])
        groups[-1].append(piece)
    return groups


def _remove_covered(store: Store) -> None:
    visible = {piece.shard.name for pieces in store.pieces.values() for piece in pieces}
    for name in store.shards.keys() - visible:
        (store.directory.shards / name).unlink(missing_ok=True)
        del store.shards[name]
