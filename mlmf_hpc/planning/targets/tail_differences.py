"""An accuracy on how much a chance, or a return level, differs between each alternative and its baseline."""

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config import contrasts
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.contrasts import Compared, Contrast
from mlmf_hpc.inference.estimation import Estimation
from mlmf_hpc.inference.statistics.difference import difference_of
from mlmf_hpc.inference.statistics.exceedance import Exceedance
from mlmf_hpc.inference.statistics.interval import Doubt, Statistic
from mlmf_hpc.inference.statistics.quantile import Quantiles
from mlmf_hpc.planning import budget
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.planning.targets.return_level import ReturnLevelAccuracy
from mlmf_hpc.sources.alternatives.runs import ComparedRuns
from mlmf_hpc.sources.contrast_estimation import ContrastEstimation
from mlmf_hpc.sources.level_errors import LevelErrors


class TailDifferences(ReturnLevelAccuracy):
    """Its outputs are the alternatives' own. Each is as far from the target as the worst difference that it is in."""

    runs: ComparedRuns

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        target = campaign.target
        return target.difference and (target.exceed is not None or bool(target.periods))

    def is_rare(self, estimate: Estimate) -> bool:
        return bool(self.asked.periods) or Accuracy.is_rare(self, estimate)

    def excesses(self, estimate: Estimate) -> Array:
        remembered = estimate.outputs.remembered
        if "differences" not in remembered:
            remembered["differences"] = self._excesses(estimate)
        return remembered["differences"]

    def _excesses(self, estimate: Estimate) -> Array:
        study = estimate.study
        positions = {(each.output.name, each.contrast): i for i, each in enumerate(self.runs.view.outputs)}
        whole = self.campaign.whole
        excesses = np.zeros(self.runs.width)
        for contrast in contrasts.differences(whole):
            for output in whole.outputs:
                pair = [positions.get((output.name, Contrast.of(each)), -1) for each in contrast.alternatives]
                if min(pair) < 0 or not study.targeted[pair[0]] or contrast.is_zero(output):
                    continue
                sizes, variances = self._errors_of(estimate, Compared(output, contrast), pair)
                excesses[pair] = np.maximum(excesses[pair], self.excess_of(study, sizes, variances)[pair[0]])
        return np.minimum(excesses, budget.WIDEST_FACTOR)

    def _errors_of(self, estimate: Estimate, compared: Compared, pair: list[int]) -> Array:
        """The root mean square difference and its mean variance, over cells, as (2, periods or 1, 1)."""
        study = estimate.study
        statistic: Statistic = Quantiles(np.array(self.campaign.tails))
        if study.thresholds is not None:
            statistic = Exceedance([study.thresholds[pair[0]]])
        parts = self._parts(estimate, compared, pair)
        if not parts:
            return np.zeros((2, 1, 1))
        interval = difference_of(statistic, parts[0], parts[1])
        if estimate.outputs.design.aimed_runs or study.thresholds is not None:
            interval.doubts.pop(Doubt.BORROWED, None)
        values, variances = LevelErrors.of(interval)
        counts = (variances != 0) | (values != 0)
        squares, variances = ratio(np.where(counts, [values**2, variances], 0).sum(axis=2), counts.sum(axis=1))
        return np.array([np.sqrt(squares), variances])[..., None]

    def _parts(self, estimate: Estimate, compared: Compared, pair: list[int]) -> list[Estimation]:
        if not compared.output.field:
            return [estimate.outputs.scalars.picked(np.array([position])) for position in pair]
        field = estimate.outputs.derived(self.runs.field_of(compared), self.campaign.output_names[pair[1]])
        assert isinstance(field, ContrastEstimation)
        return field.sampled_parts
