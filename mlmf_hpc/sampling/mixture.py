"""A learnt proposal: a mixture of normal distributions over the normal scores of a sample's uniform numbers.

Those scores are independent and standard whatever the inputs' distributions, dependence, types of event or catalogue.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array

# Beyond this score a uniform number would round to 1.
_FURTHEST = 8.0
MOST_CENTRES, _STEPS = 8, 25
# A coordinate of a centre is taken for noise if it lies within this many of its standard errors of 0.
NOISE = 1.5
FLATTENING = 0.3


class Mixture(NamedTuple):
    """Each component has the standard deviation `along` in the direction of its centre, and `across` in all others."""

    dimensions: list[int]  # the uniform numbers that it changes
    centres: list[list[float]]
    shares: list[float]
    along: list[float]
    across: list[float]
    ranking: dict[str, float] | None = None  # a catalogue's events are ordered by this weighted sum of its columns

    @classmethod
    def of(cls, keys: dict[str, Any]) -> "Mixture":
        return cls(**keys)

    def _directions(self) -> Array:
        centres = np.array(self.centres)
        return centres / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-300)

    def draw(self, uniforms: Array) -> Array:
        """Scores, from uniform numbers for the dimensions and a last one for the component."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, -1] * sum(self.shares))
        noise = special.ndtri(uniforms[:, :-1])
        directions = self._directions()[chosen]
        along, across = (np.array(spreads)[chosen, None] for spreads in (self.along, self.across))
        ahead = (noise * directions).sum(axis=1, keepdims=True) * directions
        return np.clip(np.array(self.centres)[chosen] + along * ahead + across * (noise - ahead), -_FURTHEST, _FURTHEST)

    def ratio(self, scores: Array) -> Array:
        """Its density over the standard one: 1 over the weight."""
        total = np.zeros(len(scores))
        squares = (scores**2).sum(axis=1)
        for centre, direction, share, along, across in zip(
            self.centres, self._directions(), self.shares, self.along, self.across, strict=True
        ):
            off = scores - centre
            ahead = (off * direction).sum(axis=1)
            along = along if direction.any() else across
            distance = (ahead / along) ** 2 + ((off**2).sum(axis=1) - ahead**2) / across**2
            scale = np.log(along) + (scores.shape[1] - 1) * np.log(across)
            total += share * np.exp(np.minimum((squares - distance) / 2 - scale, 600))
        return total / sum(self.shares)


def clusters(scores: Array, weights: Array) -> tuple[Array, Array]:
    """The centres and the shares of standard normal clusters that fit these points, with their number chosen by BIC."""
    # With flatter weights, a rare way of failing keeps its cluster, and one heavy weight gets none.
    flat = weights**FLATTENING / (weights**FLATTENING).sum()
    (count, width) = scores.shape
    effective = 1 / (flat @ flat)
    centres = (flat @ scores)[None]
    best = None
    for number in range(1, min(MOST_CENTRES, count) + 1):
        shares = np.full(number, 1 / number)
        for _ in range(_STEPS):
            fits = np.log(shares) + scores @ centres.T - (centres**2).sum(axis=1) / 2
            each = special.logsumexp(fits, axis=1)
            belonging = np.exp(fits - each[:, None]) + 1e-200
            shares = flat @ belonging
            centres = (belonging * flat[:, None]).T @ scores / shares[:, None]
        merit = effective * (flat @ each) - number * (width + 1) * np.log(effective + 1) / 4
        if best is None or merit > best[0]:
            best = merit, centres, belonging
        elif number > len(best[1]) + 1:
            break
        distances = ((scores[:, None] - centres) ** 2).sum(axis=2).min(axis=1)
        # Not the very furthest point, which is often only noise.
        centres = np.vstack([centres, scores[np.argsort(distances)[-1 - count // 20]]])
    assert best
    _, centres, belonging = best
    own = belonging * flat[:, None]
    errors = np.sqrt((own**2).sum(axis=0)) / own.sum(axis=0)
    centres = centres * (np.abs(centres) > NOISE * np.minimum(errors, 0.2)[:, None])
    # The true weights say how far out each centre lies, which one number can tell from few points.
    sizes = np.maximum(np.linalg.norm(centres, axis=1), 1e-100)
    true = belonging * weights[:, None] / weights.sum()
    reach = (true * (scores @ centres.T)).sum(axis=0) / true.sum(axis=0) / sizes
    return centres * (reach / sizes)[:, None], true.sum(axis=0)
