"""Whether runs that were made elsewhere come from the campaign's model, as its own runs show."""

from typing import NamedTuple

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.emulation.emulator import FittedEmulator
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Column, Lengths, of_fidelity
from mlmf_hpc.formatting import counted
from mlmf_hpc.sources.emulators.common import TrainingRuns
from mlmf_hpc.sources.emulators.of_values import EmulatorOfValues
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.store.stages import EmulatorRecipe
from mlmf_hpc.tuning import DEFAULT_TUNING, Tuning

# Tables are often written to five digits, so a smaller share of an output's size is taken for rounding.
_TABLE_ROUNDING = 1e-4


class ImportCheck(NamedTuple):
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


def checked_imports(
    campaign: Campaign, runs: CampaignRuns, lengths: Lengths, tuning: Tuning = DEFAULT_TUNING
) -> list[ImportCheck]:
    """An emulator of each table's runs predicts the first of the campaign's own."""
    checks = []
    for column, count in runs.imported.items():
        judges = _judges(runs, of_fidelity(lengths, column.fidelity), tuning)
        if judges is None or count <= tuning.rule_of_three:
            checks.append(ImportCheck(column, count, 0, {}))
            continue
        recipe = EmulatorRecipe({column: min(count, tuning.most_training_runs)})
        differences = _differences(EmulatorOfValues(campaign, runs, recipe, tuning).fitted, judges, tuning)
        differing = {campaign.output_names[output]: difference for output, difference in differences.items()}
        checks.append(ImportCheck(column, count, judges.count, differing))
    return checks


def _judges(runs: CampaignRuns, lengths: Lengths, tuning: Tuning) -> TrainingRuns | None:
    usable = {
        column: min(length, tuning.pilot)
        for column, length in lengths.items()
        if length and column.stream.is_representative
    }
    if not usable:
        return None
    longest = max(usable, key=usable.__getitem__)
    judges = TrainingRuns(runs, {longest: usable[longest]})
    return judges if judges.count else None


def _differences(emulator: FittedEmulator, judges: TrainingRuns, tuning: Tuning) -> dict[int, float]:
    """The outputs in which most errors are far above both what it expects, and its errors on its own runs."""
    errors = np.abs(judges.values - emulator.predict(judges.inputs))
    differences = {}
    for group in emulator.groups:
        values = emulator.examples.values[:, group.outputs]
        expected = np.sqrt(np.outer(group.relative_variance(judges.inputs), group.process.signal_variance(values)))
        usual = np.median(np.abs(values - group.process.leave_one_out(values)), axis=0)
        rounding = _TABLE_ROUNDING * np.abs(values).max(axis=0)
        is_too_far = errors[:, group.outputs] > tuning.inconsistent_errors * np.maximum(expected, usual) + rounding
        for output in np.array(group.outputs)[is_too_far.mean(axis=0) > 0.5].tolist():
            differences[output] = float(np.median(errors[:, output]))
    return differences


def with_agreeing_imports(campaign: Campaign, runs: CampaignRuns, lengths: Lengths, tuning: Tuning) -> Lengths:
    """All that an emulator may learn from."""
    checks = checked_imports(campaign, runs, lengths, tuning)
    return {check.column: check.runs for check in checks if not check.differing} | lengths


def import_warnings(
    campaign: Campaign, runs: CampaignRuns, lengths: Lengths, tuning: Tuning = DEFAULT_TUNING
) -> list[str]:
    if runs.imported and not campaign.method.emulator:
        return ["the imported runs are not used; only an emulator can learn from them, so set method.emulator = true"]
    return [check.warning() for check in checked_imports(campaign, runs, lengths, tuning) if check.differing]
