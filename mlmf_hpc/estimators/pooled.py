"""A field as one output, whose variances and covariances are the means of those of its cells.

The estimators then find the weights and the sample counts that give the least mean square error over the map, by the
same steps as for a number. A sample of the cells is enough for that.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.cells import Cells, Quantity
from mlmf_hpc.estimators.columns import Column, Lengths, Variable
from mlmf_hpc.estimators.moments import FOLDS, Data, Moments, Runs
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.estimators.unseen import Unseen

_NORMAL_KURTOSIS = 3


def _mix(variables: tuple[Variable, ...], weights: Array) -> dict[Column, float]:
    mix = defaultdict[Column, float](float)
    for variable, weight in zip(variables, weights.tolist(), strict=True):
        for column, sign in zip(variable.columns, (1, -1), strict=False):
            mix[column] += sign * weight
    return dict(mix)


class Pooled(Data):
    """Its mean is the mean size of the cells' means."""

    def __init__(self, runs: Runs, cells: Cells, quantity: Quantity, scale: Array, offset: Array, jump: Array) -> None:
        """A cell's value is `offset` plus `scale` times the quantity. `jump` is in the quantity's units."""
        super().__init__(runs)
        self.width, self._cells, self._quantity, self.unseen = 1, cells, quantity, _PooledUnseen
        offset = offset + scale * quantity.centre
        signs = np.where(offset + scale * quantity.values[cells.longest].mean(axis=0) < 0, -1, 1)
        self._scale, self._offset = scale * signs, offset * signs
        self.jump = float(np.sqrt(self._mean((jump * scale) ** 2)))

    def _mean(self, by_cell: Array) -> Array:
        return by_cell.sum(axis=-1) / max(self._cells.count, 1)

    def holds(self, variables: tuple[Variable, ...], n: int) -> bool:
        return all(len(self._cells.values.get(c, ())) >= n for variable in variables for c in variable.columns)

    def unseen_squares(self, variables: tuple[Variable, ...], weights: Array, length: int) -> Array:
        return self._mean(self._quantity.unseen(_mix(variables, weights), length) * self._scale**2)[None]

    def _pool(self, variables: tuple[Variable, ...], n: int, by_fold: bool) -> Moments:
        mixes = [_mix((variable,), np.ones(1)) for variable in variables]
        samples = np.stack(
            [self._quantity.mixed(mix, n) * self._scale + sum(mix.values()) * self._offset for mix in mixes], 1
        )
        means, k = samples.mean(axis=0), len(variables)
        samples -= means
        if by_fold:
            samples = np.array([samples[fold::FOLDS].mean(axis=0) for fold in range(FOLDS)])
        each, products = (
            samples @ samples.transpose(0, 2, 1) / max(self._cells.count, 1),
            np.zeros((FOLDS, 1, k + 1, k + 1)),
        )
        for fold in range(min(FOLDS, len(each))):
            products[fold, 0, :k, :k], products[fold, 0, k, k] = each[fold::FOLDS].sum(axis=0), len(each[fold::FOLDS])
        fourths = _NORMAL_KURTOSIS * np.diag(each.sum(axis=0)) ** 2 / len(each)
        return Moments(self._mean(means)[None], products, np.zeros((1, k)), fourths[None])

    def moments(self, variables: tuple[Variable, ...], n: int) -> Moments:
        return self.remembered((variables, n, False), lambda: self._pool(variables, n, False))

    def fold_means(self, variables: tuple[Variable, ...], n: int) -> Moments:
        return self.remembered((variables, n, True), lambda: self._pool(variables, n, True))


class _PooledUnseen(Unseen):
    _data: Pooled

    def jump(self, model: str, length: int) -> Array:
        return np.array([self._data.jump])

    def squares(self, variables: tuple[Variable, ...], weights: Array, length: int) -> Array:
        return self._data.unseen_squares(variables, weights[0], length)


class Joined(Data):
    """The data of all outputs, in which each field's place is taken by its pooled cells."""

    def __init__(self, numbers: Data, fields: Mapping[int, Pooled]) -> None:
        super().__init__(numbers.runs, thresholds=numbers.thresholds)
        self.numbers, self._fields, self.unseen = numbers, fields, _JoinedUnseen

    def holding(self, variables: tuple[Variable, ...], n: int) -> dict[int, Pooled]:
        """For runs that are in no estimate, a field's mean stands in for its cells."""
        return {output: field for output, field in self._fields.items() if field.holds(variables, n)}

    def _joined(self, kind: str, variables: tuple[Variable, ...], n: int) -> Moments:
        found = Moments(*(np.copy(part) for part in _arrays(getattr(self.numbers, kind)(variables, n))))
        for output, field in self.holding(variables, n).items():
            own = getattr(field, kind)(variables, n)
            found.products[:, output] = own.products[:, 0]
            found.origin[output], found.cubes[output], found.fourths[output] = (
                own.origin[0],
                own.cubes[0],
                own.fourths[0],
            )
        return found

    def moments(self, variables: tuple[Variable, ...], n: int) -> Moments:
        return self._joined("moments", variables, n)

    def fold_means(self, variables: tuple[Variable, ...], n: int) -> Moments:
        return self._joined("fold_means", variables, n)

    def first_values(self, column: Column, count: int, transformed: bool = True) -> Array:
        return self.numbers.first_values(column, count, transformed)

    def narrowed(self, hardness: Array, most: int) -> tuple[Data, list[int]]:
        return self, list(range(self.width))


def _arrays(moments: Moments) -> tuple[Array, ...]:
    return moments.origin, moments.products, moments.cubes, moments.fourths


class _JoinedUnseen(Unseen):
    _data: Joined

    def __init__(self, data: Joined, lengths: Lengths) -> None:
        super().__init__(data, lengths)
        self._numbers = Unseen.of(data.numbers, lengths)
        self.has_large_jumps = self._numbers.has_large_jumps

    def products(self, variables: tuple[Variable, ...], length: int) -> Array:
        found = self._numbers.products(variables, length)
        for output, field in self._data.holding(variables, length).items():
            found[output] = Unseen.of(field, self._lengths).products(variables, length)[0]
        return found

    def squares(self, variables: tuple[Variable, ...], weights: Array, length: int) -> Array:
        found = self._numbers.squares(variables, weights, length)
        for output, field in self._data.holding(variables, length).items():
            found[output] = field.unseen_squares(variables, weights[output], length)[0]
        return found


def joined(estimate: Estimate, fields: Mapping[int, Estimate]) -> Estimate:
    """The estimate of all outputs, in which each field's place is taken by its own, from the same estimator."""

    def placed(whole: Array, parts: list[Array]) -> Array:
        whole = np.array(whole, dtype=float)
        whole[..., list(fields)] = np.concatenate(parts, axis=-1)
        return whole

    def with_fields(whole: object, parts: list[object], *names: str) -> dict[str, Array]:
        return {name: placed(getattr(whole, name), [getattr(part, name) for part in parts]) for name in names}

    own = list(fields.values())
    shares = [
        share._replace(**with_fields(share, others, "variance", "degrees_of_freedom", "unseen"))
        for share, *others in zip(estimate.shares, *(field.shares for field in own), strict=True)
    ]
    data = Joined(
        estimate.data, {output: field.data for output, field in fields.items() if isinstance(field.data, Pooled)}
    )
    changed = with_fields(estimate, [*own], "mean", "variance", "degrees_of_freedom", "level_means")
    return replace(estimate, shares=tuple(shares), data=data, **changed)  # type: ignore[arg-type]
