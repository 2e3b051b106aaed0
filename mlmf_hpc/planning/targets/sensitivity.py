"""A campaign whose target is Sobol indices."""

import math
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.documents import SobolIndices, Value
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Column, Hierarchy, Lengths
from mlmf_hpc.estimators.nested import plain_mean
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.inference.statistics.sobol_indices import Indices, SobolAnalysis, analyse
from mlmf_hpc.numerics import MAX_COUNT
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.shape import Decision, Layout, Shape
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.sampling.saltelli import streams
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.tuning import Tuning


class Sensitivity(Target):
    """Its mean and its distribution are those of Monte Carlo on stream A. Its counts are of base samples."""

    easing = "ask for less"

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return campaign.target.sensitivity is not None

    def __init__(self, campaign: Campaign, runs: CampaignRuns, tuning: Tuning) -> None:
        super().__init__(campaign, runs, tuning)
        keys = campaign.target.sensitivity
        assert keys
        self._samples = keys.samples
        self._tolerance = keys.tolerance
        self._groups = campaign.groups()
        model = campaign.model(keys.model) if keys.model else campaign.models[0]
        level = campaign.levels_of(model)[-1] if keys.level is None else keys.level
        self._columns = [Column(stream, model.name, level) for stream in streams(len(self._groups))]

    def first_shape(self) -> Shape:
        return Shape("saltelli", 1)

    def layout(self, shape: Shape) -> Layout:
        base = self._columns[0]
        estimator = plain_mean(base, self.tuning)
        return Layout(Hierarchy((base.level,), {base.model: (base.level,)}), estimator, estimator.differences)

    def _lengths(self, count: int) -> Lengths:
        """An index needs a sample's runs on every stream, so all columns grow together."""
        return dict.fromkeys(self._columns, min(count, self._samples or count))

    def pilot(self, study: Study) -> Lengths:
        return self._lengths(self.tuning.pilot)

    def uses(self, study: Study, column: Column) -> bool:
        return column in self._columns

    def admissible(self, study: Study, lengths: Lengths) -> Lengths:
        return self._lengths(max(lengths.values()))

    def in_use(self, lengths: Lengths) -> Lengths:
        """Stream A, as far as every stream has run. A jackknife needs a few blocks."""
        count = min(lengths.values())
        return {self._columns[0]: count if count >= 4 else 0}

    def _count(self, estimate: Estimate) -> int:
        return estimate.lengths[self._columns[0]]

    def analysis(self, estimate: Estimate) -> SobolAnalysis:
        outputs = estimate.outputs
        if "indices" not in outputs.remembered:
            count = self._count(estimate)
            outputs.remembered["indices"] = analyse(outputs.scalars, self._columns, count, self.tuning)
        return outputs.remembered["indices"]

    def _is_unsettled(self, estimate: Estimate) -> Array:
        """The outputs whose kurtosis is high, and leaves their variance a standard error of over 10%."""
        return self.analysis(estimate).kurtosis > max(self.tuning.few_large_samples, 2 * self._count(estimate) / 100)

    def _untried_groups(self, estimate: Estimate) -> list[str]:
        """Those, such as a rare breach, that can vary and have hardly done so between streams A and B."""
        if "untried" in estimate.outputs.remembered:
            return estimate.outputs.remembered["untried"]
        sampler = self.runs.sampler
        count = min(self._count(estimate), self.tuning.most_unsettled_samples)
        extremes, _ = sampler.inputs.transform(np.outer([1e-12, 1 - 1e-12], np.ones(len(sampler.names))))
        has_changed = sampler.draw(self._columns[0].stream, 0, count) != sampler.draw(self._columns[1].stream, 0, count)
        untried = []
        for name, group in self._groups.items():
            members = [sampler.names.index(member) for member in group]
            can_vary = np.ptp(extremes[:, members], axis=0).any()
            if can_vary and has_changed[:, members].any(axis=1).sum() < min(self.tuning.few_events, count / 4):
                untried.append(name)
        return estimate.outputs.remembered.setdefault("untried", untried)

    def _over_tolerance(self, estimate: Estimate) -> Array:
        indices = self.analysis(estimate).curve[-1]
        return np.where(np.isnan(indices.value), 0, indices.half_width).max(axis=(0, 1)) / (self._tolerance or 1)

    def excess(self, estimate: Estimate) -> float | None:
        if not self._tolerance:
            return None
        return float(self._over_tolerance(estimate).max() ** 2)

    def _count_needed(self, estimate: Estimate) -> int | None:
        """None if only outputs that will not settle are left."""
        if self._samples:
            return self._samples
        count = self._count(estimate)
        is_unsettled = self._is_unsettled(estimate)
        over_tolerance = self._over_tolerance(estimate)[~is_unsettled].max(initial=0)
        if over_tolerance > 1:
            return 2 ** math.ceil(math.log2(count * over_tolerance))  # Sobol points' errors fall at best as 1 / n.
        if is_unsettled.any() or self._untried_groups(estimate):
            return 2 ** count.bit_length() if count < self.tuning.most_unsettled_samples else None
        if (self.analysis(estimate).kurtosis == 0).any():  # An output that seems constant gets a further look.
            return max(count, _power_of_two_within(self.tuning.enough_to_look))
        return count

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        shape = estimate.study.shape
        count = self._count(estimate)
        lengths = self._lengths(count)
        needed = self._count_needed(estimate)
        if needed is None:
            return Decision(shape, "refused", lengths, lengths)
        if needed <= count:
            return Decision(shape, "converged", lengths, lengths)
        forecast = self._lengths(needed)
        most = self.asked.max_runs // len(self._columns)
        if most <= count or (most < needed and spendable == math.inf):
            return Decision(shape, "refused", lengths, forecast)
        affordable = count + spendable / estimate.study.core_seconds(self._lengths(1))
        following = int(min(needed, _power_of_two_within(self.tuning.growth * count), most, affordable))
        return Decision(shape, None if following > count else "budget", self._lengths(following), forecast)

    def refusal(self, estimate: Estimate, forecast: Lengths) -> str:
        if self._count_needed(estimate) is None:
            return "the tolerance was given up, since some indices do not settle; give --samples to go on"
        return super().refusal(estimate, forecast)

    def results(self, estimate: Estimate, output: int) -> dict[str, Any]:
        untried = self._untried_groups(estimate)
        curve = [self._of_output(indices, output, untried) for indices in self.analysis(estimate).curve]
        return {"first_order": curve[-1].first_order, "total": curve[-1].total, "convergence": curve}

    def _of_output(self, indices: Indices, output: int, untried: list[str]) -> SobolIndices:
        def by_group(kind: int) -> dict[str, Value]:
            values = {}
            for group, name in enumerate(self._groups):
                value = float(indices.value[kind, group, output])
                half_width = float(indices.half_width[kind, group, output])
                if math.isnan(value) or name in untried:
                    values[name] = Value(None, None)
                else:
                    values[name] = Value(value, (value - half_width, value + half_width))
            return values

        return SobolIndices(indices.samples, first_order=by_group(0), total=by_group(1))

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        warnings = super().warnings(estimate, levels)
        study = estimate.study
        analysis = self.analysis(estimate)
        count = self._count(estimate)
        is_unsettled = self._is_unsettled(estimate)
        is_constant = np.isnan(analysis.curve[-1].value[0, 0]) & ~is_unsettled
        if study.is_field.any():
            warnings.append(
                f"{some(study.names[study.is_field])}: a field gets no indices; add its totals, or its values at places"
            )
        if is_constant.any():
            warnings.append(
                f"{some(study.names[is_constant])}: constant, so there is no variance to share out, and no index"
            )
        if is_unsettled.any():
            warnings.append(
                f"{some(study.names[is_unsettled])}: so heavy-tailed (a kurtosis of up to "
                f"{analysis.kurtosis.max():.3g}) that the indices have not settled, and their intervals cannot be "
                "trusted. Try the output's logarithm"
            )
        untried = self._untried_groups(estimate)
        if untried:
            warnings.append(
                f"{some(untried)}: hardly varied in {count:,} samples, so there is no index. If its rare values "
                "matter, the other indices are too high; run more samples"
            )
        stored = min(self.runs.available(dict.fromkeys(self._columns, int(MAX_COUNT))).values())
        if stored >= 2 * count:
            warnings.append(f"{stored:,} base samples are stored and only {count:,} are used; ask for more at no cost")
        if count != _power_of_two_within(count):
            warnings.append(
                f"Sobol points are most accurate in powers of two, such as {2 ** count.bit_length()} samples"
            )
        return warnings


def _power_of_two_within(count: int) -> int:
    return 1 << (count.bit_length() - 1)
