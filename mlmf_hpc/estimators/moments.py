"""Sums of samples and of their products, by fold. They allow cross-validation without the samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.numerics import ROUNDING
from mlmf_hpc.sampling.sobol import SCRAMBLINGS

# Sample i belongs to fold i % FOLDS. With Sobol points, a fold is one scrambling.
FOLDS = SCRAMBLINGS


def fold_counts(count: int) -> Array:
    """The samples in each fold, of the first `count`."""
    return count // FOLDS + 1.0 * (np.arange(FOLDS) < count % FOLDS)


def fold_sums(*factors: Array) -> Array:
    """The sum in each fold of the product of these arrays. Each is (samples, cells), and the result (folds, cells)."""
    count, width = factors[0].shape
    whole = count - count % FOLDS
    rounds = [factor[:whole].reshape(-1, FOLDS, width) for factor in factors]
    sums = np.einsum(",".join(["rfc"] * len(factors)) + "->fc", *rounds)
    sums[: count - whole] += np.prod([factor[whole:] for factor in factors], axis=0)
    return sums


def sum_over_folds(by_fold: Array) -> Array:
    """Along the first axis. numpy's own sum rounds otherwise for one output than for several."""
    while len(by_fold) > 1:
        half = len(by_fold) // 2
        by_fold = by_fold[:half] + by_fold[half:]
    return by_fold[0]


@dataclass(frozen=True)
class Scatter:
    """The spread of k variables about their means, by fold. It is all that an estimator needs of the samples.

    Everything but the mean is a sum of products, so the scatter of many cells is the mean of their scatters.
    """

    counts: Array  # (folds,)
    mean: Array  # (outputs, k)
    within: Array  # (folds, outputs, k, k): a fold's sum of the products of its deviations
    between: Array  # (folds, outputs, k, k): the products of its summed deviations

    @property
    def count(self) -> int:
        return round(self.counts.sum())

    @cached_property
    def total(self) -> Array:
        return sum_over_folds(self.within)

    @property
    def covariance(self) -> Array:
        return self.total / (self.count - 1)

    @property
    def variance(self) -> Array:
        return np.maximum(np.einsum("okk->ok", self.covariance), 0)

    @property
    def is_constant(self) -> Array:
        """For each output: whether the first variable has no spread beyond rounding."""
        return np.sqrt(self.variance[:, 0]) <= ROUNDING * np.abs(self.mean[:, 0])

    @property
    def counts_of_others(self) -> Array:
        """The samples outside each fold, shaped to go with `within`."""
        return (self.count - self.counts)[:, None, None, None]

    @cached_property
    def of_other_folds(self) -> Array:
        """For each fold: the sums of products of all the others, about their own means."""
        return self.total - self.within - self.between / self.counts_of_others

    @cached_property
    def held_out(self) -> Array:
        """For each fold: its sums of products about the others' means, less what the error of those means adds."""
        others = self.counts_of_others
        shift = 2 / others + self.counts[:, None, None, None] / others**2
        return (self.within + shift * self.between) / (1 + 1 / others)

    @classmethod
    def joined(cls, scatters: Sequence["Scatter"]) -> "Scatter":
        """The outputs of several, one after another. They have the same variables and samples."""
        return cls(
            counts=scatters[0].counts,
            mean=np.concatenate([scatter.mean for scatter in scatters]),
            within=np.concatenate([scatter.within for scatter in scatters], axis=1),
            between=np.concatenate([scatter.between for scatter in scatters], axis=1),
        )

    def picked(self, outputs: Array) -> "Scatter":
        return Scatter(self.counts, self.mean[outputs], self.within[:, outputs], self.between[:, outputs])


@dataclass(frozen=True)
class Moments:
    """Sums of k variables about `origin`, their first sample. Those of consecutive blocks of samples add up."""

    origin: Array  # (outputs, k)
    counts: Array  # (folds,)
    sums: Array  # (folds, outputs, k)
    products: Array  # (folds, outputs, k, k)

    @classmethod
    def of(cls, variables: Sequence[Array], origin: Array | None = None) -> "Moments":
        """Each variable is (samples, outputs), and its first row belongs to fold 0."""
        if origin is None:
            origin = np.array([samples[0] for samples in variables]).T
        shifted = [samples - start for samples, start in zip(variables, origin.T, strict=True)]
        # In memory the outputs come last, since numpy is slow along a short last axis.
        sums = np.array([fold_sums(samples) for samples in shifted]).transpose(1, 2, 0)
        products = np.empty((len(shifted), len(shifted), *sums.shape[:2])).transpose(2, 3, 0, 1)
        for i, first in enumerate(shifted):
            for j, second in enumerate(shifted[: i + 1]):
                products[..., i, j] = products[..., j, i] = fold_sums(first, second)
        return cls(origin, fold_counts(len(shifted[0])), sums, products)

    def __add__(self, later: "Moments") -> "Moments":
        return Moments(self.origin, self.counts + later.counts, self.sums + later.sums, self.products + later.products)

    @property
    def count(self) -> int:
        return round(self.counts.sum())

    @cached_property
    def mean(self) -> Array:
        return self.origin + sum_over_folds(self.sums) / self.count

    @cached_property
    def fold_means(self) -> Array:
        """As (folds, outputs, k)."""
        return self.origin + self.sums / self.counts[:, None, None]

    @cached_property
    def scatter(self) -> Scatter:
        offset = sum_over_folds(self.sums) / self.count
        deviations = self.sums - self.counts[:, None, None] * offset
        within = self.products - _outer(self.sums, offset) - _outer(offset, deviations)
        return Scatter(self.counts, self.mean, within, _outer(deviations, deviations))

    @cached_property
    def scatter_of_fold_means(self) -> Scatter:
        return Moments.of(list(np.moveaxis(self.fold_means, -1, 0))).scatter


def _outer(first: Array, second: Array) -> Array:
    """Of (folds, outputs, k) arrays, laid out as a `Moments`' products are."""
    first, second = (np.moveaxis(factor, -1, 0) for factor in np.broadcast_arrays(first, second))
    return (first[:, None] * second).transpose(2, 3, 0, 1)


def kurtosis(samples: Array) -> Array:
    """Of each column of samples: 3 for a normal variable, and 0 for a constant."""
    shifted = samples - samples[0]
    squares = (shifted - shifted.mean(axis=0)) ** 2
    standardised = ratio(squares, squares.mean(axis=0))
    return (standardised**2).mean(axis=0)
