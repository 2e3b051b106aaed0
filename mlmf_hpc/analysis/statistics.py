"""Each output's result, from the stored runs."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mlmf_hpc.analysis import doubts
from mlmf_hpc.analysis.hazard import MapAccuracy
from mlmf_hpc.analysis.impacts import Impacts
from mlmf_hpc.analysis.reported import REPORTED, Asked, Reported
from mlmf_hpc.analysis.request import Request, tails_of
from mlmf_hpc.analysis.result import FieldResult, Frequency, OutputResult, Probability, Quantile, Rates, ReturnLevel
from mlmf_hpc.analysis.weighting import Weighting
from mlmf_hpc.arrays import Array
from mlmf_hpc.documents import Ends, Value
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.impacts.losses import Measure, Members
from mlmf_hpc.inference import levels
from mlmf_hpc.inference.known_errors import widened
from mlmf_hpc.inference.limits import has_heavy_weights, missing_from_mean
from mlmf_hpc.inference.statistics.exceedance import Exceedance
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.inference.statistics.interval import Doubt, Interval
from mlmf_hpc.inference.statistics.quantile import Quantiles
from mlmf_hpc.planning.estimate import Estimate, steps_of
from mlmf_hpc.planning.planner import Planner


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _value_and_ends(interval: Interval, row: int, output: int) -> tuple[float | None, Ends | None]:
    if not math.isfinite(interval.high[row, output]):
        return None, None
    return float(interval.value[row, output]), (float(interval.low[row, output]), float(interval.high[row, output]))


class Statistics:
    """Make one with `of`. Whatever is asked of it adds to its `warnings`."""

    def __init__(self, planner: Planner, of_target: Estimate) -> None:
        self.planner = planner
        self.of_target = of_target
        self.study = of_target.study
        self.lengths = of_target.lengths
        self.names = self.study.names
        self.scalars = of_target.outputs.scalars
        self.weighting = Weighting.of(self.study, self.lengths)
        self.warnings = planner.learner.warnings(of_target, self.levels)
        for field in self.study.runs.fields.values():
            self.warnings += field.warnings()
        if self.weighting:
            self.warnings += self.weighting.warnings()

    @classmethod
    def of(cls, planner: Planner, lengths: Lengths) -> "Statistics | None":
        """None until every level has two runs."""
        readable = planner.readable(lengths)
        if readable is None:
            return None
        estimate = Estimate.of(*readable)
        if not math.isfinite(estimate.variance.max()):
            return None
        return cls(planner, estimate)

    @cached_property
    def levels(self) -> list[levels.Level]:
        """A field stands here as its mean."""
        if self.scalars.design.is_exact:
            return []
        return levels.describe(self.scalars.of_value.quantity, self.study.differences, self.lengths)

    @cached_property
    def steps(self) -> Array:
        """The means of the differences between levels, as (levels, outputs)."""
        of_value = self.scalars.of_value
        return steps_of(self.study, self.lengths, of_value.quantity, of_value.combination)

    @property
    def unseen_chance(self) -> float | None:
        """By the rule of three, from the high-fidelity model's level with the most random runs. None with weights."""
        design = self.scalars.design
        if design.is_weighted or not self.planner.target.has_statistics:
            return None
        by_level: Counter[int] = Counter()
        for column, length in design.representative.items():
            if column.model == design.high_fidelity:
                by_level[column.level] += length
        return min(design.tuning.rule_of_three / max(by_level.values()), 1.0)

    @cached_property
    def _has_shown_nothing(self) -> Array:
        """The outputs that were constant when a campaign was stopped short. Their runs give an interval no scale."""
        design = self.scalars.design
        longest = max(design.representative.values())
        is_short = design.can_stop_early and not design.is_exact and longest < design.tuning.enough_to_look
        return self.scalars.evidence.is_constant & (self.scalars.of_value.variance == 0) & is_short

    def quantiles(self, tails: Array, outputs: Sequence[int] | None = None) -> Interval:
        """`tails` are probabilities of exceedance. Any outputs but these are left empty."""
        return Quantiles(tails, None if outputs is None else np.array(outputs, int)).estimate(self.scalars)

    def fields(self, periods: Sequence[float] = ()) -> dict[str, FieldResult]:
        results = {}
        epsilon = self.study.epsilon(self.of_target.mean)
        for name, summary in self.of_target.fields.items():
            field = self.study.runs.fields[name]
            grid = field.grid
            result = FieldResult(
                cells=grid.size,
                standard_error=None,
                epsilon=None,
                shape=list(grid.shape),
                active_cells=grid.active_cells,
                units=field.output.units,
            )
            if self.planner.target.has_statistics:
                result = replace(
                    result,
                    standard_error=math.sqrt(summary.variance),
                    epsilon=None if epsilon is None else _finite(epsilon[self.study.campaign.output_names.index(name)]),
                    varying_cells=summary.cells,
                    threshold=self.study.threshold_of(name),
                )
            if len(periods) and self.planner.target.has_statistics:
                accuracy = MapAccuracy(self.study, self.of_target.outputs.field(name), sorted(periods))
                result = replace(result, return_levels=accuracy.errors())
                self.warnings += accuracy.warnings()
            results[name] = result
        return results

    def outputs(self, request: Request) -> dict[str, OutputResult]:
        """Of the scalars."""
        request.check_against(self.planner.target)
        campaign = self.study.campaign
        scalars = {campaign.output_names[i]: i for i in np.flatnonzero(~self.study.is_field).tolist()}
        if not self.planner.target.has_statistics:
            values = self.scalars.of_value.mean.tolist()
            return {name: OutputResult.without_errors(values[i], self._units(i)) for name, i in scalars.items()}
        integrand = self.study.integrand
        asked = Asked(request, campaign.rate, integrand if isinstance(integrand, Exceeds) else None)
        intervals = {
            reported.name: self._estimated(reported, asked) for reported in REPORTED if reported.is_wanted(asked)
        }
        if len(request.return_periods):
            self._warn_of_fitted_inputs()
        of_sampling = intervals["mean"]
        with_errors = self._add_errors_of_damages(intervals, request)
        results = {name: self._result(output, intervals, request) for name, output in scalars.items()}
        for name in with_errors:
            results[name] = replace(results[name], sampling_ci95=_value_and_ends(of_sampling, 0, scalars[name])[1])
        return results

    def _add_errors_of_damages(self, intervals: dict[str, Interval], request: Request) -> list[str]:
        """Those of their curves, values and floors. Returns the names of the damages that have any."""
        levels = [name for name in ("mean", "quantile", "return_level") if name in intervals]
        names = []
        for field in self.study.runs.fields.values():
            for name, damage in field.damages.items():
                if not damage.log_variance and not damage.inventory.floor_std:
                    continue
                names.append(name)
                output = self.study.campaign.output_names.index(name)
                impacts = Impacts(
                    self.study, self.planner.target, self.lengths, damage, Members.of_all(damage.inventory)
                )
                shifted = impacts.at_other_floors(Measure.DAMAGE, replace(request, exceed=()), levels)
                for level in levels:
                    ends = intervals[level].ends
                    ends[..., [output]] = widened(ends[..., [output]], damage.log_variance, shifted.get(level))
                    intervals[level] = intervals[level].with_ends(ends)
        return names

    def _estimated(self, reported: Reported, asked: Asked) -> Interval:
        interval = reported.bounded(reported.make(asked).estimate(self.scalars))
        labels = reported.labels(asked)
        is_given = np.isfinite(interval.value)
        is_shown = np.ones(is_given.shape, bool)
        if reported.has_thresholds and asked.of_target:
            is_shown[0] = self.study.targeted
        is_given &= is_shown
        self._warn_of_doubts(interval, labels, is_shown)
        if reported.has_thresholds:
            self._warn_of_heavy_weights(interval.value, is_given, labels)
            self._warn_of_empty_counts(interval, is_shown)
        elif reported.name == "quantile":
            self._warn_of_heavy_weights(1 - np.array(asked.request.quantiles)[:, None], is_given, labels)
        elif reported.name == "return_level":
            tails = tails_of(asked.request.return_periods, asked.events_per_year)
            self._warn_of_heavy_weights(tails[:, None], is_given, labels)
        return interval

    def _warn(self, flags: Array, labels: Sequence[str], problem: str, outputs: Array | slice = slice(None)) -> None:
        """`flags` is (labels, outputs)."""
        flags = flags & ~self.study.is_field[outputs]
        if flags.any():
            names = self.names[outputs][flags.any(axis=0)]
            self.warnings.append(f"{some(names)}: {some(np.array(labels)[flags.any(axis=1)])} {problem}")

    def _warn_of_doubts(self, interval: Interval, labels: Sequence[str], is_shown: Array) -> None:
        by_wording: dict[str, Array] = {}
        for doubt in Doubt:
            problem = doubts.wording(doubt, self.study.emulator is not None)
            by_wording[problem] = by_wording.get(problem, False) | interval.has(doubt)
        for problem, flags in by_wording.items():
            self._warn(flags & is_shown, labels, problem)

    def _warn_of_heavy_weights(self, chances: Array, is_given: Array, labels: Sequence[str]) -> None:
        is_heavy = has_heavy_weights(self.scalars, self.scalars.design, np.minimum(chances, 1))
        self._warn(is_heavy & is_given, labels, doubts.HEAVY_WEIGHTS)

    def _warn_of_empty_counts(self, interval: Interval, is_shown: Array) -> None:
        is_empty = (interval.value == 0) & (interval.high > 0) & is_shown
        is_named = is_empty.any(axis=0) & ~self.study.is_field
        if is_named.any():
            self.warnings.append(
                f"{some(self.names[is_named])}: too few samples exceed a threshold; use its upper bound"
            )

    def _warn_of_fitted_inputs(self) -> None:
        campaign = self.study.campaign
        if not campaign.fitted_to:
            return
        self.warnings.append(
            f"the inputs were fitted to {campaign.fitted_to}, and the intervals leave out that fit's error, which is "
            "large for periods longer than the record"
        )
        if campaign.rate == 1:
            self.warnings.append("return periods count one event a year; if the record has more, set events_per_year")

    def _units(self, output: int) -> str | None:
        keys = self.study.campaign.outputs[output]
        return self.study.runs.fields[keys.of].units_of(keys) if keys.of else keys.units

    @cached_property
    def _epsilons(self) -> list[float | None]:
        epsilon = self.study.epsilon(self.of_target.mean)
        if epsilon is None:
            return [None] * len(self.names)
        return [_finite(value) for value in epsilon]

    @cached_property
    def _bias(self) -> Array | None:
        """Of the finest level, and of what the proposals leave out."""
        of_levels = levels.bias(self.steps, self.study.tuning)
        if not self.scalars.design.left_out:
            return of_levels
        left_out = np.abs(missing_from_mean(self.scalars, self.scalars.design))
        return left_out if of_levels is None else left_out + of_levels

    @cached_property
    def _rates(self) -> list[Rates]:
        if not self.levels:
            return [Rates(None, None, None)] * len(self.names)
        of_variance = levels.decay(np.array([level.variance for level in self.levels]))
        [of_cost] = -levels.decay(np.array([[level.cost] for level in self.levels]))
        pairs = zip(levels.decay(self.steps), of_variance, strict=True)
        return [Rates(_finite(mean), _finite(variance), _finite(of_cost)) for mean, variance in pairs]

    @cached_property
    def _shows_no_rate(self) -> list[bool]:
        return levels.shows_no_rate(self.steps, self.study.tuning).tolist()

    def _result(self, output: int, intervals: dict[str, Interval], request: Request) -> OutputResult:
        campaign = self.study.campaign
        left = dict(intervals)
        of_mean = left.pop("mean")
        assert of_mean.standard_error is not None
        mean, ci95 = _value_and_ends(of_mean, 0, output)
        deviation = Value(*_value_and_ends(left.pop("standard_deviation"), 0, output))
        standard_error: float | None = float(of_mean.standard_error[0, output])
        if self._has_shown_nothing[output]:
            standard_error = ci95 = None
            deviation = Value(None, None)
        is_for_the_mean = campaign.target.exceed is None and not campaign.target.return_period
        keys: dict[str, Any] = self.planner.target.results(self.of_target, output)
        if "exceedance" in left:
            keys["exceedance"] = self._probabilities(left.pop("exceedance"), request.exceed, output)
        if "quantile" in left:
            interval = left.pop("quantile")
            rows = enumerate(request.quantiles)
            keys["quantiles"] = [Quantile(p, *_value_and_ends(interval, row, output)) for row, p in rows]
        if "return_level" in left:
            interval = left.pop("return_level")
            rows = enumerate(request.return_periods)
            keys["return_levels"] = [ReturnLevel(t, *_value_and_ends(interval, row, output)) for row, t in rows]
        is_damage = campaign.outputs[output].total == "damage"
        if is_damage and mean is not None and ci95:
            keys["per_year"] = Value(campaign.rate * mean, (max(campaign.rate * ci95[0], 0), campaign.rate * ci95[1]))
        if (is_damage and campaign.has_rates) or campaign.outputs[output].fn_curve:
            keys["fn_curve"] = self._fn_curve(output)
        return OutputResult(
            mean=mean,
            standard_error=standard_error,
            ci95=ci95,
            epsilon=self._epsilons[output] if is_for_the_mean else None,
            standard_deviation=deviation if deviation.ci95 else None,
            bias=None if self._bias is None else float(self._bias[output]),
            bias_is_last_step=self._shows_no_rate[output] or None,
            rates=self._rates[output],
            units=self._units(output),
            statistics={name: Value(*_value_and_ends(other, 0, output)) for name, other in left.items()} or None,
            **keys,
        )

    def _probabilities(self, interval: Interval, thresholds: Sequence[float], output: int) -> list[Probability]:
        """The target's comes first, unless this is a total that has none."""
        rate = self.study.campaign.rate
        assert interval.standard_error is not None
        if self.study.thresholds is not None:
            thresholds = [float(self.study.thresholds[output]), *thresholds]
        probabilities = []
        for row, threshold in enumerate(thresholds):
            chance, low, high = (float(end[row, output]) for end in (interval.value, interval.low, interval.high))
            per_year = None if rate == 1 else Value(rate * chance, (rate * low, rate * high))
            error = float(interval.standard_error[row, output])
            probabilities.append(Probability(threshold, chance, error, (low, high), per_year=per_year))
        if self.study.thresholds is None:
            return probabilities
        if not self.study.targeted[output]:
            return probabilities[1:]
        return [replace(probabilities[0], epsilon=self._epsilons[output]), *probabilities[1:]]

    def _fn_curve(self, output: int) -> list[Frequency]:
        """At 1, 2, 5, 10 and so on, as far as the samples support it."""
        campaign = self.study.campaign
        alone = self.scalars.picked(np.array([output]))
        highest = np.nan_to_num(Quantiles(np.geomspace(0.5, 1e-8, 50)).estimate(alone).value).max()
        steps = np.outer(10.0 ** np.arange(16), [1, 2, 5]).ravel()
        steps = steps[steps <= max(highest, 1)]
        if campaign.outputs[output].total == "damage":
            steps = steps[-10:]  # Below these three decades, amounts add next to nothing to the mean.
        interval = Exceedance(np.nextafter(steps, 0).tolist()).estimate(alone)
        labels = [f"the FN curve at {step:g}" for step in steps]
        self._warn(interval.has(Doubt.BIASED), labels, doubts.wording(Doubt.BIASED, False), np.array([output]))
        rows = zip(steps.tolist(), *(campaign.rate * interval.ends[..., 0]).tolist(), strict=True)
        return [Frequency(step, frequency, (low, high)) for step, frequency, low, high in rows]
