"""The statistics of any contrasts of a campaign's scalar outputs."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis import doubts
from mlmf_hpc.analysis.impact_differences import ImpactDifferences
from mlmf_hpc.analysis.maps import readable_runs
from mlmf_hpc.analysis.reported import Asked, Reported
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.arrays import Array
from mlmf_hpc.config import contrasts
from mlmf_hpc.config.contrasts import Compared, Contrast
from mlmf_hpc.errors import some
from mlmf_hpc.impacts.losses import Measure, Members
from mlmf_hpc.inference import known_errors
from mlmf_hpc.inference.statistics.difference import difference_of
from mlmf_hpc.inference.statistics.interval import Interval
from mlmf_hpc.inference.statistics.mean import Mean
from mlmf_hpc.sources.damage import Damage


class ContrastMean(NamedTuple):
    """In one event. Each array has the value, and the low and the high end of its interval."""

    ends: Array  # with the errors of a damage's curves, values and floors
    sampling_ends: Array
    standard_error: float


class ContrastEstimates:
    """Whatever is asked of it adds to its `warnings`."""

    def __init__(self, opened: StoredCampaign, compared: Sequence[Compared], request: Request) -> None:
        """For what `request` asks, the alternatives' own values must be among `compared` too."""
        self._opened = opened
        self._request = request
        self._positions = {each.name: position for position, each in enumerate(compared)}
        self.study, self.lengths = readable_runs(opened.viewing(contrasts.view(opened.campaign, compared)), request)
        self._scalars = self.study.outputs(self.lengths).scalars
        self.warnings: list[str] = []

    @cached_property
    def _means(self) -> Interval:
        return Mean().estimate(self._scalars)

    def is_unseen(self, compared: Compared) -> bool:
        """Whether it was 0 in every run, though it need not be in the events that were not run."""
        if compared.contrast.is_zero(compared.output) or self._opened.campaign.target.every_row:
            return False
        return not self._means.ends[..., self._positions[compared.name]].any()

    def mean(self, compared: Compared) -> ContrastMean:
        position = self._positions[compared.name]
        assert self._means.standard_error is not None
        self._warn(compared, self._means, ["the mean"], position)
        ends = self._means.ends[..., [position]]
        widened = self._with_errors_of_damage(compared, ends, "mean", Request())
        return ContrastMean(widened.ravel(), ends.ravel(), float(self._means.standard_error[0, position]))

    def difference(self, compared: Compared, kind: Reported, request: Request) -> Interval:
        """Of a statistic other than the mean, with one cell."""
        asked = Asked(request, self.study.campaign.rate)
        first, second = (
            self._scalars.picked(np.array([self._positions[Compared(compared.output, Contrast.of(each)).name]]))
            for each in compared.contrast.alternatives
        )
        interval = difference_of(kind.make(asked), first, second, kind.bounded)
        self._warn(compared, interval, kind.labels(asked), 0)
        if kind.has_thresholds:
            return interval
        return interval.with_ends(self._with_errors_of_damage(compared, interval.ends, kind.name, request))

    def _warn(self, compared: Compared, interval: Interval, labels: list[str], cell: int) -> None:
        for doubt, flags in interval.doubts.items():
            if flags[:, cell].any():
                wording = doubts.wording(doubt, self.study.emulator is not None)
                self.warnings.append(f"{compared.name}: {some(np.array(labels)[flags[:, cell]])} {wording}")

    def _with_errors_of_damage(self, compared: Compared, ends: Array, statistic: str, request: Request) -> Array:
        output, contrast = compared
        if output.total != "damage":
            return ends
        damages = [self._opened.field_in(each, str(output.of)).damages[output.name] for each in contrast.alternatives]
        shifted = None
        if any(damage.inventory.floor_std for damage in damages):
            shifted = self._at_other_floors(contrast, damages, statistic, request)
        return known_errors.widened(ends, max(damage.log_variance for damage in damages), shifted, is_signed=True)

    def _at_other_floors(self, contrast: Contrast, damages: list[Damage], statistic: str, request: Request) -> Array:
        viewed = self._opened.viewing(contrasts.of_one(self._opened.campaign, contrast))
        study, lengths = readable_runs(viewed, request)
        members = [Members.of_all(damage.inventory) for damage in damages]
        impacts = ImpactDifferences(study, viewed.planner.target, lengths, damages, members)
        return impacts.at_other_floors(Measure.DAMAGE, request, [statistic])[statistic]
