"""A Gaussian process with a Matérn 5/2 kernel, a length scale for each feature, and a linear trend.

The notation is that of Rasmussen and Williams (2006). Several outputs can share one process. Its prediction is then the
same weighted sum of the training runs for each of them, which is what lets it predict a map of any size tile by tile.

*Hyperparameters* are the logarithms of the length scales, of the trend's variance, and of the nugget, which stands for
what is not smooth. Variances are in units of the kernel's own, which `signal_variance` gives for each output.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import distance

from mlmf_hpc.arrays import Array
from mlmf_hpc.numerics import TINY, blocks
from mlmf_hpc.tuning import Tuning

# The variance of an unknown constant. It is large beside the smooth part's 1.
_CONSTANT_VARIANCE = 10.0
# Arrays of this many stay in the processor's nearest caches.
_VALUES_AT_ONCE = 2**13


class _Kernel(NamedTuple):
    """Between two sets of points."""

    smooth: Array
    by_length: Array  # the smooth part's derivative by a log length scale, over that feature's scaled distance squared
    trend: Array

    @classmethod
    def between(cls, points: Array, others: Array, hyperparameters: Array) -> "_Kernel":
        length_scales = np.exp(hyperparameters[:-2])
        reach = distance.cdist(points / length_scales, others / length_scales) * 5**0.5
        decay = np.exp(-reach)
        slope = (1 + reach) * decay
        return cls(slope + reach * reach * decay / 3, slope * (5 / 3), np.exp(hyperparameters[-2]) * points @ others.T)

    @property
    def total(self) -> Array:
        return self.smooth + self.trend + _CONSTANT_VARIANCE


def to_single_precision(values: Array) -> Array:
    """On a grid of a millionth of their spread, so that a search takes the same path in any units."""
    return np.round(values * 2**20) / 2**20


def fit_hyperparameters(points: Array, values: Array, tuning: Tuning) -> Array:
    """The most likely ones for the latest runs, under a weak prior on the length scales."""
    points = to_single_precision(points[-tuning.most_fitting_runs :])
    values = values[-tuning.most_fitting_runs :]
    count, width = points.shape
    deviations = values - values.mean(axis=0)
    deviations = to_single_precision(deviations / np.sqrt(max((deviations**2).sum(), TINY)))
    gram = deviations @ deviations.T + TINY * np.eye(count)
    # The prior is centred on twice the features' diagonal.
    usual_length = np.full(width, np.log(2 * width**0.5))

    def negative_log_likelihood(hyperparameters: Array) -> tuple[float, Array]:
        """With its gradient. The signal variance is at its most likely value."""
        kernel = _Kernel.between(points, points, hyperparameters)
        nugget = np.exp(hyperparameters[-1])
        try:
            factor = linalg.cho_factor(kernel.total + nugget * np.eye(count), check_finite=False)
        except linalg.LinAlgError:
            return 1e9, -np.eye(len(hyperparameters))[-1]  # A larger nugget cures it.
        inverse = linalg.cho_solve(factor, np.eye(count), check_finite=False)
        product = inverse @ gram
        misfit = max(np.trace(product), TINY)
        by_kernel = (inverse - count * product @ inverse / misfit) / 2
        scaled = points / np.exp(hyperparameters[:-2])
        pair_weights = by_kernel * kernel.by_length
        by_length = 2 * (pair_weights.sum(axis=1) @ scaled**2 - ((pair_weights @ scaled) * scaled).sum(axis=0))
        prior_scores = (hyperparameters[:-2] - usual_length) / tuning.length_scale_prior
        value = count / 2 * np.log(misfit) + np.log(np.diag(factor[0])).sum() + prior_scores @ prior_scores / 2
        by_trend = (by_kernel * kernel.trend).sum()
        by_nugget = nugget * np.trace(by_kernel)
        return value, np.append(by_length + prior_scores / tuning.length_scale_prior, [by_trend, by_nugget])

    # Outside these bounds a part of the kernel is either absent or all of it. The steps bound the time.
    best = optimize.minimize(
        negative_log_likelihood,
        np.append(usual_length, [-2.0, -7.0]),
        jac=True,
        method="L-BFGS-B",
        bounds=[*[(-2.5, 6.0)] * width, (-12.0, 8.0), (-22.0, 1.0)],
        options={"maxiter": 30, "maxfun": 60, "ftol": 1e-5},
    )
    # Rounding makes the stored numbers the same on every processor, nearly always.
    return best.x.round(2)


class GaussianProcess:
    """Conditioned on the training points. Its methods take the training values of any outputs, as (runs, outputs)."""

    def __init__(self, hyperparameters: Array, points: Array) -> None:
        self.hyperparameters = hyperparameters
        self.points = points
        kernel = self._to_training_points(points)
        # Rounding can leave the kernel of many close points just short of positive.
        self.nugget = max(np.exp(hyperparameters[-1]), 1e-14 * np.trace(kernel))
        self.covariance = kernel + self.nugget * np.eye(len(points))
        self._factor = linalg.lu_factor(self.covariance, check_finite=False)

    def _to_training_points(self, points: Array) -> Array:
        """The kernel's total. Predictions spend most of their time here, so it works in place, a few rows at once."""
        length_scales = np.exp(self.hyperparameters[:-2])
        scaled = points / length_scales
        known = self.points / length_scales
        total = np.exp(self.hyperparameters[-2]) * points @ self.points.T
        for rows in blocks(len(points), _VALUES_AT_ONCE // len(known)):
            reach = distance.cdist(scaled[rows.start : rows.stop], known)
            reach *= 5**0.5
            decay = np.exp(-reach)
            smooth = (1 + reach) * decay
            reach *= reach
            reach *= decay
            reach /= 3
            smooth += reach
            total[rows.start : rows.stop] += smooth
        total += _CONSTANT_VARIANCE
        return total

    def _solved(self, right_side: Array) -> Array:
        return linalg.lu_solve(self._factor, right_side, check_finite=False)

    def basis(self, points: Array) -> Array:
        """Times `coefficients`, it gives the predictions."""
        return np.column_stack([self._to_training_points(points), np.ones(len(points))])

    def coefficients(self, values: Array) -> Array:
        mean = values.mean(axis=0)
        return np.vstack([self._solved(values - mean), mean])

    def predictive_variance(self, points: Array, basis: Array | None = None) -> Array:
        """`basis` is that of these points, if it is at hand."""
        kernel = self._to_training_points(points) if basis is None else basis[:, :-1]
        prior = 1 + _CONSTANT_VARIANCE + np.exp(self.hyperparameters[-2]) * (points**2).sum(axis=1)
        explained = (kernel * self._solved(kernel.T).T).sum(axis=1)
        return np.maximum(prior - explained, 0) + self.nugget

    def predictive_covariance(self, points: Array) -> Array:
        """Without the nugget, which each point has besides."""
        kernel = self._to_training_points(points)
        return _Kernel.between(points, points, self.hyperparameters).total - kernel @ self._solved(kernel.T)

    def signal_variance(self, values: Array) -> Array:
        """For each output, the most likely factor on the kernel, in the output's units squared."""
        deviations = values - values.mean(axis=0)
        return np.maximum((deviations * self._solved(deviations)).mean(axis=0), 0)

    def outer_signal_variance(self, values: Array, isolated_runs: int) -> Array:
        """That factor, or a greater one if the most isolated runs ask for it. A flood varies most at its extremes."""
        if not isolated_runs:
            return self.signal_variance(values)
        isolated = np.argsort(self._leave_one_out_precision)[:isolated_runs]
        squares = self.coefficients(values)[isolated] ** 2 / self._leave_one_out_precision[isolated, None]
        return np.maximum(squares.mean(axis=0), self.signal_variance(values))

    @cached_property
    def _leave_one_out_precision(self) -> Array:
        return np.diag(self._solved(np.eye(len(self.points))))

    def leave_one_out(self, values: Array) -> Array:
        """Each training run as the others predict it. That judges the emulator, but would flatter an interval."""
        return values - self.coefficients(values)[:-1] / self._leave_one_out_precision[:, None]

    def leave_groups_out(self, values: Array, size: int) -> Array:
        """The same, with each group of so many consecutive runs left out together."""
        count = len(self.points) // size
        precision = self._solved(np.eye(len(self.points))).reshape(count, size, count, size)
        within = precision[np.arange(count), :, np.arange(count)]
        errors = np.linalg.solve(within, self.coefficients(values)[:-1].reshape(count, size, -1))
        return values - errors.reshape(values.shape)

    def leave_one_out_at(self, points: Array) -> Array:
        """Times `coefficients`, it gives the prediction at each of these points without the training run of its row."""
        basis = self.basis(points)
        own_share = np.diag(self._solved(basis[:, :-1].T)) / self._leave_one_out_precision
        basis[:, :-1] -= np.diag(own_share)
        return basis
