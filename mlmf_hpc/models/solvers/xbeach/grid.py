"""Resampling an XBeach deck."""

from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.models.solvers import grids, rivers
from mlmf_hpc.models.solvers.xbeach.deck import Deck

# The keywords of XBeach's other files that have a value for each point, which are interpolated linearly.
_SMOOTH = "xfile", "yfile", "ne_layer", "bedfricfile", "fwfile", "zsinitfile", "aquiferbotfile", "gw0file"
# Those of class numbers, which take the nearest point's value.
_CLASSES = ("veggiemapfile",)
_DEFAULT_LAYERS = 3


def _upwards(deck: Deck) -> float:
    """The factor from the values of the depfile to heights. By default they are depths."""
    return -1.0 if deck.number("posdwn", 1) > 0 else 1.0


def read_bed(deck: Deck) -> Array:
    return _upwards(deck) * grids.read_text(deck.needed_file("depfile"), deck.shape)


def _terrain(bed: Array) -> rivers.Terrain:
    """The sea lies before each row's first point."""
    boundary = np.zeros(bed.shape, bool)
    boundary[:, 0] = True
    return rivers.Terrain(bed, np.ones(bed.shape, bool), boundary)


def new_beds(deck: Deck, factor: float) -> tuple[Array, Array]:
    """The bed on another grid: as it is interpolated, and with its rivers and inlets open."""
    bed = read_bed(deck)
    plain = grids.resample(bed, grids.refined(deck.shape, factor))
    return plain, rivers.opened(_terrain(bed), _terrain(plain), np.zeros(bed.shape, bool))


def sediment_files(deck: Deck) -> list[Path]:
    """With several grain sizes, each has a file of its share in every layer of the bed."""
    count = int(deck.number("ngd", 1))
    paths = [deck.folder / f"gdist{size}.inp" for size in range(1, count + 1)]
    return [path for path in paths if count > 1 and path.exists()]


def resample(deck: Deck, factor: float) -> None:
    old = deck.shape
    new = grids.refined(old, factor)
    bed = _upwards(deck) * new_beds(deck, factor)[1]
    # All are read first, since two keywords may name one file.
    files = {path: key in _SMOOTH for key in (*_SMOOTH, *_CLASSES) if (path := deck.file(key))}
    values = {path: grids.resample(grids.read_text(path, old), new, smooth) for path, smooth in files.items()}
    for path in sediment_files(deck):
        layers = int(deck.number("nd", _DEFAULT_LAYERS))
        shares = grids.read_text(path, (layers * old[0], old[1])).reshape(layers, *old)
        values[path] = np.vstack([grids.resample(layer, new) for layer in shares])
    values[deck.needed_file("depfile")] = bed
    for path, own in values.items():
        grids.write_text(path, own)
    sizes = zip(("dy", "dx"), grids.stretch(old, new), strict=True)
    deck.set({"ny": new[0] - 1, "nx": new[1] - 1} | {k: deck.number(k) * s for k, s in sizes if k in deck.values})
