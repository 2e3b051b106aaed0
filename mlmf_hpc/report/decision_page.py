"""The part of a report that compares the alternatives, with which it opens."""

from typing import NamedTuple

from mlmf_hpc.analysis.comparing.comparison import compare
from mlmf_hpc.analysis.comparing.discounting import Discounting
from mlmf_hpc.analysis.comparing.documents import Comparisons
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config import contrasts
from mlmf_hpc.config.contrasts import Contrast
from mlmf_hpc.errors import InputError
from mlmf_hpc.formatting import Table
from mlmf_hpc.report import comparison_plots, comparison_tables
from mlmf_hpc.report.drawing import Plot

# Maps of differences. With the dozen of one alternative, the page stays under 10 MB.
MAX_DIFFERENCE_MAPS = 4


class DecisionPage(NamedTuple):
    sentences: list[str]
    blocks: list[str | Table | Plot]
    warnings: list[str]


def decision_page(
    shown: StoredCampaign, request: Request, discounting: Discounting, total: str | None
) -> DecisionPage | None:
    """None if there is nothing to compare, or too few runs for that."""
    campaign = shown.campaign
    whole = shown.for_the_target()
    if not contrasts.differences(campaign) or not whole.planner.readable(whole.lengths()):
        return None
    compared = compare(whole, request, discounting, None, total)
    blocks: list[str | Table | Plot] = [*comparison_tables.of_rankings(compared)]
    if compared.rankings:
        blocks.append(comparison_plots.net_benefits(compared))
    blocks += comparison_tables.of_differences(compared)
    warnings = list(compared.warnings)
    if shown.planner.target.has_statistics:
        try:
            blocks += _maps(whole, _contrasts_to_draw(shown, compared), request)
        except InputError as error:  # The alternatives' grids differ.
            warnings.append(str(error))
    return DecisionPage(comparison_tables.decision(compared), blocks, warnings)


def _contrasts_to_draw(shown: StoredCampaign, compared: Comparisons) -> list[Contrast]:
    """Those of the scenario that is shown come first, and among them the best options."""
    scenario = shown.alternative.scenario if shown.alternative else None
    ranked = [standing.option for ranking in compared.rankings[:1] for standing in ranking.options]

    def priority(contrast: Contrast) -> tuple[bool, int]:
        alternative = contrast.alternatives[0]
        return alternative.scenario != scenario, ranked.index(alternative.option) if alternative.option in ranked else 0

    return sorted(contrasts.differences(shown.campaign), key=priority)


def _maps(opened: StoredCampaign, wanted: list[Contrast], request: Request) -> list[Plot]:
    """Of the first field that is a map."""
    campaign = opened.campaign
    fields = [field for field in campaign.fields if opened.field_in(campaign.alternatives[0], field.name).grid.is_map]
    differing = [contrast for contrast in wanted if fields and not contrast.is_zero(fields[0])]
    plots: list[Plot] = []
    for number, contrast in enumerate(differing[:MAX_DIFFERENCE_MAPS], 1):
        every = Maps.of(
            opened.viewing(contrasts.of_one(campaign, contrast)), Request(return_periods=request.return_periods)
        )
        maps = next(maps for maps in every if maps.output.name == fields[0].name)
        plots += comparison_plots.difference_maps(maps, f"difference-{number}", contrast.label)
    return plots
