"""A joint model of a site's waves and water levels, after Hawkes et al."""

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

from mlmf_hpc.analysis.result import ReturnLevel
from mlmf_hpc.analysis.statistics import tails_of
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.inputs import InputSet
from mlmf_hpc.config.schema import explained, read_toml
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.estimators.quantiles import Ranked
from mlmf_hpc.extremes.copulas import Copula, Gaussian, inside
from mlmf_hpc.fitting.joint_fit import Parts, fit_parts
from mlmf_hpc.sampling.distributions import Truncated
from mlmf_hpc.sampling.streams import Sampler
from mlmf_hpc.store.directory import write_whole

# Both are judgements: the first catches a mistyped length of simulation, and the second bounds memory use.
MAX_EVENTS = 10**9
_BLOCK = 2**18
# Return levels are integrated over this many Sobol points, with normal scores widened by this factor to reach the
# tails. Judgements: wider reaches rarer events with more uneven weights, and more points take longer.
_SPREAD = 2.5
_POINTS = 2**14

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

    def __init__(self, keys: Mapping[str, Any], source: object = "the joint model", parts: Parts | None = None) -> None:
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
            tails = tails_of(list(levels), events_per_year).tolist()
            keys["inputs"][name]["rescale"] = [
                {"probability": p, "value": v} for p, v in zip(tails, levels.values(), strict=True)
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
        if not 1 <= years * self.events_per_year <= MAX_EVENTS:
            raise InputError(
                f"a simulation must have from 1 to {MAX_EVENTS:,} events, not {years * self.events_per_year:g}"
            )
        count = round(years * self.events_per_year)
        sampler = Sampler(seed, self._joint)
        return (self._named(sampler.draw("simulation", i, min(i + _BLOCK, count))) for i in range(0, count, _BLOCK))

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
        if (wrong := asked[~((asked > 0) & (asked < 1))]).size:
            raise InputError(f"a quantile's probability must be above 0 and below 1, not {wrong[0]:g}")
        return margin.ppf(asked)

    def _pair(self, names: Sequence[str] | None) -> tuple[Copula, dict[str, Truncated]]:
        plain = {name: m for name, m in self._joint.marginals.items() if isinstance(m, Truncated)}
        names = list(plain)[:2] if names is None else list(names)
        if len(set(names)) != 2 or not plain.keys() >= set(names):
            raise InputError(f"joint exceedance needs two of the inputs {', '.join(plain)}, not {', '.join(names)}")
        copula: Copula = Gaussian(0.0)
        for group, dependence in self._joint.dependence.items():
            if set(group) >= set(names):
                if isinstance(dependence, Copula):
                    return dependence, {name: plain[name] for name in group}
                copula = Gaussian(dependence.correlation[group.index(names[0]), group.index(names[1])])
        return copula, {name: plain[name] for name in names}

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
        u, v = (float(margin.cdf(np.array(values[name]))) for name, margin in margins.items())
        both = float(copula.both_exceed(u, v)) if max(u, v) < 1 else 0.0
        return JointPeriods(*(1 / (p * self.events_per_year) if p > 0 else math.inf for p in (both, 2 - u - v - both)))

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
        (copula, margins) = self._pair(names)
        [tail] = tails_of([period], self.events_per_year)
        u = 1 - np.geomspace(0.999 + tail / 1000, tail * 1.001, points)
        ends = np.full(points, -30.0), np.full(points, 36.0)
        found = elementwise.find_root(lambda z, u: copula.both_exceed(u, special.expit(z)) / tail - 1, ends, args=(u,))
        pair = u, special.expit(found.x)
        return {name: margin.ppf(own) for (name, margin), own in zip(margins.items(), pair, strict=True)}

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
        tails = tails_of(periods, self.events_per_year)
        scores = _SPREAD * special.ndtri(inside(stats.qmc.Sobol(len(self.names), rng=0).random(_POINTS)))
        weights = (_SPREAD * np.exp(-(scores**2) / 2 * (1 - _SPREAD**-2))).prod(axis=1)
        uniforms = inside(special.ndtr(scores))

        def levels(model: JointModel) -> Array:
            values, _ = model._joint.transform(uniforms.copy())
            return Ranked(np.asarray(response(model._named(values))), weights).quantile(tails)

        others = []
        own = self.to_dict()
        for keys in self._parts.keys(replicates, np.random.default_rng(0)) if self._parts and replicates else ():
            inputs = {name: own["inputs"][name] | table for name, table in keys["inputs"].items()}
            # A few draws have correlations that are not consistent, or cannot be rescaled.
            with suppress(InputError):
                others.append(levels(JointModel(own | keys | {"inputs": inputs})))
        ends = np.quantile(others, [0.025, 0.975], axis=0).T.tolist() if others else [None] * len(periods)
        rows = zip(periods, levels(self).tolist(), ends, strict=True)
        return [ReturnLevel(period, value, (pair[0], pair[1]) if pair else None) for period, value, pair in rows]
