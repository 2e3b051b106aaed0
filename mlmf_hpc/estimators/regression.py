"""Control-variate weights by regression, with a variance that small samples cannot flatter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.moments import Scatter, sum_over_folds
from mlmf_hpc.numerics import ROUNDING

# On the scale of correlations. It keeps collinear and constant regressors harmless.
RIDGE = 1e-12


class Spread(NamedTuple):
    """A variance for each output, and the degrees of freedom with which it is known."""

    variance: Array
    degrees_of_freedom: Array


class Regression(NamedTuple):
    slopes: Array  # (outputs, regressors)
    held_out_slopes: Array | None  # (folds, outputs, regressors), each fitted without its fold
    residual_variance: Array
    overlap: Array  # the covariance of the residual with the fitted part, which is 0 unless the slopes were held back


def quadratic_form(weights: Array, matrices: Array) -> Array:
    """Of weights (..., k) and matrices (..., k, k)."""
    return np.einsum("...i,...ij,...j->...", weights, matrices, weights)


def spread(scatter: Scatter, weights: Array) -> Spread:
    """Of one sample of a weighted sum of the variables. `weights` is (outputs, k)."""
    squares = quadratic_form(weights, scatter.within) * (scatter.count / (scatter.count - 1))
    return spread_of_folds(_without_rounding(squares, scatter, weights), scatter.counts, scatter.count - 1)


def cross_validated_spread(scatter: Scatter, held_out_weights: Array, fitted: int) -> Spread:
    """The same, where each fold has weights that were fitted without it, and `fitted` of them are free."""
    squares = quadratic_form(held_out_weights, scatter.held_out)
    squares = _without_rounding(squares, scatter, held_out_weights.mean(axis=0))
    return spread_of_folds(squares, scatter.counts, scatter.count - fitted - 1)


def _without_rounding(squares: Array, scatter: Scatter, weights: Array) -> Array:
    """An exact fit gets zeros, since its rounding would pass for a heavy tail."""
    terms = (weights**2 * np.einsum("okk->ok", scatter.total)).sum(axis=-1)
    return squares * (squares.sum(axis=0) > ROUNDING * terms)


def spread_of_folds(squares: Array, counts: Array, most_freedom: int) -> Spread:
    """From each fold's sum of squares, as (folds, outputs).

    A variance that rests on a few large samples is poorly known. The folds then disagree, and matching their
    disagreement to a chi-squared distribution gives few degrees of freedom.
    """
    variance = np.maximum(sum_over_folds(squares), 0) / counts.sum()
    deviations = squares / np.where(variance > 0, variance, np.inf) - counts[:, None]
    disagreement = np.einsum("fo,fo->o", deviations, deviations) * (variance > 0)
    freedom = ratio(2 * counts.sum() ** 2, disagreement, otherwise=most_freedom)
    return Spread(variance, np.clip(freedom, 1, max(most_freedom, 1)))


def sum_of_spreads(spreads: Sequence[Spread]) -> Spread:
    """The sum of independent variances, with the degrees of freedom of Welch (1947) and Satterthwaite (1946)."""
    variances = np.array([part.variance for part in spreads])
    freedoms = np.array([part.degrees_of_freedom for part in spreads])
    total = variances.sum(axis=0)
    inverse_freedom = (ratio(variances, total) ** 2 / freedoms).sum(axis=0)
    return Spread(total, ratio(np.ones(1), inverse_freedom, otherwise=1))


def regress(scatter: Scatter, response: Array, first: int, unseen: Array | None = None) -> Regression:
    """Regress the weighted sum `response` on the variables from position `first` on.

    The residual's variance is cross-validated: each fold is predicted from the others, which for up to 32 samples is
    leave-one-out. An output that the regressors do not help gets slopes of zero. `unseen` holds the sums of products of
    samples that are allowed for but were not seen. They hold the slopes back, and are left out of the variance.
    """
    outputs = len(response)
    regressors = response.shape[1] - first
    variance_alone = spread(scatter, response).variance
    if not regressors or scatter.count < regressors + 3:
        return Regression(np.zeros((outputs, regressors)), None, variance_alone, np.zeros(outputs))
    if unseen is None:
        unseen = np.zeros(scatter.total.shape)
    squares = np.maximum(np.einsum("okk->ok", scatter.total), 0) + np.einsum("okk->ok", unseen)
    scale = ratio(np.ones(1), np.sqrt(squares[:, first:]))

    def slopes_from(products: Array) -> Array:
        rows = (products + unseen)[..., first:, :]
        correlations = rows[..., first:] * scale[:, :, None] * scale[:, None, :] + RIDGE * np.eye(regressors)
        right_side = np.einsum("...oqk,ok->...oq", rows, response) * scale
        return np.linalg.solve(correlations, right_side[..., None])[..., 0] * scale

    slopes = slopes_from(scatter.total)
    held_out_slopes = slopes_from(scatter.of_other_folds)
    residual = less_slopes(response, slopes)
    residual_variance = cross_validated_spread(scatter, less_slopes(response, held_out_slopes), regressors).variance
    with_regressors = residual_variance + quadratic_form(residual, unseen) / scatter.count
    helps = with_regressors < variance_alone + quadratic_form(response, unseen) / scatter.count
    # By the normal equations, the samples' products of the residual and the fitted part cancel those of the unseen.
    overlap = np.einsum("oi,oij,oj->o", residual, unseen, residual - response) / (scatter.count - 1)
    return Regression(
        slopes=slopes * helps[:, None],
        held_out_slopes=held_out_slopes * helps[:, None],
        residual_variance=np.where(helps, residual_variance, variance_alone),
        overlap=np.maximum(overlap, 0) * helps,
    )


def less_slopes(response: Array, slopes: Array) -> Array:
    """The weights of the residual. The slopes are those of the last variables."""
    weights = np.broadcast_to(response, (*slopes.shape[:-1], response.shape[-1])).copy()
    weights[..., weights.shape[-1] - slopes.shape[-1] :] -= slopes
    return weights
