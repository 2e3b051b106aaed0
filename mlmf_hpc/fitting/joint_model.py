"""A joint model of a site's waves and water levels, after Hawkes et al. (2002).

The paper is The joint probability of waves and water levels in coastal engineering design.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import tomli_w
from scipy import special, stats
from scipy.optimize import elementwise

from mlmf_hpc.analysis.request import tails_of
from mlmf_hpc.analysis.result import ReturnLevel
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.inputs import InputSet
from mlmf_hpc.config.schema import explained, read_toml
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.extremes.copulas import Copula, GaussianCopula, inside
from mlmf_hpc.fitting.joint_fit import JointModelParts, fit_parts
from mlmf_hpc.inference.ranked import weighted_quantiles
from mlmf_hpc.sampling.distributions import Truncated
from mlmf_hpc.sampling.streams import Sampler
from mlmf_hpc.store.directory import write_whole

# Events in one simulation. The limit catches a mistyped number of years.
MAX_EVENTS = 10**9
# Events that are drawn at once, which bounds the working memory.
_EVENTS_PER_BLOCK = 2**18
# Return levels come from importance sampling, with normal scores that have this standard deviation. A wider proposal
# reaches rarer events, with more uneven weights.
_PROPOSAL_STD = 2.5
# Sobol points in that sample. More are more accurate, and take longer.
_SOBOL_POINTS = 2**14

Response = Callable[[Mapping[str, Array]], Array]


class JointPeriods(NamedTuple):
    """Return periods in years: of exceeding both of two values, and of exceeding either."""

    both: float
    either: float


class JointModel:
    """Margins, their dependence, and the number of events in a year. Make one with `fit` or `load`.

    It can be a campaign's `inputs`.

    Attributes
    ----------
    names : tuple of str
        Its inputs.
    events_per_year : float
        The rate of the events.
    warnings : list of str
        Doubts about the fit.

    Examples
    --------
    >>> joint.names
    ('height', 'surge')
    """

    def __init__(
        self, keys: Mapping[str, Any], source: object = "the joint model", parts: JointModelParts | None = None
    ) -> None:
        with explained(source):
            self._spec = InputSet.model_validate(keys)
        self._joint = self._spec.own_distribution(proposing=False)
        self._parts = parts
        self.events_per_year = self._spec.events_per_year
        self.names = tuple(self._spec.inputs)
        self.warnings = parts.warnings if parts else []

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a joint model from its file.

        Parameters
        ----------
        path : str or Path
            A file that `save` or `mlmf fit joint` wrote.

        Returns
        -------
        JointModel

        Examples
        --------
        >>> joint.save("joint.toml")
        >>> mlmf.JointModel.load("joint.toml").events_per_year
        10.0
        """
        return cls(read_toml(Path(path)), path)

    @classmethod
    def fit(
        cls,
        columns: Mapping[str, Sequence[float] | Array],
        events_per_year: float,
        *,
        period: str | None = None,
        margins: str = "gpd",
        dependence: str = "bvn",
        tail: float = 0.95,
        rescale: Mapping[str, Mapping[float, float]] | None = None,
        source: str = "a record",
    ) -> Self:
        """Fit the margins and their dependence.

        Parameters
        ----------
        columns : dict
            For each name, one value for each independent event.
        events_per_year : float
            The rate of those events.
        period : str, optional
            A column of wave periods, which is drawn from the steepness. The first column is then the wave height.
        margins : str
            "gpd" is empirical with a generalised Pareto tail. Or "gev".
        dependence : str
            "bvn" is normal, and fitted above the thresholds. Also "mixture", "independent", or a copula's family.
        tail : float
            The share of events below the thresholds.
        rescale : dict, optional
            Better-known levels by return period, such as `{"level": {100: 3.2}}`. The tail is moved through them.
        source : str
            What the record is called in messages.

        Returns
        -------
        JointModel

        Examples
        --------
        >>> mlmf.JointModel.fit(joint.simulate(50), events_per_year=10, tail=0.8).names
        ('height', 'surge')
        """
        values = {name: np.asarray(column, dtype=float) for name, column in columns.items()}
        if len({column.shape for column in values.values()}) != 1 or not np.isfinite(list(values.values())).all():
            raise InputError("the columns must be equally long, with no missing values")
        parts = fit_parts(values, period, margins, dependence, tail)
        [keys] = parts.keys()
        for name, levels in (rescale or {}).items():
            if name not in parts.margins:
                raise InputError(f"there is no margin {name} to rescale; {suggest(name, parts.margins)}")
            probabilities = tails_of(list(levels), events_per_year).tolist()
            keys["inputs"][name]["rescale"] = [
                {"probability": probability, "value": value}
                for probability, value in zip(probabilities, levels.values(), strict=True)
            ]
        return cls({"fitted_to": source, "events_per_year": events_per_year, **keys}, "the fit", parts)

    def to_dict(self) -> dict[str, Any]:
        """Give the keys of its file.

        Returns
        -------
        dict

        Examples
        --------
        >>> list(joint.to_dict()["inputs"])
        ['height', 'surge']
        """
        return self._spec.model_dump(mode="json", exclude_none=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as TOML, for a campaign file's `inputs_from`.

        Parameters
        ----------
        path : str or Path
            The file.

        Examples
        --------
        >>> joint.save("joint.toml")
        """
        write_whole(Path(path), tomli_w.dumps(self.to_dict()).encode())

    def _named(self, values: Array) -> dict[str, Array]:
        return {name: values[:, self._joint.names.index(name)] for name in self.names}

    def _blocks(self, years: float, seed: int) -> Iterator[dict[str, Array]]:
        """The events, a block at a time. `years` is checked at once, before a caller starts to write a file."""
        if not 1 <= years * self.events_per_year <= MAX_EVENTS:
            raise InputError(
                f"a simulation must have from 1 to {MAX_EVENTS:,} events, not {years * self.events_per_year:g}"
            )
        count = round(years * self.events_per_year)
        sampler = Sampler(seed, self._joint)

        def block_from(start: int) -> dict[str, Array]:
            stop = min(start + _EVENTS_PER_BLOCK, count)
            return self._named(sampler.draw("simulation", start, stop))

        return map(block_from, range(0, count, _EVENTS_PER_BLOCK))

    def simulate(self, years: float, seed: int = 0) -> dict[str, Array]:
        """Draw the events of many years.

        Parameters
        ----------
        years : float
            How many.
        seed : int
            Decides the draws.

        Returns
        -------
        dict
            An array for each input.

        Examples
        --------
        >>> len(joint.simulate(100)["height"])
        1000
        """
        blocks = list(self._blocks(years, seed))
        return {name: np.concatenate([block[name] for block in blocks]) for name in self.names}

    def quantiles(self, name: str, probabilities: Sequence[float] | Array) -> Array:
        """Give the values of one input that an event stays at or below with these probabilities.

        Parameters
        ----------
        name : str
            Any input but a wave period.
        probabilities : list of float
            Between 0 and 1.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> joint.quantiles("height", [0.5, 0.99]).shape
        (2,)
        """
        if name not in self.names:
            raise InputError(f"there is no input {name}; {suggest(name, self.names)}")
        margin = self._joint.marginals[name]
        asked = np.asarray(probabilities, dtype=float)
        if not isinstance(margin, Truncated):
            raise InputError(f"{name} follows a wave height, and has no margin of its own; use simulate")
        wrong = asked[~((asked > 0) & (asked < 1))]
        if wrong.size:
            raise InputError(f"a quantile's probability must be above 0 and below 1, not {wrong[0]:g}")
        return margin.ppf(asked)

    def _pair(self, names: Sequence[str] | None) -> tuple[Copula, dict[str, Truncated]]:
        """The copula of two inputs, by default the first two, and their margins in the copula's order."""
        margins = {name: margin for name, margin in self._joint.marginals.items() if isinstance(margin, Truncated)}
        if names is None:
            names = list(margins)[:2]
        names = list(names)
        if len(set(names)) != 2 or not margins.keys() >= set(names):
            raise InputError(f"joint exceedance needs two of the inputs {', '.join(margins)}, not {', '.join(names)}")
        correlation = 0.0
        for group, dependence in self._joint.dependence.items():
            if not set(group) >= set(names):
                continue
            if isinstance(dependence, Copula):
                return dependence, {name: margins[name] for name in group}
            correlation = dependence.correlation[group.index(names[0]), group.index(names[1])]
        return GaussianCopula(correlation), {name: margins[name] for name in names}

    def _return_period(self, probability_per_event: float) -> float:
        """In years."""
        if probability_per_event > 0:
            return 1 / (probability_per_event * self.events_per_year)
        return math.inf

    def return_periods(self, values: Mapping[str, float]) -> JointPeriods:
        """Give the return periods of an event that exceeds both of two values, and of one that exceeds either.

        Parameters
        ----------
        values : dict
            A value for each of two inputs.

        Returns
        -------
        JointPeriods
            With `both` and `either`, in years.

        Examples
        --------
        >>> periods = joint.return_periods({"height": 6, "surge": 1})
        >>> periods.both > periods.either
        True
        """
        copula, margins = self._pair(list(values))
        first, second = margins
        u = float(margins[first].cdf(np.array(values[first])))
        v = float(margins[second].cdf(np.array(values[second])))
        both = 0.0
        if max(u, v) < 1:
            both = float(copula.both_exceed(u, v))
        either = 2 - u - v - both
        return JointPeriods(both=self._return_period(both), either=self._return_period(either))

    def exceedance_curve(self, period: float, names: Sequence[str] | None = None, points: int = 40) -> dict[str, Array]:
        """Give the pairs of values that are exceeded together once in a period.

        Parameters
        ----------
        period : float
            In years.
        names : list of str, optional
            Two inputs. By default the first two.
        points : int
            How many pairs.

        Returns
        -------
        dict
            An array for each of the two.

        Examples
        --------
        >>> len(joint.exceedance_curve(100)["surge"])
        40
        """
        copula, margins = self._pair(names)
        [probability] = tails_of([period], self.events_per_year)
        # The first input's exceedance probability runs from nearly 1 to just above the joint one.
        u = 1 - np.geomspace(0.999 + probability / 1000, probability * 1.001, points)

        def relative_excess(logit_v: Array, u: Array) -> Array:
            return copula.both_exceed(u, special.expit(logit_v)) / probability - 1

        logit_bracket = np.full(points, -30.0), np.full(points, 36.0)
        v = special.expit(elementwise.find_root(relative_excess, logit_bracket, args=(u,)).x)
        first, second = margins
        return {first: margins[first].ppf(u), second: margins[second].ppf(v)}

    def return_levels(self, response: Response, periods: Sequence[float], replicates: int = 200) -> list[ReturnLevel]:
        """Give the return levels of a cheap function of the inputs.

        Parameters
        ----------
        response : callable
            From a dictionary of arrays to an array.
        periods : list of float
            In years.
        replicates : int
            Draws of the fitted parameters, for the intervals.

        Returns
        -------
        list of ReturnLevel
            Each has `value`. After `fit`, its `ci95` covers the error of the fit.

        Examples
        --------
        >>> [level] = joint.return_levels(lambda x: x["surge"] + 0.3 * x["height"], [100], replicates=0)
        >>> level.period
        100
        """
        exceedance_probabilities = tails_of(periods, self.events_per_year)
        uniforms, weights = _importance_sample(len(self.names))

        def levels_of(model: JointModel) -> Array:
            values, _ = model._joint.transform(uniforms.copy())
            responses = np.asarray(response(model._named(values)))
            return weighted_quantiles(responses, weights, exceedance_probabilities)

        replicate_levels = []
        for keys in self._replicate_keys(replicates):
            # A few draws have correlations that are not consistent, or cannot be rescaled.
            with suppress(InputError):
                replicate_levels.append(levels_of(JointModel(keys)))
        intervals: list[tuple[float, float] | None] = [None] * len(periods)
        if replicate_levels:
            lows, highs = np.quantile(replicate_levels, [0.025, 0.975], axis=0).tolist()
            intervals = list(zip(lows, highs, strict=True))
        levels = levels_of(self).tolist()
        return [
            ReturnLevel(period, level, interval)
            for period, level, interval in zip(periods, levels, intervals, strict=True)
        ]

    def _replicate_keys(self, count: int) -> Iterator[dict[str, Any]]:
        """Its keys, with parameters drawn from the fit's uncertainty. A model that was loaded has none."""
        if not self._parts or not count:
            return
        fitted = self.to_dict()
        for drawn in self._parts.keys(count, np.random.default_rng(0)):
            inputs = {name: fitted["inputs"][name] | table for name, table in drawn["inputs"].items()}
            yield fitted | drawn | {"inputs": inputs}


def _importance_sample(dimensions: int) -> tuple[Array, Array]:
    """Rows of uniforms that reach far into both tails, and the likelihood ratio of each row."""
    points = stats.qmc.Sobol(dimensions, rng=0).random(_SOBOL_POINTS)
    scores = _PROPOSAL_STD * special.ndtri(inside(points))
    density_ratios = _PROPOSAL_STD * np.exp(-(scores**2) / 2 * (1 - _PROPOSAL_STD**-2))
    return inside(special.ndtr(scores)), density_ratios.prod(axis=1)
