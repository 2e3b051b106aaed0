"""An emulator for the search for a rare event. It follows the order of each output's values, and not their scale.

Each output gets a *latent* value that rises with it. That is a Gaussian process in the coordinates, the highest of a few
planes, and what a cheaper model would give.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation import ridges
from mlmf_hpc.emulation.emulator import Examples, Hyperparameters
from mlmf_hpc.emulation.gaussian_process import GaussianProcess, fit_hyperparameters
from mlmf_hpc.tuning import Tuning

# About the standard deviation of a search's coordinates. A process's prior is for features that have one of 1.
_SPREAD = 2.0


class Margin:
    """One output, times the sign that makes it rise towards failure."""

    def __init__(
        self, points: Array, values: Array, cheap: "Margin | None", settings: dict[str, list[float]], tuning: Tuning
    ) -> None:
        """What `settings` lacks is fitted, and added to it."""
        self._cheap = cheap
        coordinates = self._coordinates(points)
        if "planes" not in settings:
            settings["planes"] = ridges.fit_planes(coordinates, values, tuning).ravel().tolist()
        self._planes = np.reshape(settings["planes"], (-1, coordinates.shape[1] + 1))
        latent = ridges.on_scale_of(ridges.highest(self._planes, coordinates), values)[:, None]
        features = self.features(points)
        if "own" not in settings:
            settings["own"] = fit_hyperparameters(features, latent, tuning).tolist()
        self.process = GaussianProcess(np.array(settings["own"]), features)
        self._coefficients = self.process.coefficients(latent)[:, 0]
        [self._signal_variance] = self.process.signal_variance(latent)
        self._values = np.sort(values)
        self._latent = np.sort(latent[:, 0])

    def _coordinates(self, points: Array) -> Array:
        if self._cheap is None:
            return points / _SPREAD
        return np.column_stack([points / _SPREAD, self._cheap.latent(points)])

    def features(self, points: Array) -> Array:
        coordinates = self._coordinates(points)
        return np.column_stack([coordinates, ridges.highest(self._planes, coordinates)])

    def latent(self, points: Array) -> Array:
        return self.process.basis(self.features(points)) @ self._coefficients

    def latent_and_deviation(self, points: Array) -> tuple[Array, Array]:
        """The predictive mean and standard deviation."""
        features = self.features(points)
        basis = self.process.basis(features)
        variance = self.process.predictive_variance(features, basis) * self._signal_variance
        return basis @ self._coefficients, np.sqrt(variance)

    def value_of(self, latent: Array) -> Array:
        return _continued(latent, self._latent, self._values)

    def level_of(self, threshold: float) -> float:
        """The latent value above which the output exceeds it. It is infinite if the runs show no way there."""
        values = self._values
        if threshold >= values[-1] and values[-1] == values[-_outer_count(values)]:
            return np.inf
        if threshold < values[0] and values[0] == values[_outer_count(values) - 1]:
            return -np.inf
        above = np.searchsorted(values, threshold, side="right")
        if 0 < above < len(values) and values[above - 1] == threshold:
            return float(self._latent[above - 1 : above + 1].mean())
        return float(_continued(np.array([threshold]), values, self._latent)[0])


def _outer_count(rising: Array) -> int:
    return max(len(rising) // 8, 2)


def _continued(at: Array, rising: Array, others: Array) -> Array:
    """Interpolated, and continued at each end with the slope of the outer eighth."""
    outer = _outer_count(rising)
    low_slope = ratio(others[outer - 1] - others[0], rising[outer - 1] - rising[0])
    high_slope = ratio(others[-1] - others[-outer], rising[-1] - rising[-outer])
    beyond = low_slope * np.minimum(at - rising[0], 0) + high_slope * np.maximum(at - rising[-1], 0)
    return np.interp(at, rising, others) + beyond


@dataclass(frozen=True)
class FittedMargins:
    """Make one with `fit`. Its methods are those of `FittedEmulator`, for the outputs that it was given."""

    margins: list[Margin]
    signs: Array
    hyperparameters: Hyperparameters

    def predict(self, points: Array) -> Array:
        return self.signs * np.column_stack([margin.value_of(margin.latent(points)) for margin in self.margins])

    def deviations(self, points: Array) -> Array:
        columns = []
        for margin in self.margins:
            latent, deviation = margin.latent_and_deviation(points)
            columns.append((margin.value_of(latent + deviation) - margin.value_of(latent - deviation)) / 2)
        return np.column_stack(columns)

    def relative_variances(self, points: Array) -> Array:
        return np.column_stack([margin.latent_and_deviation(points)[1] ** 2 for margin in self.margins])


def fit(
    examples: Examples,
    signs: Mapping[str, float],
    cheap: Examples | None,
    hyperparameters: Hyperparameters,
    tuning: Tuning,
) -> FittedMargins:
    """`signs` names the outputs, each with -1 if it fails by being low. Given hyperparameters are kept."""
    fitted: Hyperparameters = {}
    margins = []
    for output, (name, sign) in enumerate(signs.items()):
        own = {"sign": [sign]} | hyperparameters.get(name, {})
        [sign] = own["sign"]
        of_cheap = {key.removeprefix("cheap "): value for key, value in own.items() if key.startswith("cheap ")}
        guide = None
        if cheap and np.ptp(cheap.values[:, output]):
            guide = Margin(cheap.inputs, sign * cheap.values[:, output], None, of_cheap, tuning)
        margins.append(Margin(examples.inputs, sign * examples.values[:, output], guide, own, tuning))
        fitted[name] = own | {f"cheap {key}": value for key, value in of_cheap.items()}
    return FittedMargins(margins, np.array([fitted[name]["sign"][0] for name in signs]), fitted)
