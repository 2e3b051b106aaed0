"""Independent scramblings of the Sobol sequence, interleaved: sample i belongs to scrambling i % 32.

SciPy gives the sequence. The scrambling is Owen's nested one, done here because SciPy's linear one has
heavy-tailed errors, which spoil intervals, and because stored samples must not depend on SciPy's version.

Owen (1995), "Randomly permuted (t,m,s)-nets and (t,s)-sequences".
"""

import warnings

import numpy as np

from mlmf_hpc import lazy_scipy as scipy
from mlmf_hpc.arrays import Array

# The standard error comes from the spread between scramblings. More give a steadier standard error, and fewer give
# longer, more accurate sequences. Changing it changes the samples of stored campaigns.
SCRAMBLINGS = 32
# Binary digits of a Sobol point: SciPy's default, which allows 2**30 points. Changing it changes stored samples too.
_BITS = 30
# Binary digits of a uniform number: those of a double's fraction.
_FRACTION_BITS = 52
# 128 KiB of 64-bit words. Fewer stay in the processor's cache, and more need fewer NumPy calls.
_VALUES_AT_ONCE = 2**14


def _hash(words: Array) -> Array:
    """The two rounds of SplitMix64's finaliser (Steele, Lea and Flood 2014), in place."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    return words


def _scramble(points: Array, keys: Array) -> Array:
    """Owen scrambling: a hash of the preceding bits decides whether to flip each bit. Bits past `_BITS` are random."""
    # The leading 1 tells apart prefixes that differ only in length.
    marked = points | np.uint64(1 << _BITS)
    digits = np.broadcast_to(points, np.broadcast_shapes(points.shape, keys.shape)).copy()
    for place in range(_BITS):
        prefixes = marked >> np.uint64(place + 1)
        flips = _hash(prefixes ^ keys) >> np.uint64(63)
        digits ^= flips << np.uint64(place)
    spare_bits = _FRACTION_BITS - _BITS
    random_digits = _hash(marked ^ keys) >> np.uint64(64 - spare_bits)
    fractions = (digits << np.uint64(spare_bits)) | random_digits
    return (fractions + 0.5) * 2.0**-_FRACTION_BITS


def _unscrambled(start: int, stop: int, dimensions: int) -> Array:
    """Points `start` to `stop` of the Sobol sequence, as integers of `_BITS` bits."""
    engine = scipy.stats.qmc.Sobol(dimensions, scramble=False, bits=_BITS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # SciPy warns unless a batch's size is a power of two.
        if start:
            engine.fast_forward(start)
        points = engine.random(stop - start)
    return (points * 2**_BITS).astype(np.uint64)


def sobol_uniforms(key: int, start: int, stop: int, dimensions: int, scramblings: int = SCRAMBLINGS) -> Array:
    """Rows `start` to `stop` of the interleaved scramblings, strictly inside (0, 1). `key` chooses the scramblings."""
    if not dimensions:
        return np.empty((stop - start, 0))
    first_point = start // scramblings
    end_point = -(-stop // scramblings)
    points = _unscrambled(first_point, end_point, dimensions)
    keys = np.random.Philox(key=key).random_raw((scramblings, dimensions))
    step = max(1, _VALUES_AT_ONCE // keys.size)
    blocks = [_scramble(points[i : i + step, None], keys) for i in range(0, len(points), step)]
    rows = np.concatenate(blocks).reshape(-1, dimensions)
    first_row = first_point * scramblings
    return rows[start - first_row : stop - first_row]
