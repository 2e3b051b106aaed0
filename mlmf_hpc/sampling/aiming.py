"""The proposals that a search samples from.

Each keeps a share of the inputs' own distribution, which bounds its weights (Hesterberg 1995). A search for a rare
event also keeps a share of a wide one, which looks for ways of failing that are not known.
"""

import math

import numpy as np
from scipy.spatial import distance

from mlmf_hpc.arrays import Array
from mlmf_hpc.numerics import TINY
from mlmf_hpc.sampling.mixture import Mixture, clusters
from mlmf_hpc.tuning import Tuning

# The components of a blind mixture, which come first in every other.
_BLIND = 2


def blind(dimensions: list[int], wide_share: float, reach: float, tuning: Tuning) -> Mixture:
    """Its wide part reaches so many standard deviations further out."""
    wide = round(math.sqrt(1 + reach**2 / len(dimensions)), 4)
    origin = [0.0] * len(dimensions)
    return Mixture(dimensions, [origin, origin], [tuning.defensive_share, wide_share], [1.0, wide], [1.0, wide])


def aimed(dimensions: list[int], centres: Array, shares: Array, wide_share: float, tuning: Tuning) -> Mixture:
    """At each centre, with a spread of 1."""
    distances = np.linalg.norm(centres, axis=1)
    mixture = blind(dimensions, wide_share, max(float(distances.min()), 2.0), tuning)
    # Rare ways of failing get more than their share, since they may have been misjudged.
    shares = (1 - sum(mixture.shares)) * np.sqrt(shares) / max(np.sqrt(shares).sum(), TINY)
    # Rounding makes the stored numbers the same on every processor, nearly always.
    return mixture._replace(
        centres=mixture.centres + centres.round(4).tolist(),
        shares=mixture.shares + shares.round(4).tolist(),
        along=mixture.along + [1.0] * len(shares),
        across=mixture.across + [1.0] * len(shares),
    )


def narrowed(mixture: Mixture, tuning: Tuning, shapes: Array | None = None) -> Mixture:
    """Most of each aimed component is moved to a narrower twin, since failures crowd near a limit.

    Without `shapes`, one for each, a twin is narrow along its centre's direction.
    """
    centres = mixture.centres[_BLIND:]
    shares = np.array(mixture.shares[_BLIND:])
    along = tuning.narrow_spread / np.maximum(np.linalg.norm(centres, axis=1), tuning.narrow_spread)
    parts = np.outer([1 - tuning.narrow_share, tuning.narrow_share], shares)
    return mixture._replace(
        centres=mixture.centres + centres,
        shares=mixture.shares[:_BLIND] + parts.ravel().round(4).tolist(),
        along=mixture.along + along.round(4).tolist(),
        across=mixture.across + [1.0] * len(centres),
        shapes=None if shapes is None else [None] * len(mixture.centres) + shapes.round(4).tolist(),
    )


def following(dimensions: list[int], scores: Array, masses: Array, tuning: Tuning) -> Mixture:
    """Like the distribution that has these masses at these scores.

    Each cluster gets a ladder of narrow components along its direction. So few samples lie beyond the last, where a
    spread of 1 would draw events a thousand times as rare.
    """
    origin = np.zeros(len(dimensions))
    components = [(origin, tuning.ordinary_share, 1.0)]
    if dimensions:
        evenly = (np.arange(tuning.followed_points) + 0.5) / tuning.followed_points
        points = scores[np.searchsorted(np.cumsum(masses), evenly * masses.sum())]
        centres, _ = clusters(points, np.ones(len(points)))
        nearest = distance.cdist(points, centres).argmin(axis=1)
        for cluster, centre in enumerate(centres):
            direction = centre / max(float(np.linalg.norm(centre)), TINY)
            reaches = np.sort(points[nearest == cluster] @ direction)
            for rung in filter(len, np.array_split(reaches, tuning.rungs)):
                share = (1 - tuning.ordinary_share) * len(rung) / len(points)
                spread = max(rung.std(), tuning.least_rung_spread)
                components.append((rung.mean() * direction, share, spread))
    places, shares, spreads = (np.round(part, 3) + 0.0 for part in zip(*components, strict=True))
    return Mixture(dimensions, places.tolist(), shares.tolist(), spreads.tolist(), [1.0] * len(shares))
