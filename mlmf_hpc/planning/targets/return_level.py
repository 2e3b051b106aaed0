"""An accuracy on the levels that are exceeded once in some return periods."""

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.inference.statistics.quantile import Quantiles
from mlmf_hpc.numerics import TINY
from mlmf_hpc.planning import budget
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.sources.level_errors import LevelErrors


class ReturnLevelAccuracy(Accuracy):
    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return bool(campaign.target.return_period)

    def excesses(self, estimate: Estimate) -> Array:
        """Of each output's worst period. While the runs cannot tell a level, the campaign grows as fast as it may."""
        if "return levels" not in estimate.outputs.remembered:
            estimate.outputs.remembered["return levels"] = self._errors(estimate)
        sizes, variances = estimate.outputs.remembered["return levels"]
        return self.excess_of(estimate.study, sizes, variances)

    def excess_of(self, study: Study, sizes: Array, variances: Array) -> Array:
        """For each output, from arrays of (periods, outputs)."""
        epsilon = study.epsilon(np.nan_to_num(sizes))
        wanted = variances * budget.UNREACHABLE if epsilon is None else epsilon**2 / 2
        return np.nan_to_num(variances / np.maximum(wanted, TINY), nan=self.tuning.growth).max(axis=0)

    def target_variance(self, estimate: Estimate) -> Array:
        """The runs that shrink the mean's variance by some factor are taken to do the same for the level's."""
        excesses = np.where(estimate.study.targeted, self.excesses(estimate), 0)
        return np.maximum(estimate.variance, TINY) / np.maximum(excesses, 1 / budget.WIDEST_FACTOR)

    def is_rare(self, estimate: Estimate) -> bool:
        return True

    def _errors(self, estimate: Estimate) -> Array:
        """The levels' sizes and their variances, as (2, periods, outputs)."""
        study = estimate.study
        tails = np.array(self.campaign.tails)
        table = np.zeros((2, len(tails), len(study.names)))
        scalars = np.flatnonzero(study.targeted & ~study.is_field)
        if len(scalars):
            of_scalars = LevelErrors.of(Quantiles(tails, scalars).estimate(estimate.outputs.scalars))
            table[..., scalars] = np.array(of_scalars)[..., scalars]
        for position in np.flatnonzero(study.is_field):
            field = estimate.outputs.field(self.campaign.output_names[position])
            table[..., position] = LevelErrors.of_map(field, tails)
        return table
