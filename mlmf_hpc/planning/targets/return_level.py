"""An accuracy on the level that is exceeded once in a return period."""

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.inference.statistics.interval import Doubt, Interval
from mlmf_hpc.inference.statistics.quantile import Quantiles
from mlmf_hpc.numerics import TINY
from mlmf_hpc.planning import budget
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.targets.accuracy import Accuracy


class ReturnLevelAccuracy(Accuracy):
    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return bool(campaign.target.return_period)

    def excesses(self, estimate: Estimate) -> Array:
        """Where the runs cannot tell the level yet, the campaign grows as fast as it may."""
        if "return level" not in estimate.outputs.remembered:
            estimate.outputs.remembered["return level"] = self._levels_and_variances(estimate)
        levels, variances = estimate.outputs.remembered["return level"]
        epsilon = estimate.study.epsilon(np.nan_to_num(levels))
        wanted = variances * budget.UNREACHABLE if epsilon is None else epsilon**2 / 2
        return np.nan_to_num(variances / np.maximum(wanted, TINY), nan=self.tuning.growth)

    def target_variance(self, estimate: Estimate) -> Array:
        """The runs that shrink the mean's variance by some factor are taken to do the same for the level's."""
        excesses = np.where(estimate.study.targeted, self.excesses(estimate), 0)
        return np.maximum(estimate.variance, TINY) / np.maximum(excesses, 1 / budget.WIDEST_FACTOR)

    def is_rare(self, estimate: Estimate) -> bool:
        return True

    def _levels_and_variances(self, estimate: Estimate) -> Array:
        """As (2, outputs). A field has the root mean square level and the mean variance of a sample of its cells."""
        study = estimate.study
        assert self.asked.return_period
        tails = np.array([1 / (self.asked.return_period * self.campaign.rate)])
        table = np.zeros((2, len(study.names)))
        scalars = np.flatnonzero(study.targeted & ~study.is_field)
        table[:, scalars] = _level_and_variance(Quantiles(tails, scalars).estimate(estimate.outputs.scalars))[
            :, scalars
        ]
        for position in np.flatnonzero(study.is_field):
            field = estimate.outputs.field(self.campaign.output_names[position])
            levels, variances = _level_and_variance(Quantiles(tails).estimate(field.sample_as_estimated))
            table[:, position] = np.sqrt(np.mean(levels**2)), np.mean(variances)
        return table


def _level_and_variance(interval: Interval) -> Array:
    """For each cell. They are NaN where more runs are needed to tell, and 0 where no run could."""
    standard_error = (interval.high - interval.low) / (2 * special.ndtri(0.975))
    table = np.vstack([interval.value, standard_error**2])
    return np.select([interval.has(Doubt.UNDRAWN), interval.has(Doubt.BORROWED)], [0.0, np.nan], table)
