"""The ratio of the densities of two sets of inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.distributions import Constant, Distribution, Empirical
from mlmf_hpc.config.inputs import Dependence, InputTables
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.copulas import inside
from mlmf_hpc.numerics import ROUNDING

# So many points of a distribution show where it lies. They reach to a probability of about 1e-4.
POINTS = 2**14


def is_negligible(probability: Array | float) -> bool:
    """Whether it, or all of them, may be only rounding."""
    return bool(np.all(np.abs(probability) <= 10 * ROUNDING))


def _without_proposal(spec: Any) -> dict[str, Any]:
    if isinstance(spec, Distribution):
        spec = spec.model_copy(update={"proposal": None})
    return spec.model_dump()


def _log_copula(group: Dependence, tables: InputTables, values: Mapping[str, Array]) -> Array:
    specs: list[Any] = [tables.inputs[name] for name in group.inputs]
    uniforms = [inside(spec.build().cdf(values[name])) for name, spec in zip(group.inputs, specs, strict=True)]
    return group.build().log_density(*uniforms)


class DensityRatio:
    """New over old. What they share cancels, and so needs no density."""

    def __init__(self, old: InputTables, new: InputTables, where: str) -> None:
        """`where` begins each message."""
        self._old = old
        self._new = new
        self._where = where
        self.changed_margins = [
            name for name in old.inputs if _without_proposal(old.inputs[name]) != _without_proposal(new.inputs[name])
        ]
        self.has_other_dependence = old.dependence != new.dependence
        self._old_copulas = [group for group in old.dependence if not self._cancels(group)]
        self._new_copulas = [group for group in new.dependence if not self._cancels(group)]
        self._dependent = [name for group in self._new_copulas + self._old_copulas for name in group.inputs]
        self.inputs = list(dict.fromkeys(self.changed_margins + self._dependent))  # those that it depends on
        self._margins = {name: self._checked_margins(name) for name in self.inputs}

    def _cancels(self, group: Dependence) -> bool:
        is_in_both = group in self._old.dependence and group in self._new.dependence
        return is_in_both and set(group.inputs).isdisjoint(self.changed_margins)

    def _checked_margins(self, name: str) -> tuple[Any, Any]:
        old_spec = self._old.inputs[name]
        new_spec = self._new.inputs[name]
        what = f"{self._where}inputs.{name}"
        if isinstance(old_spec, Constant):
            raise InputError(f"{what} was {old_spec.value:g} in every run, so they say nothing of other values")
        if not isinstance(old_spec, Distribution) or not isinstance(new_spec, Distribution):
            raise InputError(
                f"{what}: runs cannot be reweighted to a constant, or with a changed wave_period; give a "
                "distribution as before"
            )
        old = old_spec.build()
        new = new_spec.build()
        if old.discrete != new.discrete:
            raise InputError(f"{what} must be {'discrete' if old.discrete else 'continuous'}, as it was in the runs")
        if old.discrete and name in self._dependent:
            raise InputError(f"{what} is discrete and depends on another input, which reweighting cannot change")
        for spec in old_spec, new_spec:
            if isinstance(spec, Empirical) and len(set(spec.values)) < len(spec.values):
                raise InputError(f"{what} repeats values, which have no density; reweighting must leave it as it was")
        _check_support(old, new, what)
        return old, new

    def __call__(self, values: Mapping[str, Array]) -> Array | float:
        log_ratio: Any = 0.0
        with np.errstate(all="ignore"):
            for name in self.changed_margins:
                old, new = self._margins[name]
                x = values[name]
                is_possible = (new.lower <= x) & (x <= new.upper)
                log_ratio = log_ratio + np.where(is_possible, new.logpdf(x) - old.logpdf(x), -np.inf)
            for group in self._new_copulas:
                log_ratio = log_ratio + _log_copula(group, self._new, values)
            for group in self._old_copulas:
                log_ratio = log_ratio - _log_copula(group, self._old, values)
            return np.nan_to_num(np.exp(log_ratio), nan=0.0, posinf=0.0)


def _check_support(old: Any, new: Any, what: str) -> None:
    """Weights cannot stand for values that the old distribution never gave."""
    ends = [
        ("below", "lower", old.lower, float(new.cdf(np.array(old.below)))),
        ("above", "upper", old.upper, float(new.sf(np.array(old.upper)))),
    ]
    for side, key, end, chance in ends:
        if not is_negligible(chance):
            raise InputError(
                f"{what} now has a probability of {chance:.2g} {side} {end:.6g}, where nothing was sampled; cut "
                f"it off there with {key}, or run a new campaign"
            )
    tried = new.ppf((np.arange(POINTS) + 0.5) / POINTS)
    never_sampled = tried[~(old.logpdf(tried) > -np.inf)]
    if never_sampled.size:
        raise InputError(f"{what} can now be {never_sampled[0]:.6g}, which was never sampled; run a new campaign")
