"""What a campaign's proposals leave out, and which of its runs can show what lies there."""

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Lengths, of_fidelity
from mlmf_hpc.estimators.protocol import Estimator
from mlmf_hpc.inference.design import Limit, Witness
from mlmf_hpc.inference.source import has_succeeded
from mlmf_hpc.numerics import VALUES_IN_MEMORY
from mlmf_hpc.sampling.inputs import EVENT, EventMixture
from mlmf_hpc.sampling.roles import Role
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.tuning import Tuning


def longest_of(estimator: Estimator, lengths: Lengths) -> Column:
    """Of the high-fidelity model's columns."""
    return max((variable.plus for variable in estimator.differences), key=lengths.__getitem__)


def witnesses(runs: CampaignRuns, high_fidelity: Column, lengths: Lengths, tuning: Tuning) -> list[Witness]:
    """That column, and any other that is longer."""
    representative = [column for column in lengths if column.stream.is_representative]
    longest = max([high_fidelity, *representative], key=lengths.__getitem__)
    most = max(VALUES_IN_MEMORY // 4 // (runs.width + len(runs.sampler.names)), tuning.evidence_samples)
    each = [_witness(runs, column, min(lengths[column], most)) for column in dict.fromkeys([high_fidelity, longest])]
    return [witness for witness in each if len(witness.samples)]


def _witness(runs: CampaignRuns, column: Column, count: int) -> Witness:
    samples = np.flatnonzero(has_succeeded(runs.values(column, 0, count)))
    inputs = dict(zip(runs.sampler.names, runs.sampler.draw(column.stream, 0, count)[samples].T, strict=True))
    limits = []
    for cut in runs.sampler.inputs.cuts:
        rows = np.arange(len(samples))
        if cut.event is not None:
            rows = np.flatnonzero(inputs[EVENT] == cut.event)
        distances = -inputs[cut.name][rows] if cut.upper else inputs[cut.name][rows]
        limits.append(Limit(cut.probability, rows[np.argsort(distances, kind="stable")]))
    return Witness(column, samples, limits)


def scarce_types(campaign: Campaign, runs: CampaignRuns, count: int, tuning: Tuning) -> dict[str, float]:
    """The types of event that are drawn too seldom in so many samples to be known, with their chances.

    They are of no concern under a learnt proposal, which seeks those that matter.
    """
    inputs = runs.sampler.inputs
    if not isinstance(inputs, EventMixture):
        return {}
    types = zip(campaign.events, inputs.chances, inputs.shares, strict=True)
    return {event.name: chance for event, chance, share in types if share * count < tuning.few_events}


def scouting_columns(runs: CampaignRuns, lengths: Lengths) -> tuple[Column, Column] | None:
    """The column that was drawn without the proposals, if there is one, and the longest like it with them."""
    scouts = [column for column, length in lengths.items() if column.stream.role is Role.SCOUTING and length > 1]
    if not scouts or runs.sampler.reweighting:
        return None
    twins = [column for column in of_fidelity(lengths, scouts[0].fidelity) if column.stream.is_representative]
    return scouts[0], max(twins, key=lengths.__getitem__)
