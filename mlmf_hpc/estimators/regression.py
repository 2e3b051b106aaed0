"""Control-variate weights by regression, with a variance that small samples cannot flatter."""

from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.moments import Moments, scatter

# On the scale of correlations. It keeps collinear and constant regressors harmless.
RIDGE = 1e-12
# A sum of squares that is this small beside its terms is only rounding.
EXACT_FIT = 1e-13


class Spread(NamedTuple):
    """A variance for each output, and the degrees of freedom with which it is known."""

    variance: Array
    degrees_of_freedom: Array


class Fit(NamedTuple):
    slopes: Array  # (outputs, regressors)
    residual: Spread
    shared: Array  # the covariance of the residual with the fitted part, which is 0 unless the slopes were held back


def spread(moments: Moments, weights: Array) -> Spread:
    """Of the weighted sum of the variables; `weights` is (outputs, k)."""
    centre = np.einsum("ok,ok->o", weights, moments.total[:, :-1, -1]) / moments.n
    affine = np.concatenate([weights, -centre[:, None]], axis=1)
    squares = _squares(moments, np.broadcast_to(affine, moments.products.shape[:-1]))
    return _pooled(squares * moments.n / (moments.n - 1), moments.counts, moments.n - 1)


def _squares(moments: Moments, affine: Array) -> Array:
    """By fold and output. They are 0 for an exact fit, whose rounding would otherwise pass for a heavy tail."""
    squares = np.einsum("foi,foij,foj->fo", affine, moments.products, affine)
    terms = np.einsum("foi,foii->o", affine**2, moments.products)
    return squares * (squares.sum(axis=0) > EXACT_FIT * terms)


def _pooled(squares: Array, counts: Array, most: int) -> Spread:
    variance = np.maximum(squares.sum(axis=0), 0) / counts.sum()
    # A variance that rests on a few large samples is poorly known. The folds then disagree, and
    # matching their disagreement to a chi-squared distribution gives few degrees of freedom.
    disagreement = ((ratio(squares, variance) - counts[:, None]) ** 2).sum(axis=0)
    freedom = ratio(2 * counts.sum() ** 2, disagreement * (variance > 0), otherwise=most)
    return Spread(variance, np.clip(freedom, 1, max(most, 1)))


def held_out(moments: Moments, weights: Array, most: int) -> Spread:
    """Of a weighted sum, where `weights` is (folds, outputs, k) and each fold's were fitted without it."""
    others = moments.total[:, :, -1] - moments.products[..., -1]
    trained_on = others[..., -1]
    centre = np.einsum("fok,fok->fo", weights, others[..., :-1]) / trained_on
    affine = np.concatenate([weights, -centre[..., None]], axis=-1)
    return _pooled(_squares(moments, affine) / (1 + 1 / trained_on), moments.counts, most)


def regress(moments: Moments, target: Array, first: int, extra: Array | None = None) -> Fit:
    """Regress the weighted sum `target` on the variables from position `first` on.

    The spread of the residual is cross-validated: each fold is
    predicted from the others, which for up to 32 samples is leave-one-out. An output that the
    regressors do not help gets slopes of zero. `extra` holds the sums of products of samples that
    are allowed for but were not seen. They hold the slopes back, and are left out of the spread.
    """
    regressors = target.shape[1] - first
    alone = spread(moments, target)
    if not regressors or moments.n < regressors + 3:
        return Fit(np.zeros((len(target), regressors)), alone, np.zeros(len(target)))
    extra = np.zeros(moments.covariance.shape) if extra is None else extra
    squares = moments.variance * (moments.n - 1) + np.einsum("okk->ok", extra)
    scale = ratio(np.ones(1), np.sqrt(squares[:, first:]))

    def slopes_from(products: Array) -> Array:
        centred = (scatter(products) + extra)[..., first:, :]
        normal = centred[..., first:] * scale[:, :, None] * scale[:, None, :] + RIDGE * np.eye(regressors)
        right = np.einsum("...oqk,ok->...oq", centred, target) * scale
        return np.linalg.solve(normal, right[..., None])[..., 0] * scale

    others = moments.total - moments.products
    weights = np.broadcast_to(target, (len(others), *target.shape)).copy()
    weights[..., first:] -= slopes_from(others)
    residual = held_out(moments, weights, moments.n - regressors - 1)
    slopes, left = slopes_from(moments.total), target.copy()
    left[:, first:] -= slopes
    after, before = (np.einsum("oi,oij,oj->o", w, extra, w) / moments.n for w in (left, target))
    helps = residual.variance + after < alone.variance + before
    # By the normal equations, the samples' products of the two cancel those of the extra samples.
    shared = np.maximum(np.einsum("oi,oij,oj->o", left, extra, left - target), 0) / (moments.n - 1)
    return Fit(slopes * helps[:, None], Spread(*np.where(helps, residual, alone)), shared * helps)


def combine(parts: list[Spread]) -> Spread:
    """The sum of independent variances, with Welch and Satterthwaite's degrees of freedom."""
    variances, freedoms = np.array(parts).transpose(1, 0, 2)
    total = variances.sum(axis=0)
    return Spread(total, ratio(np.ones(1), (ratio(variances, total) ** 2 / freedoms).sum(axis=0), otherwise=1))
