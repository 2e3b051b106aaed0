"""Sample moments that grow with their columns, without reading old runs again."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column, Lengths, Variable
from mlmf_hpc.sampling.names import is_sobol
from mlmf_hpc.sampling.sobol import SCRAMBLINGS

# Sample i belongs to fold i % FOLDS. Sums by fold allow cross-validation without the samples.
FOLDS = SCRAMBLINGS
_CACHE_BYTES = 2**27
_MOST_REMEMBERED = 1000
_VALUES_PER_BLOCK = 2**16
_FIRST_BYTES = 2**26
# A spread this small beside the values is only rounding: a double has 16 digits, and a model loses a few.
ROUNDING = 1e-14

T = TypeVar("T")


class Runs(Protocol):
    """Where the numbers come from."""

    @property
    def width(self) -> int:
        """The number of outputs."""

    @property
    def sobol(self) -> bool:
        """Whether the samples of a fold depend on each other."""

    @property
    def left_out(self) -> float:
        """The probability of the inputs that are never drawn. Every function counts as 0 there."""

    @property
    def restrains_weights(self) -> bool:
        """False only for a directory that release 0.1 drove last, so that its means stay as they were reported."""

    def values(self, column: Column, start: int, stop: int) -> Array:
        """One row for each run and one column for each output. A skipped run is a row of NaN."""

    def weights(self, column: Column, start: int, stop: int) -> Array | None:
        """Each run's likelihood ratio. None if the inputs were drawn from their own distributions."""

    def cost(self, column: Column) -> float:
        """Core-seconds for one run."""

    def has_failures(self, lengths: Lengths) -> bool:
        """Whether any of these runs was skipped."""


