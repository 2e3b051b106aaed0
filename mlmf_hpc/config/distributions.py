"""The distributions that an input can have. To add one, write a class and list it in `DISTRIBUTIONS`."""

import math
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, TypeAdapter, model_validator

from mlmf_hpc import lazy_scipy as scipy
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.from_scipy import families, shape_names, table_of
from mlmf_hpc.config.proposals import PROPOSALS
from mlmf_hpc.config.schema import KeyProblem, Name, Number, Positive, Section, one_of
from mlmf_hpc.errors import suggest
from mlmf_hpc.messages import Message, Term
from mlmf_hpc.sampling.distributions import Maximum, Truncated
from mlmf_hpc.sampling.inputs import Conditional
from mlmf_hpc.sampling.proposals import Proposal, Replacement

Probability = Annotated[Number, Field(ge=0, le=1)]

# The largest `maximum_of`. It exceeds the number of seconds in 30 years, so more is probably a mistake.
MAX_PERIODS = 1e9
# A distribution's quantiles must be finite at these probabilities. Few campaigns draw enough samples to go further out.
_FINITE_AT = [1e-9, 0.5, 1 - 1e-9]
# The fraction of its width by which a bound may lie outside a beta distribution, to allow for rounding.
_BOUND_TOLERANCE = 1e-9


class KnownExceedance(Section):
    """An entry of `rescale`: a value, and the probability that one event exceeds it, known from another source."""

    probability: Annotated[Number, Field(gt=0, lt=1)]
    value: Number


def _dump(value: Section | None) -> dict[str, Any] | None:
    if not value:
        return None
    return value.model_dump(mode="json", exclude_defaults=True)


def _proposal(data: Any) -> Any:
    if data is None:
        return None
    distributions = {name: kind for name, kind in DISTRIBUTIONS.items() if issubclass(kind, Distribution)}
    chosen = _choose(data, PROPOSALS | distributions)
    if getattr(chosen, "proposal", None):
        raise KeyProblem("proposal", "is one too many: a proposal cannot have its own")
    return chosen


