"""Each output's statistics, from the stored runs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmf_hpc.analysis.result import Frequency, OutputResult, Probability, Quantile, Rates, ReturnLevel, Value
from mlmf_hpc.analysis.scouting import missed_chance
from mlmf_hpc.analysis.study import Study
from mlmf_hpc.analysis.weighting import Doubts, Weighting
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators import levels
from mlmf_hpc.estimators.averages import Average, exceedance
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.moments import Picked
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.estimators.quantiles import CURVE, Quantiles, quantiles, tail_at

MAX_REQUESTS = 2000
# With more probability left out than this, a standard deviation means nothing. It is a judgement.
MOST_LEFT_OUT = 0.01
# A variance's interval reaches up by its half-width over 1 less its relative error. This caps that at ten half-widths.
MOST_RELATIVE_ERROR = 0.9
# A curve of damage covers the three decades below the largest. Smaller amounts add next to nothing to its mean.
DAMAGE_STEPS = 10
# The ends of warnings, after the output's name and the statistic.
BIASED = "depends on inputs that the proposals leave out, so it is biased; widen the proposals"
THIN = (
    "is dominated by a few heavy weights, so its interval may be too narrow. Move the proposals towards the threshold, "
    "or run more samples"
)
MISSED = (
    "is probably far too low: samples drawn without the proposals exceed the threshold more often, so there is a way "
    "of failing that the proposals hardly draw. The interval's upper end allows for it. Widen the proposals"
)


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

    def check_against(self, study: Study) -> None:
        if not study.has_statistics and (len(self.quantiles) or len(self.exceed) or len(self.return_periods)):
            raise InputError(
                "one sample has no quantiles, chances or return levels; raise target.samples, or give target.epsilon"
            )

    def with_target(self, period: float | None) -> "Request":
        """With the return period of the campaign's target, if it has one."""
        is_missing = period and period not in self.return_periods
        return replace(self, return_periods=[*self.return_periods, period or 0.0]) if is_missing else self


def tails_of(periods: Sequence[float], events_per_year: float) -> Array:
    """The chance that one event exceeds each T-year level."""
    for period in periods:
        if not 1 < period * events_per_year < math.inf:
            shortest = f"{1 / events_per_year:.3g}"
            raise InputError(f"a return period must be longer than the {shortest} years between events, not {period:g}")
    return 1 / (np.array(periods, dtype=float) * events_per_year)


def deviation_with_interval(variance: Array, half_width: Array) -> Array:
    """A low variance comes with a low error, so the interval is that of a ratio and reaches further up."""
    share = np.minimum(ratio(half_width, variance), MOST_RELATIVE_ERROR)
    return np.sqrt(
        np.maximum([variance, variance - half_width * (1 - share / 2), variance + half_width / (1 - share)], 0)
    )