@dataclass(frozen=True)
class Moments:
    """Power sums of k variables about `origin`, their first sample. The constant 1 is variable k."""

    origin: Array  # (outputs, k)
    products: Array  # (folds, outputs, k + 1, k + 1)
    cubes: Array  # (outputs, k)
    fourths: Array  # (outputs, k)

    @classmethod
    def of(cls, samples: Array, origin: Array) -> "Moments":
        """`samples` is (n, outputs, k), and its first row belongs to fold 0."""
        n, outputs, k = samples.shape
        padded = np.zeros((-(-n // FOLDS) * FOLDS, outputs, k + 1))
        shifted = np.subtract(samples, origin, out=padded[:n, :, :k])
        padded[:n, :, k] = 1
        by_fold = np.ascontiguousarray(padded.reshape(-1, FOLDS, outputs, k + 1).transpose(1, 2, 3, 0))
        squares = shifted * shifted
        return cls(
            origin,
            np.einsum("foin,fojn->foij", by_fold, by_fold),
            np.einsum("nok,nok->ok", squares, shifted),
            np.einsum("nok,nok->ok", squares, squares),
        )

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.origin, self.products + other.products, self.cubes + other.cubes, self.fourths + other.fourths
        )

    def of_fold_means(self) -> "Moments":
        return Moments.of(self.products[:, :, :-1, -1] / self.counts[:, None, None] + self.origin, self.mean)

    @cached_property
    def total(self) -> Array:
        return self.products.sum(axis=0)

    @property
    def counts(self) -> Array:
        return self.products[:, 0, -1, -1]

    @property
    def n(self) -> int:
        return round(self.total[0, -1, -1])

    @property
    def mean(self) -> Array:
        return self.origin + self.total[:, :-1, -1] / self.n

    @cached_property
    def covariance(self) -> Array:
        return scatter(self.total) / (self.n - 1)

    @property
    def variance(self) -> Array:
        return np.maximum(np.einsum("okk->ok", self.covariance), 0)

    @property
    def kurtosis(self) -> Array:
        """3 for a normal variable, and 0 for a constant."""
        first = self.total[:, :-1, -1] / self.n
        second = np.einsum("okk->ok", self.total)[:, :-1] / self.n
        central = (self.fourths - 4 * first * self.cubes) / self.n + 6 * first**2 * second - 3 * first**4
        return ratio(central, (second - first**2) ** 2)


def is_constant(moments: Moments) -> Array:
    """For each output: whether the first variable has no spread beyond rounding."""
    return np.sqrt(moments.variance[:, 0]) <= ROUNDING * np.abs(moments.mean[:, 0])


def scatter(products: Array) -> Array:
    """Sums of products about the mean, from sums of products that include the constant."""
    sums = products[..., :-1, -1]
    return products[..., :-1, :-1] - sums[..., :, None] * sums[..., None, :] / products[..., -1:, -1:]


class _Cache(dict[tuple[Variable, ...], Moments]):
    """Forgets what was stored longest ago, once it is large."""

    def __setitem__(self, key: tuple[Variable, ...], moments: Moments) -> None:
        self.pop(key, None)
        super().__setitem__(key, moments)
        while len(self) > 1 and sum(kept.products.nbytes for kept in self.values()) > _CACHE_BYTES:
            del self[next(iter(self))]


class Thresholds(NamedTuple):
    """One for each output."""

    values: Array
    across_jumps: bool = False  # the outputs are known to jump


class Data:
    """Moments of a function of the outputs, over the first n samples of some variables.

    Sums are taken over fixed blocks of samples, in order, so the result is the same to the last bit
    however the runs were batched and whichever lengths were asked for before.

    Weights multiply a value's distance from `centre`. Any centre gives the same mean, and a good one keeps the
    weights' own spread out of the variance.
    """

    def __init__(
        self,
        runs: Runs,
        transform: Callable[[Array], Array] | None = None,
        centre: Array | None = None,
        thresholds: Thresholds | None = None,
    ) -> None:
        """`thresholds` are given if the transform says whether each output exceeds one."""
        self.runs, self.thresholds = runs, thresholds
        self.unseen: Callable[..., Any] | None = None  # makes its `Unseen`, unless that is the usual one
        self._outputs: list[int] | slice = slice(None)
        self._first: dict[Column, Array] = {}
        self._transform = transform
        self.width = runs.width if transform is None else transform(np.zeros((1, runs.width))).shape[1]
        self._centre = np.zeros(self.width) if centre is None else centre
        self._block = FOLDS * max(4, _VALUES_PER_BLOCK // FOLDS // self.width)
        self._whole_blocks, self._latest = _Cache(), _Cache()
        self._remembered: dict[Hashable, Any] = {}
        self._narrowed: tuple[list[int], Data] | None = None

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        if len(self._remembered) > _MOST_REMEMBERED:
            self._remembered.clear()
        if key not in self._remembered:
            self._remembered[key] = found = compute()
            return found
        return self._remembered[key]

    def narrowed(self, hardness: Array, most: int) -> tuple["Data", list[int]]:
        """Only the hardest outputs, for choices that would be slow to weigh for all."""
        if self.width <= most:
            return self, list(range(self.width))
        chosen = sorted(np.argsort(-hardness, kind="stable")[:most].tolist())
        if self._narrowed is None or self._narrowed[0] != chosen:
            transform = self._transform or (lambda values: values)
            thresholds = self.thresholds and self.thresholds._replace(values=self.thresholds.values[chosen])
            few = Data(self.runs, lambda values: transform(values)[:, chosen], self._centre[chosen], thresholds)
            few._outputs, self._narrowed = chosen, (chosen, few)
        return self._narrowed[1], chosen

    def draws(self, variables: tuple[Variable, ...], n: int) -> Moments:
        """Of independent draws whose mean is that of the first n samples. For Sobol points, one for each fold."""
        is_folded = n > FOLDS and is_sobol(variables[0].plus.stream, self.runs.sobol)
        return self.fold_means(variables, n) if is_folded else self.moments(variables, n)

    def fold_means(self, variables: tuple[Variable, ...], n: int) -> Moments:
        return self.moments(variables, n).of_fold_means()

    def cost(self, variables: tuple[Variable, ...]) -> float:
        """Of one more sample of these variables."""
        return sum(self.runs.cost(column) for column in columns_of(variables))

    def moments(self, variables: tuple[Variable, ...], n: int) -> Moments:
        moments = self._latest.get(variables)
        if moments is not None and moments.n == n:
            return moments
        moments = self._whole_blocks.get(variables)
        if moments is not None and moments.n > n:
            moments = None
        for start in range(moments.n if moments else 0, n, self._block):
            samples = self._samples(variables, start, min(start + self._block, n), self.runs.values)
            block = Moments.of(samples, moments.origin if moments else samples[0].copy())
            moments = moments + block if moments else block
            if len(samples) == self._block:
                self._whole_blocks[variables] = moments
        assert moments is not None
        self._latest[variables] = moments
        return moments

    def _first_rows(self, column: Column, start: int, stop: int) -> Array:
        """As `runs.values`. The first runs of a column are asked for again and again, so they are kept."""
        if len(rows := self._first.get(column, np.empty(0))) < stop:
            if sum(kept.nbytes for kept in self._first.values()) > _FIRST_BYTES:
                self._first.clear()
            rows = self._first[column] = self.runs.values(column, 0, stop)
        return rows[start:stop]

    def first_values(self, column: Column, count: int, transformed: bool = True) -> Array:
        """Without weights, as (samples, outputs). Untransformed, a skipped run takes its output's lowest value."""
        rows = self._first_rows(column, 0, count)
        if transformed:
            return rows if self._transform is None else self._transform(rows)
        rows = rows[:, self._outputs]
        return np.where(np.isnan(rows), np.nan_to_num(np.fmin.reduce(rows, axis=0)), rows)

    def first_samples(self, variables: tuple[Variable, ...], count: int) -> Array:
        """As the moments have them: (samples, outputs, variables)."""
        return self._samples(variables, 0, count, self._first_rows)

    def _samples(
        self, variables: tuple[Variable, ...], start: int, stop: int, read: Callable[[Column, int, int], Array]
    ) -> Array:
        values = {column: read(column, start, stop) for column in columns_of(variables)}
        if self._transform is not None:
            values = {column: self._transform(rows) for column, rows in values.items()}
        if (weights := self.runs.weights(variables[0].plus, start, stop)) is not None:
            rest = self._centre * (1 - self.runs.left_out)
            values = {column: weights[:, None] * (rows - self._centre) + rest for column, rows in values.items()}
        return np.stack([values[plus] - values[minus] if minus else values[plus] for plus, minus in variables], -1)


def columns_of(variables: tuple[Variable, ...]) -> tuple[Column, ...]:
    return tuple(dict.fromkeys(column for variable in variables for column in variable.columns))


class Picked:
    """The same runs, with some of their outputs, times `sign`. An output may be picked more than once."""

    def __init__(self, runs: Runs, outputs: list[int], sign: float = 1.0) -> None:
        self._runs, self._outputs, self._sign = runs, outputs, sign
        self.width, self.sobol, self.left_out = len(outputs), runs.sobol, runs.left_out
        self.restrains_weights = runs.restrains_weights
        self.weights, self.cost, self.has_failures = runs.weights, runs.cost, runs.has_failures

    def values(self, column: Column, start: int, stop: int) -> Array:
        return self._sign * self._runs.values(column, start, stop)[:, self._outputs]
