"""A Gaussian process with a Matérn 5/2 kernel, a length for each feature, and a linear trend.

Several outputs can share one process. Its prediction is then the same weighted sum of the training runs for each of
them, which is what lets it predict a map of any size tile by tile.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import distance

from mlmf_hpc.arrays import Array

# Lengths are fitted on at most this many runs, and in at most this many steps, which bounds the time.
MOST_TO_FIT, MOST_STEPS = 160, 30
# A weak prior keeps ten runs from fixing many lengths. It is centred on a length of twice the features' diagonal, with
# this spread in the logarithm.
PRIOR_SPREAD = 2.0
# Of the logarithms of a length, of the trend's variance, and of the nugget, which stands for what is not smooth.
_BOUNDS = (-2.5, 6.0), (-12.0, 8.0), (-22.0, 1.0)
_CONSTANT = 10.0
# The doubt far from all runs is scaled on this many: enough for both ends of the few inputs that matter.
LONELIEST = 6


def _parts(settings: Array, points: Array, others: Array) -> tuple[Array, Array, Array]:
    """The smooth kernel, its factor for a derivative by the lengths, and the trend's kernel."""
    lengths = np.exp(settings[:-2])
    reach = distance.cdist(points / lengths, others / lengths) * 5**0.5
    decay = np.exp(-reach)
    slope = (1 + reach) * decay
    return slope + reach * reach * decay / 3, slope * (5 / 3), np.exp(settings[-2]) * points @ others.T


def fitted_settings(points: Array, values: Array) -> Array:
    """The logarithms of the lengths, of the trend's variance and of the nugget that are most likely."""
    points, values = points[-MOST_TO_FIT:], values[-MOST_TO_FIT:] - values[-MOST_TO_FIT:].mean(axis=0)
    count, width = points.shape
    usual, gram = np.full(width, np.log(2 * width**0.5)), values @ values.T
    gram = gram / max(np.trace(gram), 1e-300) + 1e-300 * np.eye(count)

    def unlikeliness(settings: Array) -> tuple[float, Array]:
        smooth, slope, trend = _parts(settings, points, points)
        nugget = np.exp(settings[-1])
        try:
            factor = linalg.cho_factor(smooth + trend + _CONSTANT + nugget * np.eye(count), check_finite=False)
        except linalg.LinAlgError:
            return 1e9, -np.eye(len(settings))[-1]
        inverse = linalg.cho_solve(factor, np.eye(count), check_finite=False)
        product = inverse @ gram
        size = max(np.trace(product), 1e-300)
        pull = (inverse - count * product @ inverse / size) / 2
        scaled, weights = points / np.exp(settings[:-2]), pull * slope
        by_length = 2 * (weights.sum(axis=1) @ scaled**2 - ((weights @ scaled) * scaled).sum(axis=0))
        off = (settings[:-2] - usual) / PRIOR_SPREAD
        value = count / 2 * np.log(size) + np.log(np.diag(factor[0])).sum() + off @ off / 2
        return value, np.append(by_length + off / PRIOR_SPREAD, [(pull * trend).sum(), nugget * np.trace(pull)])

    bounds, start = [*[_BOUNDS[0]] * width, *_BOUNDS[1:]], np.append(usual, [-2.0, -7.0])
    options = {"maxiter": MOST_STEPS, "maxfun": 2 * MOST_STEPS, "ftol": 1e-5}
    # Rounding makes the stored settings the same on every processor, nearly always.
    return optimize.minimize(unlikeliness, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x.round(
        2
    )


class Kriging:
    def __init__(self, settings: Array, points: Array) -> None:
        self._settings, self._points = settings, points
        kernel, nugget = self._kernel(points), np.exp(settings[-1])
        # Rounding can leave the kernel of many close points just short of positive.
        self._nugget = nugget = max(nugget, 1e-14 * np.trace(kernel))
        self._factor = linalg.lu_factor(kernel + nugget * np.eye(len(points)), check_finite=False)

    def _kernel(self, points: Array) -> Array:
        smooth, _, trend = _parts(self._settings, points, self._points)
        return smooth + trend + _CONSTANT

    def coefficients(self, values: Array) -> Array:
        """From the training runs' values, as (runs, outputs), to what `predict` takes."""
        return np.vstack(
            [linalg.lu_solve(self._factor, values - (mean := values.mean(axis=0)), check_finite=False), mean]
        )

    def basis(self, points: Array) -> Array:
        return np.column_stack([self._kernel(points), np.ones(len(points))])

    def predict(self, points: Array, coefficients: Array) -> Array:
        return self.basis(points) @ coefficients

    def doubt(self, points: Array) -> Array:
        """The variance of the predictions, over `scale`."""
        kernel, own = self._kernel(points), 1 + _CONSTANT + np.exp(self._settings[-2]) * (points**2).sum(axis=1)
        explained = (kernel * linalg.lu_solve(self._factor, kernel.T, check_finite=False).T).sum(axis=1)
        return np.maximum(own - explained, 0) + self._nugget

    def joint_doubt(self, points: Array) -> tuple[Array, float]:
        """The covariance of the predictions' smooth parts, over `scale`; and the nugget, which each has besides."""
        kernel, (smooth, _, trend) = self._kernel(points), _parts(self._settings, points, points)
        explained = kernel @ linalg.lu_solve(self._factor, kernel.T, check_finite=False)
        return smooth + trend + _CONSTANT - explained, self._nugget

    def scale(self, values: Array) -> Array:
        """For each output, the most likely factor on the kernel."""
        return np.maximum(((values - values.mean(axis=0)) * self.coefficients(values)[:-1]).mean(axis=0), 0)

    def outer_scale(self, values: Array) -> Array:
        """That factor, or a greater one if the loneliest runs ask for it. A flood varies most at its extremes."""
        loneliest = np.argsort(self._certainty)[:LONELIEST]
        squares = self.coefficients(values)[loneliest] ** 2 / self._certainty[loneliest, None]
        return np.maximum(squares.mean(axis=0), self.scale(values))

    @cached_property
    def _certainty(self) -> Array:
        """One over the doubt at each training run, were it left out."""
        return np.diag(linalg.lu_solve(self._factor, np.eye(len(self._points)), check_finite=False))

    def left_out(self, values: Array) -> Array:
        """Each training run as the others predict it. That judges the emulator, but would flatter an interval."""
        return values - self.coefficients(values)[:-1] / self._certainty[:, None]


def most_telling(
    doubts: list[tuple[Array, float]], weights: Array, is_new: Array, first: list[int], count: int
) -> list[int]:
    """Points to run: the `first`, and then each that most lowers the weighted doubt of these processes at all points.

    That does not depend on the values that the runs will give, so all are chosen at once. `doubts` is overwritten.
    """
    chosen, is_new = list[int](), is_new.copy()
    for step in range(min(count, int(is_new.sum()))):
        smooth = [np.maximum(np.diag(covariance), 0) for covariance, _ in doubts]
        gains = sum(
            weights @ covariance**2 / (own + nugget) / (weights @ (own + nugget))
            for own, (covariance, nugget) in zip(smooth, doubts, strict=True)
        )
        chosen.append(best := first[step] if step < len(first) else int(np.where(is_new, gains, -1).argmax()))
        is_new[best] = False
        for own, (covariance, nugget) in zip(smooth, doubts, strict=True):
            covariance -= np.outer(covariance[best], covariance[best] / (own[best] + nugget))
    return chosen
