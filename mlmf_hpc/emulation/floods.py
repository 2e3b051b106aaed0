"""An emulator that knows how land floods.

- A dry run says only that the water stayed below the ground. So it predicts a level that goes on below a cell's floor,
  as storm-surge emulators do (Kyprioti et al. 2022).
- Land behind a defence follows the water in front of it. So the cells that nearly always flood, the *front*, come
  first, and their predictions are further inputs for the rest.
- Parts of a map have different causes. So each part has a process, and every cell mixes those that predict it best.

All processes are fitted on a sample of the cells. Any other cell then needs only its own training values.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.cluster import hierarchy

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation.emulator import Examples, Features, InputScaling
from mlmf_hpc.emulation.gaussian_process import GaussianProcess, fit_hyperparameters, to_single_precision
from mlmf_hpc.numerics import TINY
from mlmf_hpc.tuning import Tuning

# Hyperparameters, by process.
Settings = dict[str, list[float]]


def floor_of(values: Array) -> Array:
    """For each cell, a lowest value that several runs share, such as a dry bed's. Otherwise minus infinity."""
    lowest = values.min(axis=0)
    return np.where((values == lowest).sum(axis=0) > 1, lowest, -np.inf)


class CensoredProcess:
    """A Gaussian process for values that may only be bounds."""

    def __init__(self, hyperparameters: Array, points: Array, tuning: Tuning) -> None:
        self.gaussian = GaussianProcess(hyperparameters, points)
        self._tuning = tuning

    @classmethod
    def fitted(cls, name: str, points: Array, values: Array, settings: Settings, tuning: Tuning) -> "CensoredProcess":
        """Hyperparameters that `settings` lacks are added to it."""
        if len(settings.get(name, ())) != points.shape[1] + 2:
            rough = cls(fit_hyperparameters(points, values, tuning), points, tuning)
            settings[name] = rough.gaussian.hyperparameters.tolist()
            if np.isfinite(floor_of(values)).any():
                settings[name] = fit_hyperparameters(points, rough.filled(values), tuning).tolist()
        return cls(np.array(settings[name]), points, tuning)

    @cached_property
    def _leading_patterns(self) -> tuple[Array, Array]:
        """Of the training runs, as (runs, patterns); and for each, the variance of all the rest over its own."""
        variances, patterns = np.linalg.eigh(self.gaussian.covariance)
        variances = np.maximum(variances, self.gaussian.nugget)
        count = min(self._tuning.filling_patterns, len(variances) // 2)
        return patterns[:, -count:], variances[:-count].mean() / variances[-count:]

    def filled(self, values: Array, is_bounded: bool = True) -> Array:
        """With a level at or below the floor in place of each dry value; or with any level, unless `is_bounded`.

        It comes from a regression on the process's leading patterns, in which a dry run counts only while it is
        predicted wet. The whole process would have the freedom to explain a few wet runs by any input.
        """
        floor = floor_of(values)
        is_dry = values <= floor
        cells = np.flatnonzero(is_dry.any(axis=0) & ~is_dry.all(axis=0))
        if not len(cells):
            return values
        is_dry = is_dry[:, cells]
        patterns, penalties = self._leading_patterns
        products = (patterns[:, :, None] * patterns[:, None, :]).reshape(len(patterns), -1)
        right_sides = (patterns.T @ (values[:, cells] - floor[cells])).T[..., None]

        def regressed(counts: Array) -> Array:
            left_sides = (counts.T @ products).reshape(len(cells), len(penalties), -1) + np.diag(penalties)
            return patterns @ np.linalg.solve(left_sides, right_sides)[..., 0].T

        filled = values.copy()
        if not is_bounded:
            filled[:, cells] += regressed(~is_dry) * is_dry
            return filled
        counts = np.ones(is_dry.shape, bool)
        for _ in range(self._tuning.filling_steps):
            heights = regressed(counts)
            counts = ~is_dry | (heights > 0)
        spreads = np.sqrt(((values[:, cells] - floor[cells] - heights) ** 2 * counts).sum(axis=0) / counts.sum(axis=0))
        filled[:, cells] += _mean_below_zero(heights, spreads) * is_dry
        return filled


class _Part(NamedTuple):
    process: CensoredProcess
    of_front: Array  # the front's coefficients for its further inputs
    left_out: Array  # its basis for each training run, if neither it nor the front had seen that run


def _gated(levels: Array, when_wet: Array, gate: Array, floor: Array) -> Array:
    return np.where(levels > gate, np.maximum(when_wet, gate), floor + levels - gate)


def _gate_of(values: Array, floor: Array, tuning: Tuning) -> Array:
    """Half way up the jump from a cell's floor to its least wet run, if that is more than the next few runs span."""
    gate = np.full(len(floor), np.nan)
    if len(values) > tuning.few_events:
        wet = np.sort(np.where(values > floor, values, np.nan), axis=0)
        jumps = np.isfinite(floor) & (wet[0] - floor > tuning.least_jump * (wet[tuning.jump_runs - 1] - wet[0]))
        gate[jumps] = (floor + wet[0])[jumps] / 2
    return gate


class FittedCells(NamedTuple):
    """Some cells' predictions. A *level* may lie below the floor, where the value is the floor's."""

    training_values: Array  # (runs, cells)
    floor: Array
    coefficients: Array
    left_out: Array  # the level of each training run, as the others predict it
    # A cell that is either dry or deep is wet where its level passes its gate, and then has these coefficients.
    gate: Array  # NaN for any other cell
    when_wet: Array

    def levels(self, basis: Array) -> Array:
        """Never far beyond the values that were seen."""
        low = self.training_values.min(axis=0)
        high = self.training_values.max(axis=0)
        levels = basis @ self.coefficients
        cells = np.flatnonzero(np.isfinite(self.gate))
        levels[:, cells] = _gated(
            levels[:, cells], basis @ self.when_wet[:, cells], self.gate[cells], self.floor[cells]
        )
        return np.clip(levels, low - 2 * (high - low), high + (high - low), out=levels)

    @property
    def left_out_errors(self) -> Array:
        return np.maximum(self.left_out, self.floor) - self.training_values


@dataclass(frozen=True)
class FloodEmulator:
    """Make one with `fit`."""

    features: Features
    front: CensoredProcess
    front_levels: Array  # (runs, cells)
    parts: tuple[_Part, ...]
    tuning: Tuning

    def with_part(self, name: str, values: Array, settings: Settings) -> "FloodEmulator":
        """With a process for these cells. It follows the front, and above all the cell there that is most like them."""
        leader = self.front_levels[:, _most_concordant(self.front_levels, values.mean(axis=1))]
        followed = np.column_stack(
            [_components(leader, 1), _components(self.front_levels, self.tuning.front_components)]
        )
        points = np.column_stack([self.front.gaussian.points, followed])
        process = CensoredProcess.fitted(name, points, values, settings, self.tuning)
        front = self.front.gaussian
        left_out = process.gaussian.leave_one_out_at(np.column_stack([front.points, front.leave_one_out(followed)]))
        return replace(self, parts=(*self.parts, _Part(process, front.coefficients(followed), left_out)))

    def basis(self, inputs: Array) -> Array:
        """For `FittedCells.levels`."""
        points = self.features(inputs)
        of_front = self.front.gaussian.basis(points)
        bases = [of_front]
        for part in self.parts:
            bases.append(part.process.gaussian.basis(np.column_stack([points, of_front @ part.of_front])))
        return np.hstack(bases)

    def relative_variance(self, inputs: Array) -> Array:
        """It rises with the distance from the training runs."""
        return self.front.gaussian.predictive_variance(self.features(inputs))

    def cells(self, training_values: Array) -> FittedCells:
        floor = floor_of(training_values)
        coefficients, left_out = self._mixed(training_values, floor, is_bounded=True)
        gate = _gate_of(training_values, floor, self.tuning)
        when_wet = np.zeros(coefficients.shape)
        cells = np.flatnonzero(np.isfinite(gate))
        if len(cells):
            when_wet[:, cells], if_wet = self._mixed(training_values[:, cells], floor[cells], is_bounded=False)
            left_out[:, cells] = _gated(left_out[:, cells], if_wet, gate[cells], floor[cells])
        return FittedCells(training_values, floor, coefficients, left_out, gate, when_wet)

    def _mixed(self, values: Array, floor: Array, is_bounded: bool) -> tuple[Array, Array]:
        """The coefficients, and each run as the others predict it. Unless `is_bounded`, dry runs say nothing.

        A process's weight in a cell is 1 over its mean squared error on runs that are left out.
        """
        front = self.front.gaussian
        of_front = self.front.filled(values, is_bounded)
        of_parts = [part.process.gaussian.coefficients(part.process.filled(values, is_bounded)) for part in self.parts]
        coefficients = np.array([front.coefficients(of_front), *of_parts])
        left_out_of_parts = [part.left_out @ own for part, own in zip(self.parts, of_parts, strict=True)]
        left_out = np.array([front.leave_one_out(of_front), *left_out_of_parts])
        errors = ((np.maximum(left_out, floor) - values) ** 2 * (is_bounded | (values > floor))).mean(axis=1)
        weights = ratio(errors.min(axis=0), errors, otherwise=1)[:, None]
        weights /= weights.sum(axis=0)
        return (weights * coefficients).reshape(-1, values.shape[1]), (weights * left_out).sum(axis=0)


def fit(
    examples: Examples, cheap: Examples | None, ignored_inputs: Collection[int], settings: Settings, tuning: Tuning
) -> FloodEmulator:
    """The examples' values are a sample of one field's cells. Hyperparameters that `settings` lacks are added to it."""
    scaling = InputScaling.of(cheap or examples, ignored_inputs, tuning)
    features = Features(scaling, None)
    if cheap and np.ptp(cheap.values, axis=0).any():
        process = CensoredProcess.fitted("cheap", scaling(cheap.inputs), cheap.values, settings, tuning)
        components = _components(process.filled(cheap.values), tuning.front_components + 1)
        features = Features(scaling, (process.gaussian, process.gaussian.coefficients(components)))
    values = examples.values
    wet_runs = (values > floor_of(values)).sum(axis=0)
    of_runs, of_cells = tuning.front_shares
    is_front = wet_runs >= min(of_runs * len(values), np.quantile(wet_runs, 1 - of_cells))
    front = CensoredProcess.fitted("front", features(examples.inputs), values[:, is_front], settings, tuning)
    emulator = FloodEmulator(features, front, front.filled(values[:, is_front]), (), tuning)
    can_be_fitted = (wet_runs >= tuning.rule_of_three) & (np.ptp(values, axis=0) > 0)
    for side, is_on_side, most in zip(("front", "behind"), (is_front, ~is_front), tuning.flood_parts, strict=True):
        cells = values[:, is_on_side & can_be_fitted]
        for number, is_member in enumerate(_alike(cells, most), 1):
            emulator = emulator.with_part(f"{side} {number}", cells[:, is_member], settings)
    return emulator


def _mean_below_zero(means: Array, spreads: Array) -> Array:
    """Of normal distributions, given that they lie there."""
    scores = ratio(means, spreads)
    return np.minimum(means - spreads * np.sqrt(2 / np.pi) / special.erfcx(np.maximum(scores, -20) / np.sqrt(2)), 0)


def _standardised(values: Array) -> Array:
    return to_single_precision(ratio(values - values.mean(axis=0), values.std(axis=0)))


def _alike(values: Array, most: int) -> list[Array]:
    """For each of at most so many groups of cells that rise and fall together: which belong to it (Ward 1963)."""
    labels = np.ones(values.shape[1])
    if values.shape[1] > 1:
        labels = hierarchy.fcluster(hierarchy.linkage(_standardised(values).T, "ward"), most, "maxclust")
    return [labels == label for label in dict.fromkeys(labels.tolist())]


def _components(values: Array, count: int) -> Array:
    """The scores of the leading principal components, with a standard deviation of 1, or of 0 if there are too few."""
    deviations = (values - values.mean(axis=0)).reshape(len(values), -1)
    scores, sizes, _ = np.linalg.svd(deviations, full_matrices=False)
    # Values are stored in single precision, so a smaller component is only rounding.
    is_real = sizes > 1e-5 * sizes[0] + TINY
    return (scores * is_real)[:, :count] * np.sqrt(len(values))


def _most_concordant(candidates: Array, values: Array) -> int:
    """The column that orders most pairs of runs as these values do. It is the same however steeply they follow it."""
    order = np.sign(values[:, None] - values)
    return int(np.argmax([(order * np.sign(column[:, None] - column)).sum() for column in candidates.T]))
