"""Whether runs that were made elsewhere come from the campaign's model, as its own runs show."""

from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.emulator import MOST_RUNS, Emulator, Examples
from mlmf_hpc.analysis.study import CampaignRuns
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.formatting import counted
from mlmf_hpc.sampling.names import is_representative
from mlmf_hpc.store.ledger import pack

# An emulator of the imported runs predicts at most this many of the campaign's own. It needs the second number.
JUDGING_RUNS, LEAST_IMPORTED = 64, 4
# They disagree if its error on most of those is this many times both what it expects, and its error on the imported
# runs. Errors below the second share of the output's size are taken for rounding in the table. Both are judgements.
DISAGREEING, ROUNDING = 6.0, 1e-4


class Verdict(NamedTuple):
    column: Column
    runs: int
    judged_on: int  # the campaign's own runs
    differing: dict[str, float]  # by output, the median difference

    def warning(self) -> str:
        name, gap = next(iter(self.differing.items()))
        return (
            f"the {counted(self.runs, 'imported run')} of {self.column.model} at level {self.column.level} "
            f"({self.column.stream}) do not agree with {self.judged_on} of the campaign's own in "
            f"{some(self.differing)}: {name} differs by about {gap:.2g}. They may come from another model, level or "
            "unit, so nothing more is learnt from them. They bias no result"
        )


def verdicts(campaign: Campaign, runs: CampaignRuns, lengths: Lengths) -> list[Verdict]:
    found = []
    for column, count in runs.imported.items():
        own = {
            c: min(n, JUDGING_RUNS)
            for c, n in lengths.items()
            if c.fidelity == column.fidelity and n and is_representative(c.stream)
        }
        own = dict(sorted(own.items(), key=lambda entry: -entry[1])[:1])
        fresh = Examples.of(runs, own) if own and count >= LEAST_IMPORTED else None
        if not fresh or not len(fresh.kept):
            found.append(Verdict(column, count, 0, {}))
            continue
        emulator = Emulator(
            campaign, runs, {"runs": pack({column: min(count, MOST_RUNS)}), "cheap": [], "settings": {}}
        )
        errors, differing = np.abs(fresh.values - emulator.predict(fresh.inputs)), {}
        for group in emulator.groups:
            values, process = emulator.examples.values[:, group.outputs], group.process
            expected = np.sqrt(group.doubt(fresh.inputs)[:, None] * process.scale(values))
            usual = np.median(np.abs(values - process.left_out(values)), axis=0)
            allowed = DISAGREEING * np.maximum(expected, usual) + ROUNDING * np.abs(values).max(axis=0)
            for output in np.array(group.outputs)[(errors[:, group.outputs] > allowed).mean(axis=0) > 0.5]:
                differing[campaign.outputs[output].name] = float(np.median(errors[:, output]))
        found.append(Verdict(column, count, len(fresh.kept), differing))
    return found


def with_agreeing(campaign: Campaign, runs: CampaignRuns, lengths: Lengths) -> Lengths:
    """All that an emulator may learn from."""
    return {own.column: own.runs for own in verdicts(campaign, runs, lengths) if not own.differing} | lengths


def import_warnings(campaign: Campaign, runs: CampaignRuns, lengths: Lengths) -> list[str]:
    if runs.imported and not campaign.method.emulator:
        return ["the imported runs are not used; only an emulator can learn from them, so set method.emulator = true"]
    return [own.warning() for own in verdicts(campaign, runs, lengths) if own.differing]