def known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class Statistics:
    """Make one with `of`."""

    def __init__(self, study: Study, lengths: Lengths, of_target: Estimate) -> None:
        self.study, self.lengths, self.of_target = study, lengths, of_target
        if study.target.exceed is None:
            self.of_mean = self._estimate(study.average) if study.is_field.any() else of_target
        else:
            self.of_mean = self._estimate(Average(study.runs))
        self.names = np.array(study.campaign.output_names)
        self.warnings = study.warnings(lengths, of_target, self.levels)
        self.warnings += [warning for field in study.runs.fields.values() for warning in field.warnings()]
        self.weighting = Weighting.of(study, lengths)
        self.warnings += self.weighting.warnings() if self.weighting else []

    @classmethod
    def of(cls, study: Study, lengths: Lengths) -> "Statistics | None":
        """None until every level has two runs."""
        able = study.estimable(lengths)
        estimate = able.estimate(lengths) if able else None
        return cls(able, lengths, estimate) if able and estimate and math.isfinite(estimate.variance.max()) else None

    def _estimate(self, average: Average) -> Estimate:
        estimate = self.study.estimate(self.lengths, average)
        assert estimate is not None
        return estimate

    @cached_property
    def levels(self) -> list[levels.Level]:
        return self.study.describe_levels(self.lengths, self.of_mean)

    @cached_property
    def deviations(self) -> list[Value | None]:
        # Two samples lie equally far from their mean, so they would give an interval of no width.
        is_too_few = max(self.lengths.values()) < 3 and not self.study.target.every_row
        if is_too_few or self.study.runs.left_out > MOST_LEFT_OUT:
            return [None] * len(self.names)
        covered = 1 - self.study.runs.left_out
        mean = self.of_mean.mean / covered
        with np.errstate(over="ignore", invalid="ignore"):
            squares = self._estimate(Average(self.study.runs, lambda values: (values - mean) ** 2 / covered))
            # Squares about an estimated mean fall short by that estimate's variance.
            rows = deviation_with_interval(squares.mean + self.of_mean.variance, squares.half_width).T.tolist()
        return [Value(value, (low, high)) if math.isfinite(high) else None for value, low, high in rows]

    def quantiles(self, tails: Array, outputs: Sequence[int] | None = None) -> Quantiles:
        return self.study.quantiles(
            self.lengths, self.of_mean, tails, range(len(self.names)) if outputs is None else outputs
        )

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
            reach = mirrored.high - mirrored.value
            found.low[low], found.high[low] = (
                np.maximum(found.value[low] - reach, found.floor[low]),
                found.value[low] + reach,
            )
            found.borrowed[low] = mirrored.borrowed
            lower = self.study.with_doubt(Quantiles(*(own[low] for own in found)), self.lengths, tails[low], outputs)
            of_lower = self._doubts(1 - tails[low, None], outputs, -1)
            for whole, part in zip((*found, *doubts), (*lower, *of_lower), strict=True):
                whole[low] = part
        return found, doubts

    def _warn(self, flagged: Array, labels: Sequence[str], problem: str, outputs: Sequence[int] | None = None) -> None:
        flagged = flagged & ~self.study.is_field[slice(None) if outputs is None else outputs]
        if flagged.any():
            names, which = self.names if outputs is None else self.names[outputs], np.array(labels)[flagged.any(axis=1)]
            self.warnings.append(f"{some(names[flagged.any(axis=0)])}: {some(which)} {problem}")

    @property
    def _cure(self) -> str:
        """An emulator's campaign adds few runs for a tighter target."""
        return 'make it the target, with proposal = "auto"' if self.study.has_emulator else "run more samples"

    @property
    def _borrowed(self) -> str:
        if self.study.has_emulator:
            return f"lies beyond the runs that check the emulator, so its interval may be too narrow; {self._cure}"
        source = "the tail of a cheaper model or level"
        return f"lies beyond what the high-fidelity runs can bound, so it relies on {source}; {self._cure}"

    def levels_at(
        self, tails: Array, labels: Sequence[str]
    ) -> list[list[tuple[float | None, tuple[float, float] | None]]]:
        """Each output's value and interval at each probability of exceedance, with any warnings noted."""
        found, doubts = self.judged_quantiles(tails, range(len(self.names)))
        given = ~np.isnan(found.value) & ~doubts.unsupported
        for flagged, problem in (
            (~given & ~doubts.unsupported, f"is beyond what the samples can support, so it is not given; {self._cure}"),
            (doubts.unsupported, "lies where the proposals draw nothing, so it is not given; widen them"),
            (given & doubts.doubtful, BIASED),
            (given & doubts.thin, THIN),
            (given & found.borrowed, self._borrowed),
        ):
            self._warn(flagged, labels, problem)
        found.value[~given] = np.nan
        return [
            [(None, None) if math.isnan(value) else (value, (low, high)) for value, low, high in rows]
            for rows in np.array([found.value, found.low, found.high]).T.tolist()
        ]

    def _quantile_lists(self, probabilities: Sequence[float]) -> list[list[Quantile]]:
        found = self.levels_at(1 - np.array(probabilities), [f"the quantile at {p:.10g}" for p in probabilities])
        return [[Quantile(p, *entry) for p, entry in zip(probabilities, row, strict=True)] for row in found]

    def _return_level_lists(self, periods: Sequence[float]) -> list[list[ReturnLevel]]:
        campaign = self.study.campaign
        tails, labels = tails_of(periods, campaign.rate), [f"the {period:g}-year level" for period in periods]
        problem = "is just the catalogue's highest value, since no event in it is that rare; add rarer events"
        self._warn(self.study.rarer_than_any_event(tails), labels, problem)
        found = self.levels_at(tails, labels)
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
        half = estimate.half_width
        ends = estimate.mean - half, estimate.mean + half
        if self.study.campaign.method.proposal:
            # A sum of uneven weights is more often too low, so its upper end is taken on the scale of its logarithm.
            relative = np.clip(ratio(half, estimate.mean), 0, 1)
            ends = ends[0], np.maximum(ends[1], estimate.mean * np.exp(relative))
        rows = np.clip([estimate.mean, estimate.standard_error, *ends], 0, 1).T.tolist()
        return [
            Probability(t, p, error, (low, high)) for t, (p, error, low, high) in zip(thresholds, rows, strict=True)
        ]

    def _exceedance_lists(self, thresholds: Sequence[float]) -> list[list[Probability]]:
        study, found, borrowed = self.study, [], []
        if study.target.exceed is not None:
            targets = self._probabilities(study.campaign.by_output(study.target.exceed), self.of_target)
            found.append([replace(p, epsilon=e) for p, e in zip(targets, self._epsilons(), strict=True)])
        for threshold in thresholds:
            estimate = self._estimate(exceedance(study.runs, np.array(threshold)))
            counted = self._probabilities([threshold] * len(self.names), estimate)
            read = [self._sharpened(entry, output) for output, entry in enumerate(counted)]
            found.append([entry for entry, _ in read])
            borrowed.append([is_borrowed for _, is_borrowed in read])
        if not found:
            return []
        none = np.array([[p.probability == 0 < p.ci95[1] and p.threshold < math.inf for p in row] for row in found])
        if (none := none.any(axis=0) & ~study.is_field).any():
            self.warnings.append(f"{some(self.names[none])}: too few samples exceed a threshold; use its upper bound")
        doubts = self._doubts(np.array([[p.probability for p in row] for row in found]), range(len(self.names)))
        labels = ["the target's probability"] * (len(found) - len(thresholds))
        labels += [f"the chance of exceeding {threshold:g}" for threshold in thresholds]
        self._warn(doubts.doubtful, labels, BIASED)
        self._warn(doubts.thin, labels, THIN)
        if borrowed:
            self._warn(np.array(borrowed), labels[-len(borrowed) :], self._borrowed)
        missed = doubts.missing * doubts.doubtful
        missed[0] += (by_proposals := missed_chance(study, self.lengths, self.of_target))
        self._warn(by_proposals[None] > 0, labels[:1], MISSED)
        # A total that has no target has no target's probability.
        firsts = (len(found) - len(thresholds)) * ~study.targeted
        return [
            [self._completed(entry, more) for entry, more in zip(row, missing, strict=True)][first:]
            for row, missing, first in zip(zip(*found, strict=True), missed.T.tolist(), firsts, strict=True)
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
        steps = steps[-DAMAGE_STEPS:] if self.study.campaign.outputs[output].total == "damage" else steps
        estimate = self._estimate(exceedance(Picked(self.study.runs, [output] * len(steps)), np.nextafter(steps, 0)))
        rows = np.array([(p.probability, *p.ci95) for p in self._probabilities(steps, estimate)])
        rows = rows[np.argsort(-rows[:, 0], kind="stable")]  # A sum with negative weights need not fall.
        doubts = self._doubts(rows[:, :1], [output])
        rows[:, 2:] += doubts.missing * doubts.doubtful
        self._warn(doubts.doubtful, [f"the FN curve at {step:g}" for step in steps], BIASED, [output])
        rows *= self.study.campaign.rate
        return [Frequency(n, f, (low, high)) for n, (f, low, high) in zip(steps.tolist(), rows.tolist(), strict=True)]

    @cached_property
    def _curves(self) -> dict[int, Quantiles]:
        """Each continuous output's quantiles."""
        outputs = np.flatnonzero(~self.study.has_jumps(self.lengths, self.of_mean)).tolist()
        found = self.quantiles(CURVE, outputs) if outputs else None
        return {o: Quantiles(*(own[:, i] for own in found)) for i, o in enumerate(outputs) if found}

    def _sharpened(self, counted: Probability, output: int) -> tuple[Probability, bool]:
        """The probability as read off the quantiles, if that is much more precise than counting exceedances.

        Also whether it was read beyond the high-fidelity runs.
        """
        if len(self.of_mean.terms) > 1 and (curve := self._curves.get(output)):
            read = tail_at(curve.value, curve.reach, counted.threshold)
            if read and read[2] - read[1] < (counted.ci95[1] - counted.ci95[0]) / 2:
                found = Probability(counted.threshold, read[0], (read[2] - read[1]) / 4, (read[1], read[2]))
                return found, curve.borrowed[np.abs(CURVE - read[0]).argmin()]
        return counted, False

    def _epsilons(self) -> list[float | None]:
        epsilon = self.study.epsilon(self.of_target.mean)
        return [None] * len(self.names) if epsilon is None else [known(value) for value in epsilon]

    def _rates(self) -> list[Rates]:
        if not self.levels:
            return [Rates(None, None, None)] * len(self.names)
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
        """Of the numbers."""
        request.check_against(self.study)
        estimate, nothing, campaign = self.of_mean, [None] * len(self.names), self.study.campaign
        yearly = [output.total == "damage" and campaign.has_rates for output in campaign.outputs]
        bias = self._bias()
        columns = zip(
            estimate.mean.tolist(),
            estimate.standard_error.tolist(),
            zip(
                (estimate.mean - estimate.half_width).tolist(),
                (estimate.mean + estimate.half_width).tolist(),
                strict=True,
            ),
            self._epsilons() if self.study.target.exceed is None and not self.study.target.return_period else nothing,
            self.deviations,
            nothing if bias is None else bias.tolist(),
            self._rates(),
            (self.study.runs.fields[o.of].units_of(o) if o.of else o.units for o in campaign.outputs),
            self._quantile_lists(request.quantiles) if len(request.quantiles) else nothing,
            self._exceedance_lists(request.exceed) or nothing,
            self._return_level_lists(request.return_periods) if len(request.return_periods) else nothing,
            (self._fn_curve(i) if output.fn_curve or yearly[i] else None for i, output in enumerate(campaign.outputs)),
            strict=True,
        )
        rows = zip(
            self.study.campaign.output_names, columns, levels.shows_no_rate(estimate.level_means).tolist(), strict=True
        )
        found = {name: replace(OutputResult(*row), bias_is_last_step=no_rate or None) for name, row, no_rate in rows}
        for name in self.names[yearly].tolist():
            mean, low, high = (campaign.rate * value for value in (found[name].mean or 0, *(found[name].ci95 or ())))
            found[name] = replace(found[name], per_year=Value(mean, (max(low, 0), high)))
        found = self.study.completed(found, self.of_target)
        return {name: own for name, own in found.items() if name not in self.study.runs.fields}
