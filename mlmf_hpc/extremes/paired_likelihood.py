"""The negative log-likelihood of maxima with GEV margins, and its gradient, for many data sets at once.

A row of parameters has the location, log scale and shape of each margin, then the dependence's angles. The likelihood
is that of componentwise block maxima (Coles 2001, section 8.2).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.dependence import DependenceModel

# Where each margin's parameters are in a row.
MARGINS = slice(0, 3), slice(3, 6)
# Where the dependence's angles are in a row.
ANGLES = slice(6, None)
# For central differences in parameters of order 1: near the cube root of machine precision, which minimises the error.
_STEP = 1e-6
# Stands in for a shape of 0. Near the square root of machine precision, so bias and rounding are both small.
_LEAST_SHAPE_SIZE = 1e-8


class _GumbelTransform:
    """GEV values as standard Gumbel variates. Rows are data sets."""

    def __init__(self, values: Array, parameters: Array) -> None:
        location, log_scale, shape = parameters.T[:, :, None]
        # At 0 the formulas would divide by zero. Below -1 the likelihood has no maximum.
        shape = np.where(np.abs(shape) < _LEAST_SHAPE_SIZE, _LEAST_SHAPE_SIZE, shape)
        self._shape = np.where(shape > -1, shape, np.nan)
        self._scale = np.exp(log_scale)
        self._z = (values - location) / self._scale
        self.variates = np.log1p(self._shape * self._z) / self._shape
        self.log_jacobian = log_scale + self._shape * self.variates  # log(d value / d variate)

    def gradient(self, variate_slopes: Array, counts: Array | float = 1.0) -> Array:
        """The gradient of the sum of `log_jacobian` and of terms that have these derivatives in the variates."""
        by_variate = counts * (variate_slopes + self._shape)
        variate_by_z = 1 / (1 + self._shape * self._z)
        by_location = -by_variate * variate_by_z / self._scale
        by_log_scale = counts - by_variate * self._z * variate_by_z
        by_shape = by_variate * (self._z * variate_by_z - self.variates) / self._shape + counts * self.variates
        return np.stack([by_location.sum(axis=1), by_log_scale.sum(axis=1), by_shape.sum(axis=1)], axis=1)


def _infinite_where_undefined(values: Array, gradients: Array) -> Array:
    return np.where(np.isfinite(values) & np.isfinite(gradients).all(axis=1), values, np.inf)


def _rows(table: Array, data_sets: Array) -> Array:
    """A table of one row serves every data set."""
    return table if len(table) == 1 else table[data_sets]


class GevLikelihood(NamedTuple):
    """Of the maxima of one margin, each seen `counts` times. There is a row for each data set, or one for all."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, values: Array) -> "GevLikelihood":
        """Of values that are each seen once."""
        return cls(np.atleast_2d(values), np.ones((1, 1)))

    @np.errstate(all="ignore")
    def nllh(self, parameters: Array, data_sets: Array) -> tuple[Array, Array]:
        counts = _rows(self.counts, data_sets)
        # A value with a count of 0 may lie outside the distribution's support, so it is replaced by the location.
        values = np.where(counts > 0, _rows(self.values, data_sets), parameters[:, :1])
        margin = _GumbelTransform(values, parameters)
        minus_log_cdf = np.exp(-margin.variates)
        terms = counts * (margin.log_jacobian + margin.variates + minus_log_cdf)
        gradients = margin.gradient(1 - minus_log_cdf, counts)
        return _infinite_where_undefined(terms.sum(axis=1), gradients), gradients


@dataclass(frozen=True)
class BivariateLikelihood:
    """Of paired maxima together with the unpaired ones."""

    dependence: DependenceModel
    pairs: Array  # by margin, data set and pair
    unpaired: tuple[GevLikelihood, GevLikelihood]  # of the values whose partner is missing

    @np.errstate(all="ignore")
    def nllh(self, parameters: Array, data_sets: Array) -> tuple[Array, Array]:
        first = _GumbelTransform(_rows(self.pairs[0], data_sets), parameters[:, MARGINS[0]])
        second = _GumbelTransform(_rows(self.pairs[1], data_sets), parameters[:, MARGINS[1]])
        angles = parameters[:, ANGLES]

        def pair_terms(shift: Array) -> Array:
            """Each pair's negative log density, with the two variates and then the angles moved by `shift`."""
            dependence_parameters = self.dependence.parameters_at(angles + shift[2:]).T[:, :, None]
            return -self.dependence.log_density(
                first.variates + shift[0], second.variates + shift[1], dependence_parameters
            )

        shifts = _STEP * np.eye(2 + angles.shape[1])
        slopes = [(pair_terms(shift) - pair_terms(-shift)) / (2 * _STEP) for shift in shifts]
        values = pair_terms(np.zeros(len(shifts))).sum(axis=1)
        gradient_parts = []
        for side, margin in enumerate((first, second)):
            unpaired_values, unpaired_gradients = self.unpaired[side].nllh(parameters[:, MARGINS[side]], data_sets)
            values += margin.log_jacobian.sum(axis=1) + unpaired_values
            gradient_parts.append(margin.gradient(slopes[side]) + unpaired_gradients)
        gradient_parts += [by_angle.sum(axis=1) for by_angle in slopes[2:]]
        gradients = np.column_stack(gradient_parts)
        return _infinite_where_undefined(values, gradients), gradients