class Distribution(Section):
    """The keys that all distributions share. A subclass adds its parameters and `untruncated`."""

    distribution: str
    lower: Number | None = None
    upper: Number | None = None
    rescale: tuple[KnownExceedance, ...] = ()
    maximum_of: Annotated[Number, Field(ge=1, le=MAX_PERIODS)] = 1.0
    proposal: Annotated[Any, PlainValidator(_proposal), PlainSerializer(_dump)] = None

    def untruncated(self) -> Any:
        """The frozen SciPy distribution."""
        raise NotImplementedError

    def build(self) -> Truncated:
        """The distribution to sample, after applying `rescale`, truncation and `maximum_of`, in that order."""
        from mlmf_hpc.extremes.margins import Rescaled

        base = self.untruncated()
        if self.rescale:
            probabilities = np.array([known.probability for known in self.rescale])
            values = np.array([known.value for known in self.rescale])
            try:
                base = Rescaled(base, probabilities, values)
            except ValueError as error:
                raise KeyProblem("rescale", str(error)) from None
        one_period = Truncated(base, self.lower, self.upper)
        if self.maximum_of == 1:
            return one_period
        return Truncated(Maximum(one_period, self.maximum_of))

    def proposal_for(self, nominal: Truncated) -> Proposal:
        """Use this distribution as the proposal for an input whose distribution is `nominal`."""
        return Replacement(nominal, self.build())

    def build_proposal(self) -> Proposal | None:
        if not self.proposal:
            return None
        try:
            return self.proposal.proposal_for(self.build())
        except KeyProblem as problem:
            raise KeyProblem(f"proposal.{problem.key}", str(problem)) from None
        except ValueError as error:
            raise KeyProblem("proposal", str(error)) from None

    @model_validator(mode="after")
    def _can_be_sampled(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise KeyProblem("upper", f"must be above lower ({self.lower:g}), not {self.upper:g}")
        try:
            with np.errstate(all="ignore"):
                finite = all(np.isfinite(self.build().ppf(np.array(_FINITE_AT))))
        except OverflowError:
            finite = False
        if not finite:
            raise ValueError("gives values too large for a number; check its parameters")
        self.build_proposal()
        return self


class Normal(Distribution):
    mean: Number
    std: Positive

    def untruncated(self) -> Any:
        return scipy.stats.norm(self.mean, self.std)


class Lognormal(Distribution):
    mean: Positive | None = None
    std: Positive | None = None
    mu: Number | None = None
    sigma: Positive | None = None

    def untruncated(self) -> Any:
        match self.mean, self.std, self.mu, self.sigma:
            case float(mean), float(std), None, None:
                variance_of_log = math.log1p((std / mean) ** 2)
                return scipy.stats.lognorm(math.sqrt(variance_of_log), scale=mean * math.exp(-variance_of_log / 2))
            case None, None, float(mu), float(sigma):
                return scipy.stats.lognorm(sigma, scale=math.exp(mu))
        raise ValueError("needs either mean and std (of the value) or mu and sigma (of its logarithm)")


class Uniform(Distribution):
    lower: Number
    upper: Number

    def untruncated(self) -> Any:
        return scipy.stats.uniform(self.lower, self.upper - self.lower)


class Triangular(Uniform):
    mode: Number

    def untruncated(self) -> Any:
        if not self.lower <= self.mode <= self.upper:
            raise KeyProblem("mode", f"must lie between lower and upper, not at {self.mode:g}")
        width = self.upper - self.lower
        return scipy.stats.triang((self.mode - self.lower) / width, self.lower, width)


class Beta(Distribution):
    alpha: Positive
    beta: Positive
    location: Number = 0.0
    scale: Positive = 1.0

    def untruncated(self) -> Any:
        # Other tools stretch a beta distribution with its bounds, so a bound outside it is a mistake.
        for key, bound in ("lower", self.lower), ("upper", self.upper):
            if bound is None:
                continue
            fraction = (bound - self.location) / self.scale
            if not -_BOUND_TOLERANCE <= fraction <= 1 + _BOUND_TOLERANCE:
                raise KeyProblem(key, "only truncates; stretch a beta distribution with location and scale")
        return scipy.stats.beta(self.alpha, self.beta, self.location, self.scale)


class Gamma(Distribution):
    shape: Positive
    scale: Positive
    location: Number = 0.0

    def untruncated(self) -> Any:
        return scipy.stats.gamma(self.shape, self.location, self.scale)


class Weibull(Gamma):
    def untruncated(self) -> Any:
        return scipy.stats.weibull_min(self.shape, self.location, self.scale)


class ConditionalWeibull(Distribution):
    """A Weibull distribution that starts at 0, given that `location` is exceeded."""

    location: Annotated[Number, Field(ge=0)]
    scale: Positive
    shape: Positive

    def untruncated(self) -> Any:
        from mlmf_hpc.extremes.margins import ConditionalWeibullMargin

        return ConditionalWeibullMargin(self.location, self.scale, self.shape)


class GumbelDistribution(Distribution):
    location: Number
    scale: Positive

    def untruncated(self) -> Any:
        return scipy.stats.gumbel_r(self.location, self.scale)


class Gev(GumbelDistribution):
    shape: Number

    def untruncated(self) -> Any:
        # Here a positive shape is a heavy tail. SciPy has the opposite sign.
        return scipy.stats.genextreme(-self.shape, self.location, self.scale)


class Gpd(Distribution):
    scale: Positive
    shape: Number
    location: Number = 0.0

    def untruncated(self) -> Any:
        return scipy.stats.genpareto(self.shape, self.location, self.scale)


class Bernoulli(Distribution):
    probability: Probability

    def untruncated(self) -> Any:
        return scipy.stats.bernoulli(self.probability)


class Histogram(Distribution):
    edges: Annotated[tuple[Number, ...], Field(min_length=2)]
    weights: tuple[Annotated[Number, Field(ge=0)], ...]

    def untruncated(self) -> Any:
        if any(left >= right for left, right in pairwise(self.edges)):
            raise KeyProblem("edges", "must rise from each to the next")
        if len(self.weights) != len(self.edges) - 1 or not any(self.weights):
            raise KeyProblem("weights", f"needs {len(self.edges) - 1} entries, one for each bin, not all 0")
        return scipy.stats.rv_histogram((np.array(self.weights), np.array(self.edges)), density=False)


class Empirical(Distribution):
    """Observed values at equal steps of probability, with a generalised Pareto tail above them."""

    values: Annotated[tuple[Number, ...], Field(min_length=2)]
    tail_probability: Annotated[Number, Field(gt=0, lt=1)]
    scale: Positive
    shape: Number

    def untruncated(self) -> Any:
        from mlmf_hpc.extremes.margins import EmpiricalWithTail

        if any(left > right for left, right in pairwise(self.values)):
            raise KeyProblem("values", "must be sorted from lowest to highest")
        return EmpiricalWithTail(np.array(self.values), self.tail_probability, self.scale, self.shape)


class WavePeriod(Section):
    """A wave period drawn from a normal wave steepness, whose mean is linear in the wave height up to `highest`."""

    distribution: str
    height: Name
    intercept: Number
    slope: Number = 0.0
    std: Positive
    highest: Positive | None = None

    def build(self) -> Conditional:
        return Conditional(self.height, self._ppf)

    def _ppf(self, u: Array, height: Array) -> Array:
        from mlmf_hpc.extremes.margins import wave_period

        mean_steepness = self.intercept + self.slope * np.minimum(height, self.highest or np.inf)
        return wave_period(u, height, mean_steepness, self.std)


def _is_a_number(text: str) -> bool:
    """Also with a decimal comma, or with a unit after it."""
    return bool(re.fullmatch(r"\s*[-+]?(\d*[.,]?\d+\.?(e[-+]?\d+)?( +\S+)?|nan|inf)\s*", text, re.IGNORECASE))


def _whole_or_not(value: Any) -> Any:
    """Validate a number or text, and keep an integer as an integer."""
    if isinstance(value, str) and not _is_a_number(value):
        return TypeAdapter(Name).validate_python(value)
    number = TypeAdapter(Number).validate_python(value)
    return int(value) if isinstance(value, int | np.integer) else number


class Constant(Section):
    """An input with a fixed value. The campaign file gives it as a bare number, or as text."""

    distribution: str
    value: Annotated[int | float | str, PlainValidator(_whole_or_not)]

    def build(self) -> Self:
        return self

    def ppf(self, u: Array) -> Array:
        """A sample holds numbers, so text is 0 there."""
        return np.full(np.shape(u), 0.0 if isinstance(self.value, str) else float(self.value))


class Scipy(Distribution):
    """Any distribution in `scipy.stats`, by name."""

    name: str
    parameters: dict[str, Number] = Field(default_factory=dict)

    def untruncated(self) -> Any:
        family = one_of(self.name, "name", families())
        shapes = shape_names(family)
        known = [*shapes, "loc"]
        if isinstance(family, scipy.stats.rv_continuous):
            known.append("scale")
        for key in self.parameters:
            if key not in known:
                raise KeyProblem(f"parameters.{key}", f"is not a parameter of {self.name}; {suggest(key, known)}")
        for key in shapes:
            if key not in self.parameters:
                raise KeyProblem(f"parameters.{key}", "is missing; add it")
        return family(**self.parameters)


DISTRIBUTIONS: dict[str, type[Distribution | WavePeriod | Constant]] = {
    "constant": Constant,
    "normal": Normal,
    "lognormal": Lognormal,
    "uniform": Uniform,
    "triangular": Triangular,
    "beta": Beta,
    "gamma": Gamma,
    "weibull": Weibull,
    "conditional_weibull": ConditionalWeibull,
    "gumbel": GumbelDistribution,
    "gev": Gev,
    "gpd": Gpd,
    "bernoulli": Bernoulli,
    "histogram": Histogram,
    "empirical": Empirical,
    "wave_period": WavePeriod,
    "scipy": Scipy,
}


def _choose(data: Any, kinds: Mapping[str, type[Section]]) -> Any:
    """Validate a table, a number or a SciPy distribution as one of `kinds`."""
    data = table_of(data)
    if isinstance(data, tuple(kinds.values())):
        return data
    is_number = isinstance(data, int | float | np.number) and not isinstance(data, bool)
    # A number in quotes, or a distribution's bare name, is more likely to be a slip than text for the model.
    is_text = isinstance(data, str) and not _is_a_number(data) and data.strip().lower() not in kinds
    if (is_number or is_text) and "constant" in kinds:
        data = {"distribution": "constant", "value": data}
    if not isinstance(data, Mapping):
        wanted = Term('a table with distribution = "..."', 'a dictionary with distribution = "..."')
        if "constant" in kinds:
            wanted = Term(
                'a table with distribution = "...", or a number without quotes',
                "a SciPy distribution, a number, or a dictionary with a 'distribution'",
            )
        raise ValueError(Message("must be {wanted}, not {data!r}", wanted=wanted, data=data))
    if "distribution" not in data:
        raise KeyProblem("distribution", f"is missing; choose from {', '.join(kinds)}")
    name = str(data["distribution"]).lower()
    return one_of(name, "distribution", kinds).model_validate({**data, "distribution": name})


AnyDistribution = Annotated[
    Distribution | WavePeriod | Constant,
    PlainValidator(lambda data: _choose(data, DISTRIBUTIONS)),
    PlainSerializer(_dump),
]
