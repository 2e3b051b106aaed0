"""Independent scramblings of the Sobol sequence, interleaved: sample i belongs to scrambling i % 32.

SciPy gives the sequence. The scrambling is Owen's nested one, done here because SciPy's linear one has
heavy-tailed errors, which spoil intervals, and because stored samples must not depend on SciPy's version.
"""

import warnings

import numpy as np
from scipy.stats import qmc

from mlmf_hpc.arrays import Array

# The standard error comes from the spread between scramblings. The count is a judgement: more give a steadier standard
# error, and fewer give longer, more accurate sequences. Changing it or _BITS changes the samples of stored campaigns.
SCRAMBLINGS = 32
_BITS = 30  # SciPy's default, which allows 2**30 points
# 128 KiB of 64-bit words. A judgement between staying in the processor's cache and making few NumPy calls.
_VALUES_AT_ONCE = 2**14


def _mix(words: Array) -> Array:
    """The finaliser of SplitMix64, in place."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words


def _scramble(points: Array, keys: Array) -> Array:
    """Owen scrambling: a hash of the preceding bits decides whether to flip each bit. Bits past `_BITS` are random."""
    marked = points | np.uint64(1 << _BITS)
    digits = np.broadcast_to(points, np.broadcast_shapes(points.shape, keys.shape)).copy()
    for place in range(_BITS):
        digits ^= _mix((marked >> np.uint64(place + 1)) ^ keys) >> np.uint64(63) << np.uint64(place)
    rest = _mix(marked ^ keys) >> np.uint64(12 + _BITS)
    return ((digits << np.uint64(52 - _BITS) | rest) + 0.5) * 2.0**-52


def sobol_uniforms(key: int, start: int, stop: int, dimensions: int, scramblings: int = SCRAMBLINGS) -> Array:
    if not dimensions:
        return np.empty((stop - start, 0))
    first = start // scramblings
    last = -(-stop // scramblings)
    engine = qmc.Sobol(dimensions, scramble=False, bits=_BITS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # SciPy warns unless a batch's size is a power of two.
        points = ((engine.fast_forward(first) if first else engine).random(last - first) * 2**_BITS).astype(np.uint64)
    keys = np.random.Philox(key=key).random_raw((scramblings, dimensions))
    step = max(1, _VALUES_AT_ONCE // keys.size)
    blocks = [_scramble(points[i : i + step, None], keys) for i in range(0, len(points), step)]
    return np.concatenate(blocks).reshape(-1, dimensions)[start - first * scramblings :][: stop - start]
