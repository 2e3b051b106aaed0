"""The mean that a campaign's target is about, for each of its outputs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.combination import Combination
from mlmf_hpc.estimators.protocol import Data
from mlmf_hpc.inference.quantity import Joined, Pooled
from mlmf_hpc.planning.shape import Decision, Verdict
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sources.field_estimation import FieldSummary
from mlmf_hpc.sources.outputs import Outputs


@dataclass(frozen=True)
class Estimate:
    """Each array has an entry for every output. A field's is the one in its `FieldSummary`."""

    study: Study
    lengths: Lengths
    outputs: Outputs
    mean: Array
    variance: Array
    half_width: Array  # of the 95% interval
    rests_on_few_samples: Array
    data: Data  # as estimators see them
    combination: Combination
    fields: dict[str, FieldSummary]

    @classmethod
    def of(cls, study: Study, lengths: Lengths) -> "Estimate":
        """`study.can_estimate` these lengths."""
        outputs = study.outputs(lengths)
        if "estimate" not in outputs.remembered:
            outputs.remembered["estimate"] = _computed(study, lengths, outputs)
        return replace(outputs.remembered["estimate"], study=study)

    @property
    def standard_error(self) -> Array:
        return np.sqrt(self.variance)

    @cached_property
    def steps(self) -> Array:
        """The means of the differences between levels, as (levels, outputs)."""
        return steps_of(self.study, self.lengths, self.data, self.combination)

    @property
    def has_jumps(self) -> Array:
        """Whether each output, or a field's mean, has jumps that are large beside its spread."""
        return self.outputs.scalars.evidence.has_large_jumps

    def stop(self, verdict: Verdict, forecast: Lengths | None = None) -> Decision:
        return Decision(self.study.shape, verdict, self.lengths, forecast or self.lengths)

    def go_to(self, following: Lengths, forecast: Lengths | None = None) -> Decision:
        return Decision(self.study.shape, None, following, forecast or following)


def steps_of(study: Study, lengths: Lengths, data: Data, combination: Combination) -> Array:
    """With those of levels that the estimator does not use."""
    if study.differences == study.estimator.differences:
        return combination.level_means
    return np.array([data.mean(difference, lengths) for difference in study.differences])


def _computed(study: Study, lengths: Lengths, outputs: Outputs) -> Estimate:
    scalars = outputs.scalars.mean_of(study.integrand)
    estimate = Estimate(
        study=study,
        lengths=lengths,
        outputs=outputs,
        mean=scalars.mean.copy(),
        variance=scalars.variance.copy(),
        half_width=scalars.half_width,
        rests_on_few_samples=scalars.rests_on_few_samples.copy(),
        data=scalars.quantity,
        combination=scalars.combination,
        fields={},
    )
    if not study.is_field.any():
        return estimate
    members: list[Data] = [scalars.quantity]
    order = np.arange(study.runs.width)
    for position, (name, integrand) in zip(
        np.flatnonzero(study.is_field), study.integrands_of_fields.items(), strict=True
    ):
        field = outputs.field(name)
        # Emulating every cell takes long, and the mean is not what a return period asks for.
        summary = field.summary(integrand, of_every_cell=not (outputs.design.aimed_runs and study.campaign.tails))
        estimate.fields[name] = summary
        estimate.mean[position] = summary.size
        estimate.variance[position] = summary.variance
        estimate.half_width[position] = summary.half_width
        estimate.rests_on_few_samples[position] = summary.rests_on_few_samples
        order[position] = study.runs.width + len(members) - 1
        members.append(Pooled(field.sample_for(integrand).mean_of(integrand).quantity))
    data = Joined(members, order)
    return replace(estimate, data=data, combination=study.estimator.combine(data, outputs.design.lengths))
