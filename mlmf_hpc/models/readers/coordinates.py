"""Finding the variables of a file that hold a map's x and y, when the reader does not name them."""

from collections.abc import Callable

from mlmf_hpc.fields import building, cf
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.variables import File, FileVariable, is_time


def _dims_of(file: File, name: str) -> set[str]:
    """Empty if the file has no such variable."""
    if name not in file:
        return set()
    return set(file.variable(name).dims)


def _spelt(name: str, fits: Callable[[str], bool]) -> str | None:
    return next(filter(fits, (name, name.upper(), name.capitalize())), None)


def _usual_pair(fits: Callable[[str], bool]) -> tuple[str, ...]:
    """The first of the usual names for x and y that both fit, or ()."""
    for usual_x, usual_y in building.COORDINATE_NAMES:
        x = _spelt(usual_x, fits)
        y = _spelt(usual_y, fits)
        if x and y:
            return x, y
    return ()


def _marked_pair(file: File, fits: Callable[[str], bool]) -> tuple[str, ...]:
    """Those that their attributes mark as x and y, or ()."""
    return tuple(cf.marked_coordinates({name: file.attributes(name) for name in filter(fits, file.names())}))


def for_place(file: File, data: FileVariable, what: str, count: int) -> tuple[str, ...]:
    """The coordinates of a place with `count` entries, by their usual names or those of the dimensions."""
    space = [dim for dim in data.dims if not is_time(dim)]

    def fits(name: str) -> bool:
        along = _dims_of(file, name)
        return bool(along) and along.issubset(space)

    if count == 2:
        pair = _usual_pair(fits) or _marked_pair(file, fits)
        if pair:
            return pair
    else:
        x = _spelt("x", fits)
        if x:
            return (x,)
    if len(space) == count and all(map(fits, space)):
        return tuple(reversed(space))
    raise RunFailure(f"{what} has no coordinates named {' and '.join('xy'[:count])}; name them in coordinates")


def for_field(file: File, dims: list[str], long_dims: list[str]) -> tuple[str, ...]:
    """Those with the usual names or attributes, or else those named for their dimensions, or else none."""

    def fits(name: str) -> bool:
        along = _dims_of(file, name)
        return along.issubset(dims) and not along.isdisjoint(long_dims)

    pair = _usual_pair(fits)
    if not pair and len(long_dims) == 2:
        pair = _marked_pair(file, fits)
    if not pair and all(map(fits, long_dims)):
        return tuple(reversed(long_dims))
    return pair
