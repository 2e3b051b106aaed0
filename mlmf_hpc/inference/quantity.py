"""The data that estimators are given: of each cell by itself, of a field as a whole, or of several together."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Variable, Variables
from mlmf_hpc.estimators.moments import Scatter, kurtosis
from mlmf_hpc.estimators.protocol import Data
from mlmf_hpc.inference.allowance import Allowance
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.samples import Samples


class Quantity(Data):
    """A function of each cell's value, whose mean is sought."""

    def __init__(
        self,
        samples: Samples,
        allowance: Allowance,
        design: Design,
        is_indicator: bool,
        of_cells: Callable[[Array], "Quantity"],
    ) -> None:
        """`of_cells` gives the same quantity in some of the cells."""
        super().__init__(design, samples.width, is_indicator)
        self.samples = samples
        self.design = design
        self._allowance = allowance
        self._of_cells = of_cells

    def scatter(self, variables: Variables, count: int, of_fold_means: bool = False) -> Scatter:
        moments = self.samples.moments(variables, count)
        return moments.scatter_of_fold_means if of_fold_means else moments.scatter

    def unseen_products(self, variables: Variables, count: int) -> Array:
        return self._allowance.products(variables, count) * self.design.restrains_weights

    def unseen_squares(self, variables: Variables, weights: Array, count: int) -> Array:
        return self._allowance.squares(variables, weights, count)

    def kurtosis(self, variable: Variable, count: int) -> Array:
        [rows] = self.samples.rows((variable,), 0, min(count, self.design.evidence_samples))
        return kurtosis(rows)

    def picked(self, outputs: Array) -> "Quantity":
        return self._of_cells(outputs)


class Pooled(Data):
    """A field as one output, whose variances and covariances are the means of those of its cells.

    The estimators then find the weights and the lengths that give the least mean square error over the map. Its mean is
    the mean size of the cells' means.
    """

    def __init__(self, cells: Quantity) -> None:
        super().__init__(cells.sampling, 1, cells.is_indicator)
        self.cells = cells

    @cached_property
    def _signs(self) -> Array:
        design = self.cells.design
        return np.where(self.cells.mean(Variable(design.longest_high_fidelity), design.lengths) < 0, -1.0, 1.0)

    def scatter(self, variables: Variables, count: int, of_fold_means: bool = False) -> Scatter:
        key = ("scatter", variables, count, of_fold_means)
        if key not in self.remembered:
            by_cell = self.cells.scatter(variables, count, of_fold_means)
            self.remembered[key] = Scatter(
                counts=by_cell.counts,
                mean=(by_cell.mean * self._signs[:, None]).mean(axis=0, keepdims=True),
                within=by_cell.within.mean(axis=1, keepdims=True),
                between=by_cell.between.mean(axis=1, keepdims=True),
            )
        return self.remembered[key]

    def unseen_products(self, variables: Variables, count: int) -> Array:
        return self.cells.unseen_products(variables, count).mean(axis=0, keepdims=True)

    def unseen_squares(self, variables: Variables, weights: Array, count: int) -> Array:
        return self.cells.unseen_squares(variables, weights, count).mean(keepdims=True)

    def kurtosis(self, variable: Variable, count: int) -> Array:
        """The mean over the cells, each weighted by its variance."""
        variances = self.cells.scatter((variable,), count).variance[:, 0]
        return ratio(self.cells.kurtosis(variable, count) @ variances, variances.sum(keepdims=True))


class Joined(Data):
    """The outputs of several data, in a given order."""

    def __init__(self, members: Sequence[Data], order: Array) -> None:
        """`order` gives, for each output, its position among all the members' outputs. Some may be left out."""
        super().__init__(members[0].sampling, len(order), members[0].is_indicator)
        self._members = members
        self._order = order
        self._edges = np.cumsum([0, *(member.width for member in members)])

    def _in_order(self, by_member: Sequence[Array]) -> Array:
        return np.concatenate(by_member)[self._order]

    def scatter(self, variables: Variables, count: int, of_fold_means: bool = False) -> Scatter:
        scatters = [member.scatter(variables, count, of_fold_means) for member in self._members]
        return Scatter.joined(scatters).picked(self._order)

    def unseen_products(self, variables: Variables, count: int) -> Array:
        return self._in_order([member.unseen_products(variables, count) for member in self._members])

    def unseen_squares(self, variables: Variables, weights: Array, count: int) -> Array:
        all_weights = np.zeros((self._edges[-1], weights.shape[1]))
        all_weights[self._order] = weights
        by_member = [
            member.unseen_squares(variables, all_weights[start:stop], count)
            for member, (start, stop) in zip(self._members, pairwise(self._edges), strict=True)
        ]
        return self._in_order(by_member)

    def kurtosis(self, variable: Variable, count: int) -> Array:
        return self._in_order([member.kurtosis(variable, count) for member in self._members])
