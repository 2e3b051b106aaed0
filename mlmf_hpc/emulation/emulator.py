"""Fitting an emulator, and predicting with it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation.gaussian_process import GaussianProcess, fit_hyperparameters
from mlmf_hpc.numerics import ROUNDING, VALUES_IN_CACHE, blocks, evenly_chosen
from mlmf_hpc.tuning import DEFAULT_TUNING, Tuning

# By the name of a group's first output, and then by process: "own", and "cheap" for that of a cheaper model.
Hyperparameters = dict[str, dict[str, list[float]]]


@dataclass(frozen=True)
class Examples:
    """Runs of one model, without failures and repeats."""

    inputs: Array  # (runs, inputs)
    values: Array  # (runs, outputs). A field stands here as its mean
    # For the position of each field: some of its cells, as (runs, cells). Its process is fitted to those.
    cells: Mapping[int, Array] = field(default_factory=dict)


def limited(predicted: Array, training_values: Array) -> Array:
    """No lower than a floor that runs share, such as a dry bed, and never far beyond the values that were seen."""
    low = training_values.min(axis=0)
    high = training_values.max(axis=0)
    has_floor = (training_values == low).sum(axis=0) > 1
    has_ceiling = (training_values == high).sum(axis=0) > 1
    return np.clip(predicted, np.where(has_floor, low, 2 * low - high), np.where(has_ceiling, high, 2 * high - low))


@dataclass(frozen=True)
class InputScaling:
    """The inputs that an emulator follows, in standard deviations from their means."""

    used: Array  # their positions
    centre: Array
    spread: Array

    @classmethod
    def of(cls, examples: Examples, ignored: Collection[int], tuning: Tuning) -> "InputScaling":
        """Of many inputs, it keeps those that are most correlated with the outputs."""
        centre = examples.inputs.mean(axis=0)
        spread = examples.inputs.std(axis=0)
        varying = np.setdiff1d(np.flatnonzero(spread > 10 * ROUNDING * np.abs(centre)), list(ignored)).astype(int)
        values = examples.values[:, : tuning.most_learnt_cells]
        scores = (examples.inputs - centre)[:, varying] / spread[varying]
        correlations = np.abs(scores.T @ ratio(values - values.mean(axis=0), values.std(axis=0))).sum(axis=1)
        used = np.sort(varying[np.argsort(-correlations, kind="stable")[: tuning.most_emulated_inputs]])
        return cls(used, centre[used], spread[used])

    def __call__(self, inputs: Array) -> Array:
        if not len(self.used):
            return np.zeros((len(inputs), 1))
        return (inputs[:, self.used] - self.centre) / self.spread


@dataclass(frozen=True)
class Features:
    """The scaled inputs; and last, what a cheaper model would give, as that is emulated."""

    scaling: InputScaling
    cheap: tuple[GaussianProcess, Array] | None  # a process and its coefficients

    def __call__(self, inputs: Array) -> Array:
        points = self.scaling(inputs)
        if self.cheap is None:
            return points
        process, coefficients = self.cheap
        return np.column_stack([points, process.basis(points) @ coefficients])


@dataclass(frozen=True)
class OutputGroup:
    """Outputs that share one process. Methods that take training values serve any cells of a field."""

    outputs: list[int]
    features: Features
    process: GaussianProcess
    fitted_to: Array  # the values, as (runs, cells or outputs)
    tuning: Tuning

    def basis(self, inputs: Array) -> Array:
        return self.process.basis(self.features(inputs))

    def predict(self, basis: Array, training_values: Array) -> Array:
        return limited(basis @ self.process.coefficients(training_values), training_values)

    def leave_one_out(self, training_values: Array) -> Array:
        return limited(self.process.leave_one_out(training_values), training_values)

    def relative_variance(self, inputs: Array) -> Array:
        """Times `error_scale`, this is the variance that the process expects of its error."""
        return self.process.predictive_variance(self.features(inputs))

    def error_scale(self, training_values: Array) -> Array:
        """In the units of each cell or output, squared."""
        return self.process.outer_signal_variance(training_values, self.tuning.isolated_runs)


@dataclass(frozen=True)
class FittedEmulator:
    """Make one with `fit`."""

    examples: Examples
    scaling: InputScaling
    groups: list[OutputGroup]
    hyperparameters: Hyperparameters

    @cached_property
    def _training_values(self) -> list[Array]:
        return [self.examples.values[:, group.outputs] for group in self.groups]

    def group_of(self, output: int) -> OutputGroup:
        return next(group for group in self.groups if output in group.outputs)

    def predict(self, inputs: Array) -> Array:
        """As (samples, outputs)."""
        predictions = np.empty((len(inputs), self.examples.values.shape[1]))
        for rows in blocks(len(inputs), VALUES_IN_CACHE // len(self.examples.inputs)):
            for group, values in zip(self.groups, self._training_values, strict=True):
                basis = group.basis(inputs[rows.start : rows.stop])
                predictions[rows.start : rows.stop, group.outputs] = group.predict(basis, values)
        return predictions

    def leave_one_out(self) -> Array:
        """Each training run as the others predict it."""
        predictions = np.empty(self.examples.values.shape)
        for group, values in zip(self.groups, self._training_values, strict=True):
            predictions[:, group.outputs] = group.leave_one_out(values)
        return predictions

    def relative_variances(self, inputs: Array) -> Array:
        """As (samples, outputs). Each output's rise with the variance that is expected of its error."""
        variances = np.empty((len(inputs), self.examples.values.shape[1]))
        for group in self.groups:
            variances[:, group.outputs] = group.relative_variance(inputs)[:, None]
        return variances

    def deviations(self, inputs: Array) -> Array:
        """The predictive standard deviations, as (samples, outputs), in the outputs' units."""
        deviations = np.empty((len(inputs), self.examples.values.shape[1]))
        for group, values in zip(self.groups, self._training_values, strict=True):
            deviations[:, group.outputs] = np.sqrt(np.outer(group.relative_variance(inputs), group.error_scale(values)))
        return deviations


