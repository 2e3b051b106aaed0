"""An emulator for the search for a rare event. It is judged by the order of each output's values, and not their scale.

Each output gets a *latent* value that rises towards failure. Three forms are tried, and the one that best predicts the
rank of a run that it has not seen is kept.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import interpolate, stats

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation import ridges
from mlmf_hpc.emulation.emulator import Examples, Hyperparameters
from mlmf_hpc.emulation.experts import Experts, fit_experts
from mlmf_hpc.emulation.gaussian_process import to_single_precision
from mlmf_hpc.tuning import Tuning

# About the standard deviation of a search's coordinates. A process's prior is for features that have one of 1.
_SPREAD = 2.0
# The ends, and enough between them to follow an exponential.
_KNOTS = 5
# It begins the names of a cheaper model's settings.
_CHEAP = "cheap "


class Form(IntEnum):
    """A stage stores its number."""

    MATCHED = 0  # One process, of the values put on the scale of the highest of a few planes, rank by rank.
    SMOOTHED = 1  # The same, but put there by a smooth curve.
    EXPERTS = 2  # A process for each way of failing, of the values themselves.


class Margin:
    """One output. It fails by being high if `sign` is 1, and by being low if that is -1."""

    def __init__(
        self, points: Array, values: Array, cheap: "Margin | None", settings: dict[str, list[float]], tuning: Tuning
    ) -> None:
        """What `settings` lacks is fitted, and added to it. `cheap` gives one more coordinate."""
        [self.sign] = settings["sign"]
        self._cheap = cheap
        self._tuning = tuning
        values = self.sign * values
        coordinates = self._coordinates(points)
        if "planes" not in settings:
            settings["planes"] = ridges.fit_planes(coordinates, values, tuning).ravel().tolist()
        self._planes = np.reshape(settings["planes"], (-1, coordinates.shape[1] + 1))
        matched = ridges.on_scale_of(ridges.highest(self._planes, coordinates), values)
        latents = [matched, _smoothed(matched, values), ratio(values - values.mean(), values.std())]
        latents = [to_single_precision(latent) for latent in latents]
        if "form" not in settings:
            settings |= self._best_form(coordinates, values, latents)
        self._form = Form(int(settings["form"][0]))
        members = np.array(settings["members"], int)
        hyperparameters = np.reshape(settings["own"], (members.max() + 1, -1))
        latent = latents[self._form]
        self._experts = Experts(self._features(coordinates, self._form), latent, members, hyperparameters)
        self._values = np.sort(values)
        self._latent = np.sort(latent)

    def _coordinates(self, points: Array) -> Array:
        if self._cheap is None:
            return points / _SPREAD
        return np.column_stack([points / _SPREAD, self._cheap.latent(points)])

    def _features(self, coordinates: Array, form: Form) -> Array:
        if form is Form.EXPERTS:
            return coordinates
        return np.column_stack([coordinates, ridges.highest(self._planes, coordinates)])

    def _best_form(self, coordinates: Array, values: Array, latents: list[Array]) -> dict[str, list[float]]:
        """Its settings."""
        best: dict[str, list[float]] = {}
        least_error = np.inf
        for form, latent in zip(Form, latents, strict=True):
            features = self._features(coordinates, form)
            if form is Form.EXPERTS:
                experts = fit_experts(features, latent, self._planes, self._tuning)
            else:
                experts = Experts.fitted(features, latent, np.zeros(len(latent), int), self._tuning)
            if experts is None:
                continue
            error = _rank_error(experts.leave_one_out().max(axis=0), values)
            if error < least_error:
                least_error = error
                own = experts.hyperparameters.ravel().tolist()
                best = {"form": [int(form)], "members": experts.members.tolist(), "own": own}
        return best

    def _features_of(self, points: Array) -> Array:
        return self._features(self._coordinates(points), self._form)

    def latent(self, points: Array) -> Array:
        return self._experts.predict(self._features_of(points))

    def latent_and_deviation(self, points: Array) -> tuple[Array, Array]:
        """The predictive mean and standard deviation."""
        return self._experts.predict_with_deviation(self._features_of(points), self._tuning.least_latent_error)

    def covariances(self, points: Array) -> list[tuple[Array, float]]:
        return self._experts.covariances(self._features_of(points))

    def value_of(self, latent: Array) -> Array:
        return self.sign * _continued(latent, self._latent, self._values)

    def level_of(self, threshold: float) -> float:
        """The latent value above which the output exceeds it. It is infinite if the runs show no way there."""
        values = self._values
        threshold *= self.sign
        if threshold >= values[-1] and values[-1] == values[-_outer_count(values)]:
            return np.inf
        if threshold < values[0] and values[0] == values[_outer_count(values) - 1]:
            return -np.inf
        above = np.searchsorted(values, threshold, side="right")
        if 0 < above < len(values) and values[above - 1] == threshold:
            return float(self._latent[above - 1 : above + 1].mean())
        return to_single_precision(_continued(np.array([threshold]), values, self._latent)).item()


def _smoothed(matched: Array, values: Array) -> Array:
    """A rising curve through a few of the values and their places on the planes' scale.

    The places themselves suit planes that fit, and values that jump. Otherwise they carry the planes' own errors.
    """
    order = np.lexsort((matched, values))
    is_on_floor = values == values.min()
    rising = order[is_on_floor.sum() - 1 :]
    evenly = np.linspace(matched[rising[0]], matched[rising[-1]], _KNOTS)
    knots = rising[np.abs(matched[rising] - evenly[:, None]).argmin(axis=1)]
    knot_values, firsts = np.unique(values[knots], return_index=True)
    if len(firsts) < 2:
        return matched
    curve = interpolate.PchipInterpolator(knot_values, matched[knots[firsts]])
    return np.where(is_on_floor, matched, curve(values))


def _rank_error(predicted: Array, values: Array) -> float:
    """The mean number of places by which a run's rank is missed. Equal values may come in any order."""
    ranks = stats.rankdata(predicted)
    return float(np.abs(ranks - np.clip(ranks, stats.rankdata(values, "min"), stats.rankdata(values, "max"))).mean())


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
    hyperparameters: Hyperparameters

    def predict(self, points: Array) -> Array:
        return np.column_stack([margin.value_of(margin.latent(points)) for margin in self.margins])

    def deviations(self, points: Array) -> Array:
        columns = []
        for margin in self.margins:
            latent, deviation = margin.latent_and_deviation(points)
            columns.append(np.abs(margin.value_of(latent + deviation) - margin.value_of(latent - deviation)) / 2)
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
        guide = None
        if cheap and np.ptp(cheap.values[:, output]):
            of_cheap = {key.removeprefix(_CHEAP): value for key, value in own.items() if key.startswith(_CHEAP)}
            of_cheap["sign"] = own["sign"]
            guide = Margin(cheap.inputs, cheap.values[:, output], None, of_cheap, tuning)
            own |= {_CHEAP + key: value for key, value in of_cheap.items()}
        margins.append(Margin(examples.inputs, examples.values[:, output], guide, own, tuning))
        fitted[name] = own
    return FittedMargins(margins, fitted)
