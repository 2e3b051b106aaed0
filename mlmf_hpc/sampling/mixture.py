"""A learnt proposal: a mixture of normal distributions over the normal scores of a sample's uniform numbers.

Those scores are independent and standard whatever the inputs' distributions, dependence, types of event or catalogue.
`planning/learners/` fits the mixture to an emulator's failures, or by the cross-entropy method (de Boer, Kroese, Mannor
and Rubinstein 2005). Scores, centres and spreads are all in standard deviations.
"""

from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc import lazy_scipy as scipy
from mlmf_hpc.arrays import Array
from mlmf_hpc.sampling.scores import MAX_SCORE

# The logarithm of a density ratio is capped at this, since exp overflows a double above 709.
_MAX_LOG_RATIO = 600
# More clusters can follow more ways of failing, but each further one needs another fit.
_MAX_CLUSTERS = 8
# Iterations in the fit of one number of clusters. More come nearer to convergence, and take longer.
_EM_STEPS = 25
# A coordinate of a centre is taken for noise if it lies within this many of its standard errors of 0.
_NOISE_STANDARD_ERRORS = 1.5
# The standard error in that test is capped at this, so that a cluster of few points keeps its large coordinates.
_MAX_STANDARD_ERROR = 0.2
# Weights are raised to this power for clustering; 1 would keep them, and 0 would make them equal. With flatter weights,
# a rare way of failing keeps its cluster, and one heavy weight gets none.
_WEIGHT_POWER = 0.3
# A new cluster starts at the point that one in this many lie beyond. The very furthest is often only noise.
_OUTLIERS_ONE_IN = 20


class Mixture(NamedTuple):
    """Each component has the standard deviation `along` in the direction of its centre, and `across` in all others."""

    dimensions: list[int]  # the uniform numbers that it changes
    centres: list[list[float]]
    shares: list[float]
    along: list[float]
    across: list[float]
    ranking: dict[str, float] | None = None  # a catalogue's events are ordered by this weighted sum of its columns
    # By component: a symmetric matrix that turns standard normal offsets into its own, in place of the two spreads.
    shapes: list[list[list[float]] | None] | None = None
    odds: str | None = None  # how much more often each of a catalogue's events is drawn; see `catalogue.spelt`

    @classmethod
    def of(cls, keys: dict[str, Any]) -> "Mixture":
        return cls(**keys)

    def _directions(self) -> Array:
        centres = np.array(self.centres)
        return centres / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-300)

    def draw(self, uniforms: Array) -> Array:
        """Scores, from uniform numbers for the dimensions and a last one for the component."""
        components = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, -1] * sum(self.shares))
        centres = np.array(self.centres)[components]
        directions = self._directions()[components]
        along = np.array(self.along)[components, None]
        across = np.array(self.across)[components, None]
        noise = scipy.special.ndtri(uniforms[:, :-1])
        noise_along = (noise * directions).sum(axis=1, keepdims=True) * directions
        scores = centres + along * noise_along + across * (noise - noise_along)
        for component, shape in enumerate(self.shapes or ()):
            if shape:
                rows = components == component
                scores[rows] = centres[rows] + (noise[rows, None, :] * np.array(shape)).sum(axis=2)
        return np.clip(scores, -MAX_SCORE, MAX_SCORE)

    def ratio(self, scores: Array) -> Array:
        """Its density over the standard normal one, which is 1 over the importance weight."""
        total = np.zeros(len(scores))
        squared_norms = (scores**2).sum(axis=1)
        for component, share in enumerate(self.shares):
            squared_distances, log_scale = self._standardised(component, scores)
            log_ratios = (squared_norms - squared_distances) / 2 - log_scale
            total += share * np.exp(np.minimum(log_ratios, _MAX_LOG_RATIO))
        return total / sum(self.shares)

    def _standardised(self, component: int, scores: Array) -> tuple[Array, float]:
        """The squared distances from its centre in its own standard deviations, and the logarithm of their product."""
        offsets = scores - self.centres[component]
        shape = self.shapes[component] if self.shapes else None
        if shape:
            # A sum for each sample, since a matrix product's last bits depend on how many there are.
            standard = np.einsum("nj,ij->ni", offsets, np.linalg.inv(shape))
            return (standard**2).sum(axis=1), np.linalg.slogdet(shape).logabsdet
        direction = self._directions()[component]
        across = self.across[component]
        along = self.along[component] if direction.any() else across  # At the origin, all directions are alike.
        offsets_along = (offsets * direction).sum(axis=1)
        squares_across = (offsets**2).sum(axis=1) - offsets_along**2
        squared_distances = (offsets_along / along) ** 2 + squares_across / across**2
        return squared_distances, np.log(along) + (scores.shape[1] - 1) * np.log(across)

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value or key not in ("shapes", "odds")}


