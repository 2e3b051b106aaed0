"""A campaign whose target is Sobol indices."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from mlmf_hpc.analysis.field_statistics import FieldStatistics
from mlmf_hpc.analysis.result import OutputResult, SobolIndices, Value
from mlmf_hpc.analysis.study import GROWTH, CampaignRuns, Decision, Shape
from mlmf_hpc.analysis.targets.sampled import Sampled
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.averages import Average
from mlmf_hpc.estimators.columns import Column, Hierarchy, Lengths, Variable
from mlmf_hpc.estimators.levels import Level
from mlmf_hpc.estimators.nested import Nested, Stream
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.estimators.sobol_indices import Analysis, Indices, analyse
from mlmf_hpc.sampling.saltelli import streams

# Base samples: a power of two that gives each of the 16 blocks of an interval four points.
PILOT = 64
# An output that seems constant gets at least this many, which show an event of 1% about 9 times in 10.
LEAST_IF_CONSTANT = 256
# A variance is unsettled while the kurtosis is above this, and leaves it a standard error of over 10%.
HEAVY_KURTOSIS = 20
# A tolerance stops waiting for an unsettled output at this many samples. It is a judgement, to bound the cost.
PATIENCE = 2**14
# A group of inputs gets no index until it differs between streams A and B in this many samples.
LEAST_CHANGES = 10


class Sensitivity(Sampled):
    """Its mean and its distribution are those of Monte Carlo on stream A."""

    easing = "ask for less"

    def __init__(self, campaign: Campaign, runs: CampaignRuns) -> None:
        assert campaign.target.sensitivity
        self.asked, self.groups = campaign.target.sensitivity, campaign.groups()
        model = campaign.model(self.asked.model) if self.asked.model else campaign.models[0]
        level = campaign.levels_of(model)[-1] if self.asked.level is None else self.asked.level
        self.columns = [Column(stream, model.name, level) for stream in streams(len(self.groups))]
        self._analysis: Analysis | None = None
        super().__init__(campaign, runs)
        self.hierarchy = Hierarchy((level,), {model.name: (level,)})
        self.estimator = Nested((Stream(Variable(self.columns[0])),))

    def first_shape(self) -> Shape:
        return Shape("saltelli", 1)

    def reshaped(self, shape: Shape) -> Self:
        return self

    def uses(self, column: Column) -> bool:
        return column in self.columns

    def pilot(self) -> Lengths:
        return self.of(PILOT)

    def of(self, count: int) -> Lengths:
        return dict.fromkeys(self.columns, min(count, self.asked.samples or count))

    def admissible(self, lengths: Lengths) -> Lengths:
        return self.of(max(lengths.values()))

    def can_estimate(self, lengths: Lengths) -> bool:
        return min(lengths.values()) >= 4

    def field(self, name: str, lengths: Lengths) -> FieldStatistics:
        return super().field(name, {self.columns[0]: min(lengths.values())})

    def estimate(self, lengths: Lengths, of: Average | None = None) -> Estimate | None:
        return super().estimate(self.of(min(lengths.values())), of or self.average)

    def analysis(self, estimate: Estimate) -> Analysis:
        count = estimate.terms[0].length
        if self._analysis is None or self._analysis.curve[-1].samples != count:
            self._analysis = analyse(self.runs, self.columns, count)
        return self._analysis

    def unsettled(self, estimate: Estimate) -> Array:
        curve, kurtosis = self.analysis(estimate)
        return kurtosis > max(HEAVY_KURTOSIS, 2 * curve[-1].samples / 100)

    def untried(self, estimate: Estimate) -> list[str]:
        """The groups, such as a rare breach, that can vary and have hardly done so."""
        sampler, count = self.runs.sampler, min(estimate.terms[0].length, PATIENCE)
        extremes, _ = sampler.inputs.transform(np.outer([1e-12, 1 - 1e-12], np.ones(len(sampler.names))))
        a, b = (sampler.draw(column.stream, 0, count) for column in self.columns[:2])
        changed = a != b
        members = {name: [sampler.names.index(member) for member in group] for name, group in self.groups.items()}
        return [
            name
            for name, own in members.items()
            if np.ptp(extremes[:, own], axis=0).any()
            and changed[:, own].any(axis=1).sum() < min(LEAST_CHANGES, count / 4)
        ]

    def _over_tolerance(self, estimate: Estimate) -> Array:
        indices = self.analysis(estimate).curve[-1]
        return np.where(np.isnan(indices.value), 0, indices.half_width).max(axis=(0, 1)) / (self.asked.tolerance or 1)

    def excess(self, estimate: Estimate) -> float | None:
        return float(self._over_tolerance(estimate).max() ** 2) if self.asked.tolerance else None

    def samples_needed(self, estimate: Estimate) -> int | None:
        """None if only outputs that will not settle are left."""
        if self.asked.samples:
            return self.asked.samples
        (curve, kurtosis), unsettled = self.analysis(estimate), self.unsettled(estimate)
        count, over = curve[-1].samples, self._over_tolerance(estimate)[~unsettled].max(initial=0)
        if over > 1:
            return 2 ** math.ceil(math.log2(count * over))  # Sobol points' errors fall at best as 1 / n.
        if unsettled.any() or self.untried(estimate):
            return 2 ** count.bit_length() if count < PATIENCE else None
        return max(count, LEAST_IF_CONSTANT) if (kurtosis == 0).any() else count

    def decide(self, lengths: Lengths, estimate: Estimate, spendable: float) -> Decision:
        """An index needs a sample's runs on every stream, so all columns grow together."""
        count, needed = min(lengths.values()), self.samples_needed(estimate)
        if needed is None or needed <= count:
            return self.stop("refused" if needed is None else "converged", lengths)
        if sum((forecast := self.of(needed)).values()) > self.target.max_runs and spendable == math.inf:
            return self.stop("refused", lengths, forecast)
        power_of_two = 2 ** (GROWTH * count).bit_length() // 2
        most = self.target.max_runs // len(self.columns)
        if most <= count:
            return self.stop("refused", lengths, forecast)
        following = int(min(needed, power_of_two, most, count + spendable / self.core_seconds(self.of(1))))
        return Decision(self.shape, None if following > count else "budget", self.of(following), forecast)

    def refusal(self, estimate: Estimate | None, forecast: Lengths) -> str:
        if estimate and self.samples_needed(estimate) is None:
            return "the tolerance was given up, since some indices do not settle; give --samples to go on"
        return super().refusal(estimate, forecast)

    def completed(self, outputs: dict[str, OutputResult], estimate: Estimate) -> dict[str, OutputResult]:
        found, untried = {}, self.untried(estimate)
        for position, (name, output) in enumerate(outputs.items()):
            curve = [self._of_output(indices, position, untried) for indices in self.analysis(estimate).curve]
            found[name] = replace(output, first_order=curve[-1].first_order, total=curve[-1].total, convergence=curve)
        return found

    def _of_output(self, indices: Indices, output: int, untried: list[str]) -> SobolIndices:
        first_order, total = (
            {
                name: Value(None, None)
                if math.isnan(value) or name in untried
                else Value(value, (value - half, value + half))
                for name, value, half in zip(self.groups, *rows, strict=True)
            }
            for rows in zip(indices.value[..., output].tolist(), indices.half_width[..., output].tolist(), strict=True)
        )
        return SobolIndices(indices.samples, first_order, total)

    def warnings(self, lengths: Lengths, estimate: Estimate, by_level: list[Level]) -> list[str]:
        (curve, kurtosis), names = self.analysis(estimate), np.array(self.campaign.output_names)
        found = super().warnings(lengths, estimate, by_level)
        count, unsettled = curve[-1].samples, self.unsettled(estimate)
        if (constant := np.isnan(curve[-1].value[0, 0]) & ~unsettled).any():
            found.append(f"{some(names[constant])}: constant, so there is no variance to share out, and no index")
        if unsettled.any():
            found.append(
                f"{some(names[unsettled])}: so heavy-tailed (a kurtosis of up to {kurtosis.max():.3g}) that the "
                "indices have not settled, and their intervals cannot be trusted. Try the output's logarithm"
            )
        if untried := self.untried(estimate):
            found.append(
                f"{some(untried)}: hardly varied in {count:,} samples, so there is no index. If its rare values "
                "matter, the other indices are too high; run more samples"
            )
        if (stored := min(self.runs.available(dict.fromkeys(self.columns, 2**30)).values())) >= 2 * count:
            found.append(f"{stored:,} base samples are stored and only {count:,} are used; ask for more at no cost")
        if count & (count - 1):
            found.append(f"Sobol points are most accurate in powers of two, such as {2 ** count.bit_length()} samples")
        return found
