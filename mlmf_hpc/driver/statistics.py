"""Each output's statistics, from the stored runs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.driver import safeguards
from mlmf_hpc.driver.result import Frequency, OutputResult, Probability, Quantile, Rates, ReturnLevel, Value
from mlmf_hpc.driver.study import Study
from mlmf_hpc.driver.weighting import Doubts, Weighting
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators import levels
from mlmf_hpc.estimators.averages import Average
from mlmf_hpc.estimators.exceedance import Exceedance
from mlmf_hpc.estimators.moments import Picked, ratio
from mlmf_hpc.estimators.protocol import Estimate, Lengths
from mlmf_hpc.estimators.quantiles import CURVE, Quantiles, quantiles, tail_at

MAX_REQUESTS = 2000
# With more probability left out than this, a standard deviation means nothing.
MOST_LEFT_OUT = 0.01
BIASED = "depends on inputs that the proposals leave out, so it is biased; widen them"
THIN = "rests on a few heavy weights, so its interval may be too narrow; run more samples, or aim the proposals better"


@dataclass(frozen=True)
class Request:
    quantiles: Sequence[float] = ()
    exceed: Sequence[float] = ()
    return_periods: Sequence[float] = ()

    def __post_init__(self) -> None:
        if max(len(self.quantiles), len(self.exceed), len(self.return_periods)) > MAX_REQUESTS:
            raise InputError(f"ask for at most {MAX_REQUESTS} values of one kind at a time")
        for p in self.quantiles:
            if not 0 < p < 1:
                raise InputError(f"a quantile's probability must lie between 0 and 1, as in 0.95, not {p:g}")
        for threshold in self.exceed:
            if not math.isfinite(threshold):
                raise InputError(f"a threshold must be a finite number, not {threshold}")


def tails_of(periods: Sequence[float], events_per_year: float) -> Array:
    """The chance that one event exceeds each T-year level."""
    for period in periods:
        if not 1 < period * events_per_year < math.inf:
            shortest = f"{1 / events_per_year:.3g}"
            raise InputError(f"a return period must be longer than the {shortest} years between events, not {period:g}")
    return 1 / (np.array(periods, dtype=float) * events_per_year)


def known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class Statistics:
    """Make one with `of`."""

    def __init__(self, study: Study, lengths: Lengths, of_target: Estimate) -> None:
        self.study, self.lengths, self.of_target = study, lengths, of_target
        self.average = study.average if study.target.exceed is None else Average(study.runs)
        self.of_mean = of_target if self.average is study.average else self._estimate(self.average)
        self.names = np.array(study.campaign.output_names)
        self.warnings = safeguards.warnings(study, lengths, of_target) + safeguards.level_warnings(
            study, of_target, self.levels
        )
        self.weighting = Weighting(study, lengths) if study.runs.sampler.inputs.weighted else None
        self.warnings += self.weighting.warnings() if self.weighting else []

    @classmethod
    def of(cls, study: Study, lengths: Lengths) -> "Statistics | None":
        """None until every level has two runs. A level that the controller has only just added is left out."""
        estimate = study.estimate(lengths)
        if estimate is None and study.campaign.method.adaptive_levels and study.shape.depth > 1:
            study.reshape(study.shape._replace(depth=study.shape.depth - 1))
            estimate = study.estimate(lengths)
        return cls(study, lengths, estimate) if estimate and math.isfinite(estimate.variance.max()) else None

    def _estimate(self, average: Average) -> Estimate:
        estimate = self.study.estimate(self.lengths, average)
        assert estimate is not None
        return estimate

    @cached_property
    def levels(self) -> list[levels.Level]:
        return levels.describe(self.average.data, self.study.estimator.differences, self.lengths)

    @cached_property
    def deviations(self) -> list[Value | None]:
        if self.study.runs.left_out > MOST_LEFT_OUT:
            return [None] * len(self.names)
        covered = 1 - self.study.runs.left_out
        mean = self.of_mean.mean / covered
        with np.errstate(over="ignore", invalid="ignore"):
            squares = self._estimate(Average(self.study.runs, lambda values: (values - mean) ** 2 / covered))
            # Squares about an estimated mean fall short by that estimate's variance.
            variance, half = squares.mean + self.of_mean.variance, squares.half_width
            # A low estimate comes with a low error, so the interval is that of a ratio and reaches further up.
            share = np.minimum(ratio(half, variance), 0.9)
            ends = variance - half * (1 - share / 2), variance + half / (1 - share)
            rows = np.sqrt(np.maximum([variance, *ends], 0)).T.tolist()
        return [Value(value, (low, high)) if math.isfinite(high) else None for value, low, high in rows]

    def quantiles(self, tails: Array, outputs: Sequence[int] | None = None) -> Quantiles:
        return quantiles(self.study.runs, self.of_mean.terms, tails, outputs)

    def _doubts(self, chances: Array, outputs: Sequence[int], sign: float = 1.0) -> Doubts:
        chances = np.broadcast_to(chances, (len(chances), len(outputs)))
        return self.weighting.doubts(chances, outputs, sign) if self.weighting else Doubts.none(chances)

    def judged_quantiles(self, tails: Array, outputs: Sequence[int]) -> tuple[Quantiles, Doubts]:
        """Weights are added up from the nearer end, so that proposals can aim at either tail."""
        found, doubts = self.quantiles(tails, outputs), self._doubts(tails[:, None], outputs)
        if self.weighting and (low := tails > 0.5).any():
            terms = [term._replace(weight=term.weight[list(outputs)]) for term in self.of_mean.terms]
            mirrored = quantiles(Picked(self.study.runs, list(outputs), -1), terms, 1 - tails[low])
            above = np.fmin.reduce(np.where(doubts.doubtful, np.nan, found.value)[~low], axis=0, initial=np.inf)
            found.value[low] = np.clip(-mirrored.value, found.floor[low], above)
            found.half_width[low], found.borrowed[low] = mirrored.half_width, mirrored.borrowed
            for whole, part in zip(doubts, self._doubts(1 - tails[low, None], outputs, -1), strict=True):
                whole[low] = part
        return found, doubts

    def _warn(self, flagged: Array, labels: Sequence[str], problem: str, outputs: Sequence[int] | None = None) -> None:
        if flagged.any():
            names, which = self.names if outputs is None else self.names[outputs], np.array(labels)[flagged.any(axis=1)]
            self.warnings.append(f"{some(names[flagged.any(axis=0)])}: {some(which)} {problem}")

    def levels_at(
        self, tails: Array, labels: Sequence[str]
    ) -> list[list[tuple[float | None, tuple[float, float] | None]]]:
        """Each output's value and interval at each probability of exceedance, with any warnings noted."""
        found, doubts = self.judged_quantiles(tails, range(len(self.names)))
        given = ~np.isnan(found.value) & ~doubts.unsupported
        for flagged, problem in (
            (
                ~given & ~doubts.unsupported,
                "is beyond what the samples can support, so it is not given; run more samples",
            ),
            (doubts.unsupported, "lies where the proposals draw nothing, so it is not given; widen them"),
            (given & doubts.doubtful, BIASED),
            (given & doubts.thin, THIN),
            (given & found.borrowed, "lies beyond every run of the first model, so it rests on a cheaper model's tail"),
        ):
            self._warn(flagged, labels, problem)
        found.value[~given] = np.nan
        return [
            [(None, None) if math.isnan(value) else (value, (low, high)) for value, low, high in rows]
            for rows in np.array([found.value, *found.ends]).T.tolist()
        ]

    def _quantile_lists(self, probabilities: Sequence[float]) -> list[list[Quantile]]:
        found = self.levels_at(1 - np.array(probabilities), [f"the quantile at {p:.10g}" for p in probabilities])
        return [[Quantile(p, *entry) for p, entry in zip(probabilities, row, strict=True)] for row in found]

    def _return_level_lists(self, periods: Sequence[float]) -> list[list[ReturnLevel]]:
        campaign = self.study.campaign
        found = self.levels_at(tails_of(periods, campaign.rate), [f"the {t:g}-year level" for t in periods])
        if campaign.fitted_to:
            self.warnings.append(
                f"the inputs were fitted to {campaign.fitted_to}, and the intervals leave out that fit's error, which "
                "is large for periods longer than the record"
            )
            if campaign.rate == 1:
                self.warnings.append(
                    "return periods count one event a year; if the record has more, set events_per_year"
                )
        return [[ReturnLevel(t, *entry) for t, entry in zip(periods, row, strict=True)] for row in found]

    def _probabilities(self, thresholds: Iterable[float], estimate: Estimate) -> list[Probability]:
        none = estimate.mean <= 0
        half = estimate.half_width
        # With no event in n samples the bound is 3 / n, where a symmetric interval would stop at 2 / n.
        ends = estimate.mean - half, estimate.mean + half * np.where(none, 1.55, 1)
        rows = np.clip([estimate.mean, estimate.standard_error, *ends], 0, 1).T.tolist()
        return [
            Probability(t, p, error, (low, high)) for t, (p, error, low, high) in zip(thresholds, rows, strict=True)
        ]

    def _exceedance_lists(self, thresholds: Sequence[float]) -> list[list[Probability]]:
        study, found = self.study, []
        if study.target.exceed is not None:
            targets = self._probabilities(study.campaign.by_output(study.target.exceed), self.of_target)
            found.append([replace(p, epsilon=e) for p, e in zip(targets, self._epsilons(), strict=True)])
        for threshold in thresholds:
            estimate = self._estimate(Exceedance(study.runs, np.array(threshold)))
            counted = self._probabilities([threshold] * len(self.names), estimate)
            found.append([self._sharpened(entry, output) for output, entry in enumerate(counted)])
        if (none := np.array([[entry.probability == 0 for entry in row] for row in found]).any(axis=0)).any():
            self.warnings.append(f"{some(self.names[none])}: too few samples exceed a threshold; use its upper bound")
        if not found:
            return []
        doubts = self._doubts(np.array([[p.probability for p in row] for row in found]), range(len(self.names)))
        labels = ["the target's probability"] * (len(found) - len(thresholds))
        labels += [f"the chance of exceeding {threshold:g}" for threshold in thresholds]
        self._warn(doubts.doubtful, labels, BIASED)
        self._warn(doubts.thin, labels, THIN)
        return [
            [self._completed(entry, more) for entry, more in zip(row, missing, strict=True)]
            for row, missing in zip(
                zip(*found, strict=True), (doubts.missing * doubts.doubtful).T.tolist(), strict=True
            )
        ]

    def _completed(self, entry: Probability, missing: float) -> Probability:
        rate, low, high = self.study.campaign.rate, entry.ci95[0], min(entry.ci95[1] + missing, 1)
        per_year = None if rate == 1 else Value(rate * entry.probability, (rate * low, rate * high))
        return replace(entry, ci95=(low, high), per_year=per_year)

    def _fn_curve(self, output: int) -> list[Frequency]:
        """At 1, 2, 5, 10 and so on, as far as the samples support it."""
        top = np.nan_to_num(self.quantiles(CURVE, [output]).value).max()
        steps = np.outer(10.0 ** np.arange(16), [1, 2, 5]).ravel()
        steps = steps[steps <= max(top, 1)]
        estimate = self._estimate(Exceedance(Picked(self.study.runs, [output] * len(steps)), np.nextafter(steps, 0)))
        rows = np.array([(p.probability, *p.ci95) for p in self._probabilities(steps, estimate)])
        rows = rows[np.argsort(-rows[:, 0], kind="stable")]  # A sum with negative weights need not fall.
        doubts = self._doubts(rows[:, :1], [output])
        rows[:, 2:] += doubts.missing * doubts.doubtful
        self._warn(doubts.doubtful, [f"the FN curve at {step:g}" for step in steps], BIASED, [output])
        rows *= self.study.campaign.rate
        return [Frequency(n, f, (low, high)) for n, (f, low, high) in zip(steps.tolist(), rows.tolist(), strict=True)]

    @cached_property
    def _curves(self) -> Quantiles:
        return self.quantiles(CURVE)

    def _sharpened(self, counted: Probability, output: int) -> Probability:
        """Short columns seldom show two indicators that differ, but they do show how far apart the values are."""
        if len(self.of_mean.terms) > 1:
            read = tail_at(self._curves.value[:, output], self._curves.half_width[:, output], counted.threshold)
            if read and read[2] - read[1] < (counted.ci95[1] - counted.ci95[0]) / 2:
                return Probability(counted.threshold, read[0], (read[2] - read[1]) / 4, (read[1], read[2]))
        return counted

    def _epsilons(self) -> list[float | None]:
        epsilon = self.study.epsilon(self.of_target.mean)
        return [None] * len(self.names) if epsilon is None else epsilon.tolist()

    def _rates(self) -> list[Rates]:
        mean = levels.decay(self.of_mean.level_means)
        variance = levels.decay(np.array([level.variance for level in self.levels]))
        [cost] = -levels.decay(np.array([[level.cost] for level in self.levels]))
        return [Rates(known(a), known(b), known(cost)) for a, b in zip(mean, variance, strict=True)]

    def _bias(self) -> Array | None:
        bias = levels.bias(self.of_mean.level_means)
        if self.weighting is None or not self.weighting.left_out:
            return bias
        missing = self.weighting.missing_from_means()
        problem = "lacks what the proposals leave out, which is more than its error; see its bias"
        self._warn((missing > self.of_mean.standard_error)[None], ["the mean"], problem)
        return missing + (0 if bias is None else bias)

    def outputs(self, request: Request) -> dict[str, OutputResult]:
        estimate, nothing = self.of_mean, [None] * len(self.names)
        bias = self._bias()
        columns = zip(
            estimate.mean.tolist(),
            estimate.standard_error.tolist(),
            zip(
                (estimate.mean - estimate.half_width).tolist(),
                (estimate.mean + estimate.half_width).tolist(),
                strict=True,
            ),
            self._epsilons() if self.study.target.exceed is None else nothing,
            self.deviations,
            nothing if bias is None else bias.tolist(),
            self._rates(),
            (output.units for output in self.study.campaign.outputs),
            self._quantile_lists(request.quantiles) if len(request.quantiles) else nothing,
            self._exceedance_lists(request.exceed) or nothing,
            self._return_level_lists(request.return_periods) if len(request.return_periods) else nothing,
            (self._fn_curve(i) if output.fn_curve else None for i, output in enumerate(self.study.campaign.outputs)),
            strict=True,
        )
        return {name: OutputResult(*row) for name, row in zip(self.study.campaign.output_names, columns, strict=True)}
