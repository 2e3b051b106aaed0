"""The kinds of target. To add one, write a `Study` and choose it in `study_of`."""

from mlmf_hpc.analysis.study import CampaignRuns, Study
from mlmf_hpc.analysis.targets.accuracy import Accuracy
from mlmf_hpc.analysis.targets.emulating import Emulating
from mlmf_hpc.analysis.targets.every_row import EveryRow
from mlmf_hpc.analysis.targets.one_sample import OneSample
from mlmf_hpc.analysis.targets.proposing import Proposing
from mlmf_hpc.analysis.targets.sampled import FixedSamples
from mlmf_hpc.analysis.targets.sensitivity import Sensitivity
from mlmf_hpc.config.campaign import Campaign


def study_of(campaign: Campaign, runs: CampaignRuns) -> Study:
    if campaign.target.every_row:
        return EveryRow(campaign, runs)
    if campaign.target.samples == 1:
        return OneSample(campaign, runs)
    if campaign.target.sensitivity:
        return Sensitivity(campaign, runs)
    if campaign.method.proposal or campaign.method.emulator:
        return (Proposing if campaign.method.proposal else Emulating)(campaign, runs)
    return FixedSamples(campaign, runs) if campaign.target.samples else Accuracy(campaign, runs)
