"""From the stored runs of a campaign's alternatives to the answer of `mlmf compare`."""

import itertools
import math
from dataclasses import replace
from functools import cache
from typing import Any

from mlmf_hpc.analysis.comparing.appraisal import Appraisal, value_of
from mlmf_hpc.analysis.comparing.discounting import Discounting
from mlmf_hpc.analysis.comparing.documents import Comparison, Comparisons, OutputDifference, Ranking, TailDifference
from mlmf_hpc.analysis.comparing.estimates import ContrastEstimates
from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.reported import REPORTED
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.result import run_counts
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import map_warnings, standing
from mlmf_hpc.config import contrasts
from mlmf_hpc.config.alternative_keys import paths_of
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.contrasts import Compared, Contrast
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.documents import Value
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.messages import Message
from mlmf_hpc.sources.alternatives.cells import where_they_apply

# The key under which the differences of each statistic that has several values are given.
_KEYS = {"exceedance": "exceedance", "quantile": "quantiles", "return_level": "return_levels"}


def compare(
    opened: StoredCampaign, request: Request, discounting: Discounting, against: str | None, total: str | None
) -> Comparisons:
    return _Comparing(opened, request, against).document(discounting, total)


class _Comparing:
    def __init__(self, opened: StoredCampaign, request: Request, against: str | None) -> None:
        campaign = opened.campaign
        self._opened = opened
        self._campaign = campaign
        self._request = request.with_target(campaign.target.periods).in_order()
        self._contrasts = contrasts.differences(campaign, against)
        if not self._contrasts:
            raise InputError(
                Message(
                    "{root} has nothing to compare; give its file two [options] or two [scenarios], and repeat "
                    "`{mlmf run}`, which keeps the runs",
                    root=opened.directory.root,
                )
            )
        # A field stands here as its mean, so that a campaign of fields alone can be read. It is not reported.
        self._outputs = [output for output in campaign.outputs if not output.field]
        estimated = list(self._contrasts)
        if self._request.most_of_a_kind or campaign.target.exceed is not None:
            estimated += map(Contrast.of, campaign.alternatives)
        outputs = self._outputs or campaign.fields[:1]
        compared = [Compared(output, contrast) for contrast in estimated for output in outputs]
        self._estimates = ContrastEstimates(opened, compared, self._request)
        self._has_statistics = opened.planner.target.has_statistics
        self._mean = cache(lambda name, contrast: self._estimates.mean(Compared(self._output(name), contrast)))
        self._warnings: list[str] = []

    def _output(self, name: str) -> Output:
        return next(output for output in self._outputs if output.name == name)

    @property
    def _is_of_options(self) -> bool:
        first, second = self._contrasts[0].alternatives
        return first.option != second.option

    def document(self, discounting: Discounting, total: str | None) -> Comparisons:
        opened = self._opened
        damage = self._damage(total)
        has_costs = any(
            (option.cost, option.cost_per_year) != (None, None) for option in self._campaign.options.values()
        )
        rankings = self._rankings(damage, discounting) if damage else []
        comparisons = [
            self._comparison(contrast, damage, rankings if has_costs else []) for contrast in self._contrasts
        ]
        if rankings:
            self._warn_of_appraisal(has_costs)
        status, _ = standing(opened)
        return Comparisons(
            name=self._campaign.name,
            status=status,
            comparisons=comparisons,
            rankings=rankings,
            discount=discounting.rate,
            years=discounting.years,
            runs=sum(run.count for run in run_counts(self._campaign, opened.store)),
            core_seconds=CoreSeconds.of(opened.ledger, opened.store),
            warnings=self._all_warnings(),
            damage=damage.name if damage else None,
            units=self._units(damage) if damage else None,
            has_costs=has_costs,
        )

    def _damage(self, total: str | None) -> Output | None:
        """The output that options are to lower: as it is named, or else the only one that can be meant."""
        names = [output.name for output in self._outputs]
        if total is not None and total not in names:
            raise InputError(
                Message("{--total} cannot be {total!r}; {advice}", total=total, advice=suggest(total, names))
            )
        if not self._is_of_options or not self._has_statistics or not names:
            return None
        if total is not None:
            return self._output(total)
        candidates = [output for output in self._outputs if output.total == "damage"] or self._outputs
        if len(candidates) > 1:
            candidates = [output for output in candidates if output.name in self._campaign.targeted_names] or candidates
        if len(candidates) == 1:
            return candidates[0]
        self._warnings.append(
            Message(
                "the options are not ranked, since any of {names} may be the damage; name it with {--total}",
                names=some(output.name for output in candidates),
            )
        )
        return None

    def _rankings(self, damage: Output, discounting: Discounting) -> list[Ranking]:
        baseline = str(self._contrasts[0].alternatives[1].option)

        def mean_of(compared: Compared) -> Any:
            return self._mean(compared.output.name, compared.contrast)

        paths = paths_of(self._campaign.scenarios)
        return [Appraisal(self._opened, damage, baseline, path, discounting, mean_of).ranking() for path in paths]

    def _comparison(self, contrast: Contrast, damage: Output | None, rankings: list[Ranking]) -> Comparison:
        alternative, baseline = contrast.alternatives
        comparison = Comparison(
            option=alternative.option,
            baseline=str(baseline.option if self._is_of_options else baseline.scenario),
            scenario=alternative.scenario,
            outputs={output.name: self._difference(Compared(output, contrast), damage) for output in self._outputs},
        )
        if damage:
            avoided = -self._campaign.rate * self._mean(damage.name, contrast).ends
            comparison = replace(comparison, avoided_damage=value_of(avoided))
        # A scenario from which several paths lead has no one net benefit.
        own = [ranking for ranking in rankings if alternative.scenario in (None, *ranking.scenarios)]
        if len(own) != 1:
            return comparison
        keys = next(vars(standing) for standing in own[0].options if standing.option == alternative.option)
        return replace(comparison, **keys, over=own[0].scenarios or None)

    def _units(self, output: Output) -> str | None:
        if not output.of:
            return output.units
        return self._opened.field_in(self._campaign.alternatives[0], output.of).units_of(output)

    def _difference(self, compared: Compared, damage: Output | None) -> OutputDifference:
        output, contrast = compared
        mean = self._mean(output.name, contrast)
        value = value_of(mean.ends)
        if not self._has_statistics:
            return OutputDifference(float(mean.ends[0]), None, None, self._units(output))
        is_damage = output.total == "damage" or output is damage
        has_known_errors = (mean.ends != mean.sampling_ends).any()
        return OutputDifference(
            difference=float(mean.ends[0]) + 0.0,
            standard_error=mean.standard_error,
            ci95=value.ci95,
            units=self._units(output),
            sampling_ci95=value_of(mean.sampling_ends).ci95 if has_known_errors else None,
            per_year=value_of(self._campaign.rate * mean.ends) if is_damage else None,
            **self._tails(compared),
        )

    def _tails(self, compared: Compared) -> dict[str, list[TailDifference]]:
        request = _with_threshold(self._request, self._campaign, compared.output)
        tails = {}
        for kind in REPORTED:
            values = kind.axis.values(request) if kind.axis and kind.name in _KEYS else ()
            if not kind.axis or not values:
                continue
            interval = self._estimates.difference(compared, kind, request)
            rows = []
            for row, asked in enumerate(values):
                ends = interval.ends[:, row, 0]
                known = value_of(ends) if math.isfinite(ends.sum()) else Value(None, None)
                error = None if interval.standard_error is None else float(interval.standard_error[row, 0])
                rows.append(TailDifference(known.value, known.ci95, error, **{kind.axis.name: asked}))
            tails[_KEYS[kind.name]] = rows
        return tails

    def _warn_of_appraisal(self, has_costs: bool) -> None:
        campaign = self._campaign
        if not campaign.has_rates:
            self._warnings.append(
                "figures for a year count one event a year; if there are more or fewer, set events_per_year"
            )
        _, *others = campaign.options
        free = [
            name
            for name in others
            if (campaign.options[name].cost, campaign.options[name].cost_per_year) == (None, None)
        ]
        if has_costs and free:
            self._warnings.append(f"{some(free)}: no cost is given, so it counts as 0; give cost = 0 if that is right")

    def _all_warnings(self) -> list[str]:
        opened = self._opened
        warnings = map_warnings(opened, "figure")
        of_target = Statistics.of(opened.planner, opened.lengths())
        if of_target:
            warnings += of_target.warnings
        for output in self._campaign.fields:
            warnings = self._with_those_of_field(warnings, output.name)
        for contrast in self._contrasts:
            unseen = [output.name for output in self._outputs if self._estimates.is_unseen(Compared(output, contrast))]
            if unseen:
                warnings.append(
                    f"{some(unseen)}: {contrast.label} is 0 in every run. Check that the model uses what was changed. "
                    "If it does, the two may differ in events that no run has shown; to look for those, give the "
                    "target a larger number of samples in place of any epsilon"
                )
        return list(dict.fromkeys(warnings + self._estimates.warnings + self._warnings))

    def _with_those_of_field(self, warnings: list[str], name: str) -> list[str]:
        """Each names its alternatives. Permanent water is counted in the first alone, since every count differs."""
        fields = {each: self._opened.field_in(each, name) for each in self._campaign.alternatives}
        first, *others = (field.warnings() for field in fields.values())
        lasting = {each: field.warnings_before_any_run() for each, field in fields.items()}
        unnamed = {*first, *itertools.chain(*others)}
        of_water = [warning for warning in first if warning not in lasting[self._campaign.alternatives[0]]]
        return [warning for warning in warnings if warning not in unnamed] + where_they_apply(lasting) + of_water


def _with_threshold(request: Request, campaign: Campaign, output: Output) -> Request:
    """With the target's, if it has one for this output."""
    exceed = campaign.target.exceed
    threshold = exceed.get(output.name) if isinstance(exceed, dict) else exceed
    if threshold is None or output.name not in campaign.targeted_names:
        return request
    return replace(request, exceed=[*request.exceed, threshold]).in_order()
