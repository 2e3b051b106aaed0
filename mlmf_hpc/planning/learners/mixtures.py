"""The proposals that a search samples from.

Each keeps a share of the inputs' own distribution, which bounds its weights (Hesterberg 1995), and a share of a wide
one, which looks for ways of failing that are not known.
"""

import math

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.numerics import TINY
from mlmf_hpc.sampling.mixture import Mixture
from mlmf_hpc.tuning import Tuning


def blind(dimensions: list[int], wide_share: float, reach: float, tuning: Tuning) -> Mixture:
    """Its wide part reaches so many standard deviations further out."""
    wide = round(math.sqrt(1 + reach**2 / len(dimensions)), 4)
    origin = [0.0] * len(dimensions)
    return Mixture(dimensions, [origin, origin], [tuning.defensive_share, wide_share], [1.0, wide], [1.0, wide])


def aimed(
    dimensions: list[int],
    centres: Array,
    shares: Array,
    tuning: Tuning,
    wide_share: float | None = None,
    narrow_spreads: Array | None = None,
) -> Mixture:
    """At each centre. If `narrow_spreads` are given, most of its samples have that spread along its direction."""
    distances = np.linalg.norm(centres, axis=1)
    mixture = blind(dimensions, wide_share or tuning.wide_shares[0], max(float(distances.min()), 2.0), tuning)
    # Rare ways of failing get more than their share, since they may have been misjudged.
    shares = (1 - sum(mixture.shares)) * np.sqrt(shares) / max(np.sqrt(shares).sum(), TINY)
    parts = [(shares, np.ones(len(shares)))]
    if narrow_spreads is not None:
        parts = [(shares * (1 - tuning.narrow_share), parts[0][1]), (shares * tuning.narrow_share, narrow_spreads)]
    for way, centre in enumerate(centres):
        for part_shares, spreads in parts:
            # Rounding makes the stored numbers the same on every processor, nearly always.
            mixture.centres.append(np.round(centre, 4).tolist())
            mixture.shares.append(round(float(part_shares[way]), 4))
            mixture.along.append(round(float(spreads[way]), 4))
            mixture.across.append(1.0)
    return mixture
