"""The negative log-likelihood of maxima with GEV margins, and its gradient, for many data sets at once.

A row of parameters has the location, log scale and shape of each margin, then the dependence's angles.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.dependence import Dependence

# For central differences in parameters of order 1: near the cube root of machine precision, which minimises the error.
_STEP = 1e-6
# Stands in for a shape of 0. Near the square root of machine precision, so bias and rounding are both small.
_LEAST_SHAPE_SIZE = 1e-8


class _Margin:
    """Values as Gumbel variates. Rows are data sets."""

    def __init__(self, values: Array, parameters: Array) -> None:
        location, log_scale, shape = parameters.T[:, :, None]
        # Below -1 the likelihood has no maximum. At 0 the formulas would divide by zero.
        self._shape = np.where(
            shape > -1, np.where(np.abs(shape) < _LEAST_SHAPE_SIZE, _LEAST_SHAPE_SIZE, shape), np.nan
        )
        self._scale = np.exp(log_scale)
        self._z = (values - location) / self._scale
        self.variates = np.log1p(self._shape * self._z) / self._shape
        self.log_stretch = log_scale + self._shape * self.variates

    def gradient(self, slopes: Array, counts: Array | float = 1.0) -> Array:
        """The gradient of the sum of `log_stretch` and of terms that have these slopes in the variates."""
        pull = counts * (slopes + self._shape)
        rate = 1 / (1 + self._shape * self._z)
        by_shape = pull * (self._z * rate - self.variates) / self._shape + counts * self.variates
        parts = -pull * rate / self._scale, counts - pull * self._z * rate, by_shape
        return np.stack([part.sum(axis=1) for part in parts], axis=1)


def _defined(values: Array, gradients: Array) -> tuple[Array, Array]:
    """Make the value infinite wherever it or its gradient is not finite."""
    return np.where(np.isfinite(values) & np.isfinite(gradients).all(axis=1), values, np.inf), gradients


def _rows(table: Array, which: Array) -> Array:
    return table if len(table) == 1 else table[which]


class Singles(NamedTuple):
    """Maxima of one margin, each seen `counts` times. There is a row for each data set, or one for all."""

    values: Array
    counts: Array

    @classmethod
    def once(cls, values: Array) -> "Singles":
        return cls(np.atleast_2d(values), np.ones((1, 1)))

    @np.errstate(all="ignore")
    def nllh(self, parameters: Array, which: Array) -> tuple[Array, Array]:
        counts = _rows(self.counts, which)
        # A value with a count of 0 may lie outside the distribution's support, so it is replaced by the location.
        margin = _Margin(np.where(counts > 0, _rows(self.values, which), parameters[:, :1]), parameters)
        y = np.exp(-margin.variates)
        terms = counts * (margin.log_stretch + margin.variates + y)
        return _defined(terms.sum(axis=1), margin.gradient(1 - y, counts))


@dataclass(frozen=True)
class Paired:
    """The likelihood of paired maxima together with the unpaired ones."""

    dependence: Dependence
    pairs: Array  # by margin, data set and pair
    singles: tuple[Singles, Singles]  # the values whose partner is missing

    @np.errstate(all="ignore")
    def nllh(self, parameters: Array, which: Array) -> tuple[Array, Array]:
        own = parameters[:, :3], parameters[:, 3:6]
        margins = [_Margin(_rows(values, which), at) for values, at in zip(self.pairs, own, strict=True)]

        def terms(shift: Array) -> Array:
            natural = self.dependence.natural(parameters[:, 6:] + shift[2:]).T[:, :, None]
            return -self.dependence.log_density(margins[0].variates + shift[0], margins[1].variates + shift[1], natural)

        shifts = _STEP * np.eye(parameters.shape[1] - 4)
        slopes = [(terms(shift) - terms(-shift)) / (2 * _STEP) for shift in shifts]
        values = terms(0 * shifts[0]).sum(axis=1)
        gradients = []
        for margin, singles, at, slope in zip(margins, self.singles, own, slopes, strict=False):
            alone, gradient = singles.nllh(at, which)
            values += margin.log_stretch.sum(axis=1) + alone
            gradients.append(margin.gradient(slope) + gradient)
        return _defined(values, np.column_stack([*gradients, *(slope.sum(axis=1) for slope in slopes[2:])]))