def fit(
    examples: Examples,
    names: Sequence[str],
    cheap: Examples | None = None,
    ignored_inputs: Collection[int] = (),
    hyperparameters: Hyperparameters | None = None,
    tuning: Tuning = DEFAULT_TUNING,
) -> FittedEmulator:
    """`names` are the outputs'. `cheap` are more runs, of a cheaper model. Given hyperparameters are kept."""
    given = hyperparameters or {}
    scaling = InputScaling.of(cheap or examples, ignored_inputs, tuning)
    groups = []
    fitted: Hyperparameters = {}
    for outputs in _sharing_a_process(len(names), examples.cells, tuning):
        members = [names[output] for output in outputs]
        # A group of many is stored under one of their names, whatever their order is now.
        name = next((member for member in members if member in given), min(members))
        fitted[name] = dict(given.get(name, {}))
        groups.append(_fit_group(outputs, examples, cheap, scaling, fitted[name], tuning))
    return FittedEmulator(examples, scaling, groups, fitted)


def _sharing_a_process(count: int, fields: Collection[int], tuning: Tuning) -> list[list[int]]:
    scalars = [output for output in range(count) if output not in fields]
    if len(scalars) <= tuning.most_separate_processes:
        return [[output] for output in range(count)]
    return [*([output] for output in fields), scalars]


def _values_to_fit(examples: Examples, outputs: list[int], tuning: Tuning) -> Array:
    if outputs[0] in examples.cells:
        return examples.cells[outputs[0]]
    values = examples.values[:, evenly_chosen(np.array(outputs), tuning.most_learnt_cells)]
    if len(outputs) == 1:
        return values
    return ratio(values, values.std(axis=0))


def _fit_group(
    outputs: list[int],
    examples: Examples,
    cheap: Examples | None,
    scaling: InputScaling,
    hyperparameters: dict[str, list[float]],
    tuning: Tuning,
) -> OutputGroup:
    """Those that `hyperparameters` lacks are added to it."""

    def process_of(name: str, points: Array, values: Array) -> GaussianProcess:
        if len(hyperparameters.get(name, ())) != points.shape[1] + 2:
            hyperparameters[name] = fit_hyperparameters(points, values, tuning).tolist()
        return GaussianProcess(np.array(hyperparameters[name]), points)

    features = Features(scaling, None)
    component = _leading_component(_values_to_fit(cheap, outputs, tuning)) if cheap else None
    if cheap and component is not None:
        cheap_process = process_of("cheap", scaling(cheap.inputs), component)
        features = Features(scaling, (cheap_process, cheap_process.coefficients(component)))
    values = _values_to_fit(examples, outputs, tuning)
    return OutputGroup(outputs, features, process_of("own", features(examples.inputs), values), values, tuning)


def _leading_component(values: Array) -> Array | None:
    """The first principal component's scores, with a standard deviation of 1. None if nothing varies."""
    if not np.ptp(values, axis=0).any():
        return None
    scores = values - values.mean(axis=0)
    if scores.shape[1] > 1:
        _, components = np.linalg.eigh(scores @ scores.T)
        scores = components[:, -1:]
    return scores / scores.std()
