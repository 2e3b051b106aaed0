"""The limits of floating point and of memory. None of them is tuned, and none is meant to change an answer."""

from collections.abc import Iterator

from mlmf_hpc.arrays import Array

# Keeps a quotient or a logarithm finite, and is far below any quantity in any units.
TINY = 1e-300
# A difference this small beside its terms is only rounding: a double has 16 digits, and sums lose a few.
ROUNDING = 1e-13
# Far beyond any limit on runs, and still an exact integer.
MAX_COUNT = 1e15
# The values that are held in memory at once.
VALUES_IN_MEMORY = 2**24
# The values that are worked on at once, which fit in a processor's cache.
VALUES_IN_CACHE = 2**19


def blocks(count: int, size: int) -> Iterator[range]:
    """Consecutive ranges of at most `size`, which together are `range(count)`."""
    size = max(size, 1)
    for start in range(0, count, size):
        yield range(start, min(start + size, count))


def evenly_chosen(positions: Array, most: int) -> Array:
    """Every so many of them, so that at most `most` are left."""
    return positions[:: len(positions) // most + 1]