class _ClusterFit(NamedTuple):
    centres: Array  # by cluster and dimension
    responsibilities: Array  # by point and cluster: the probability that the point belongs to it
    log_likelihood: float  # the weighted mean over the points, relative to the standard normal distribution


def clusters(scores: Array, weights: Array) -> tuple[Array, Array]:
    """The centres and the shares of normal clusters of variance 1 that fit these weighted points."""
    flattened = weights**_WEIGHT_POWER / (weights**_WEIGHT_POWER).sum()
    fit = _best_fit(scores, flattened)
    centres = _without_noise(fit, flattened)
    # The true weights say how far out each centre lies, which is a scalar, and so needs few points.
    point_shares = fit.responsibilities * weights[:, None] / weights.sum()
    shares = point_shares.sum(axis=0)
    norms = np.maximum(np.linalg.norm(centres, axis=1), 1e-100)
    distances = (point_shares * (scores @ centres.T)).sum(axis=0) / shares / norms
    return centres * (distances / norms)[:, None], shares


def _best_fit(scores: Array, weights: Array) -> _ClusterFit:
    """Add clusters one at a time, until two in a row bring no gain. The weights add up to 1.

    Fits are compared by the Bayesian information criterion (Schwarz 1978), with half of its usual penalty.
    """
    count, dimensions = scores.shape
    effective_sample_size = 1 / (weights @ weights)
    centres = (weights @ scores)[None]
    best = None
    best_criterion = -np.inf
    for cluster_count in range(1, min(_MAX_CLUSTERS, count) + 1):
        fit = _expectation_maximisation(scores, weights, centres)
        penalty = cluster_count * (dimensions + 1) * np.log(effective_sample_size + 1) / 4
        criterion = effective_sample_size * fit.log_likelihood - penalty
        if best is None or criterion > best_criterion:
            best = fit
            best_criterion = criterion
        elif cluster_count > len(best.centres) + 1:
            break
        centres = np.vstack([fit.centres, _distant_point(scores, fit.centres)])
    assert best
    return best


def _expectation_maximisation(scores: Array, weights: Array, centres: Array) -> _ClusterFit:
    """The EM algorithm (Dempster, Laird and Rubin 1977), starting from these centres and equal shares."""
    shares = np.full(len(centres), 1 / len(centres))
    for _ in range(_EM_STEPS):
        log_joint = np.log(shares) + scores @ centres.T - (centres**2).sum(axis=1) / 2
        log_likelihoods = np.logaddexp.reduce(log_joint, axis=1)
        responsibilities = np.exp(log_joint - log_likelihoods[:, None]) + 1e-200  # No share may reach 0.
        shares = weights @ responsibilities
        centres = (responsibilities * weights[:, None]).T @ scores / shares[:, None]
    return _ClusterFit(centres, responsibilities, weights @ log_likelihoods)


def _distant_point(scores: Array, centres: Array) -> Array:
    squared_distances = ((scores[:, None] - centres) ** 2).sum(axis=2).min(axis=1)
    outliers = len(scores) // _OUTLIERS_ONE_IN
    return scores[np.argsort(squared_distances)[-1 - outliers]]


def _without_noise(fit: _ClusterFit, weights: Array) -> Array:
    """The centres, with 0 for each coordinate that cannot be told from it."""
    point_shares = fit.responsibilities * weights[:, None]
    standard_errors = np.sqrt((point_shares**2).sum(axis=0)) / point_shares.sum(axis=0)
    noise = _NOISE_STANDARD_ERRORS * np.minimum(standard_errors, _MAX_STANDARD_ERROR)
    is_significant = np.abs(fit.centres) > noise[:, None]
    # A product keeps the sign of a zero, which is stored with the proposal and enters its digest.
    return fit.centres * is_significant
