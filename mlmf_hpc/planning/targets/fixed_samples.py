"""The simplest target: a given number of samples."""

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.numerics import MAX_COUNT
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target


class FixedSamples(Target):
    is_fixed = True
    has_costs_by_epsilon = True

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return bool(campaign.target.samples)

    def pilot(self, study: Study) -> Lengths:
        return study.estimator.pilot(self.asked.samples)

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        warnings = super().warnings(estimate, levels)
        stored = min(self.runs.available(dict.fromkeys(estimate.lengths, int(MAX_COUNT))).values())
        used = max(estimate.lengths.values())
        if stored > used:
            warnings.append(f"{stored:,} samples are stored and only {used:,} are used; ask for more at no cost")
        return warnings
