"""Emulators of a campaign's stored runs."""

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.sources.emulators.common import CampaignEmulator
from mlmf_hpc.sources.emulators.of_alternatives import EmulatorOfAlternatives
from mlmf_hpc.sources.emulators.of_floods import EmulatorOfFloods
from mlmf_hpc.sources.emulators.of_margins import EmulatorOfMargins
from mlmf_hpc.sources.emulators.of_values import EmulatorOfValues
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.store.stages import EmulatorKind, EmulatorRecipe
from mlmf_hpc.tuning import Tuning

_EMULATORS: dict[EmulatorKind, type[CampaignEmulator]] = {
    EmulatorKind.VALUES: EmulatorOfValues,
    EmulatorKind.MARGINS: EmulatorOfMargins,
    EmulatorKind.FLOODS: EmulatorOfFloods,
}


def emulator_of(campaign: Campaign, runs: CampaignRuns, recipe: EmulatorRecipe, tuning: Tuning) -> CampaignEmulator:
    if recipe.kind is EmulatorKind.FLOODS and campaign.alternatives:
        return EmulatorOfAlternatives(campaign, runs, recipe, tuning)
    return _EMULATORS[recipe.kind](campaign, runs, recipe, tuning)
