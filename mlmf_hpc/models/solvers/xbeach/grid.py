"""Resampling an XBeach deck."""

from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.models.solvers import grids, rivers
from mlmf_hpc.models.solvers.xbeach.deck import XBeachDeck

# The keywords of XBeach's other files that have a value for each point, which are interpolated linearly.
_SMOOTH = "xfile", "yfile", "ne_layer", "bedfricfile", "fwfile", "zsinitfile", "aquiferbotfile", "gw0file"
# Those of class numbers, which take the nearest point's value.
_CLASSES = ("veggiemapfile",)
# XBeach's default for nd, the number of layers in the bed.
_DEFAULT_LAYERS = 3


def _upwards(deck: XBeachDeck) -> float:
    """The factor from the values of the depfile to heights. By default they are depths."""
    return -1.0 if deck.number("posdwn", 1) > 0 else 1.0


def read_bed(deck: XBeachDeck) -> Array:
    return _upwards(deck) * grids.read_text(deck.needed_file("depfile"), deck.shape)


def _terrain(bed: Array) -> rivers.Terrain:
    """The sea lies before each row's first point."""
    boundary = np.zeros(bed.shape, bool)
    boundary[:, 0] = True
    return rivers.Terrain(bed, np.ones(bed.shape, bool), boundary)


def new_beds(deck: XBeachDeck, factor: float) -> tuple[Array, Array]:
    """The bed on another grid: as it is interpolated, and with its rivers and inlets open."""
    bed = read_bed(deck)
    plain = grids.resample(bed, grids.refined(deck.shape, factor))
    return plain, rivers.opened(_terrain(bed), _terrain(plain), np.zeros(bed.shape, bool))


def sediment_files(deck: XBeachDeck) -> list[Path]:
    """With several grain sizes, each has a file of its share in every layer of the bed."""
    count = int(deck.number("ngd", 1))
    if count <= 1:
        return []
    paths = [deck.folder / f"gdist{size}.inp" for size in range(1, count + 1)]
    return [path for path in paths if path.exists()]


def resample(deck: XBeachDeck, factor: float) -> None:
    old = deck.shape
    new = grids.refined(old, factor)
    _, bed = new_beds(deck, factor)

    # All files are read before any is written, since two keywords may name one file.
    is_smooth = {}
    for key in (*_SMOOTH, *_CLASSES):
        path = deck.file(key)
        if path:
            is_smooth[path] = key in _SMOOTH
    resampled = {path: grids.resample(grids.read_text(path, old), new, smooth) for path, smooth in is_smooth.items()}
    for path in sediment_files(deck):
        layers = int(deck.number("nd", _DEFAULT_LAYERS))
        shares = grids.read_text(path, (layers * old[0], old[1])).reshape(layers, *old)
        resampled[path] = np.vstack([grids.resample(layer, new) for layer in shares])
    resampled[deck.needed_file("depfile")] = _upwards(deck) * bed
    for path, values in resampled.items():
        grids.write_text(path, values)

    changes: dict[str, float] = {"ny": new[0] - 1, "nx": new[1] - 1}
    for key, stretch in zip(("dy", "dx"), grids.stretch(old, new), strict=True):
        if key in deck.values:
            changes[key] = deck.number(key) * stretch
    deck.set(changes)
