"""Training an emulator on a campaign's runs so far, and freezing it."""

from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Fidelity, Lengths, of_fidelity
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.estimators.staged import EmulatorPoints
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sampling.roles import CANDIDATES, Role
from mlmf_hpc.sources.emulators.common import CampaignEmulator
from mlmf_hpc.sources.emulators.of_values import EmulatorOfValues
from mlmf_hpc.sources.imports import with_agreeing_imports
from mlmf_hpc.store.stages import EmulatorRecipe, Stage


def has_failed(study: Study, lengths: Lengths) -> bool:
    return study.runs.has_failures(of_fidelity(lengths, study.finest))


def trained(study: Study, lengths: Lengths, campaign_cost: float) -> EmulatorOfValues | None:
    """An emulator of these runs. None if they are too few, if any failed, or if the fit is not worth its time."""
    tuning = study.tuning
    if has_failed(study, lengths):
        return None  # It cannot tell which runs fail, and a short fresh stream might show none.
    fields = int(study.is_field.sum())
    processes = fields + min(study.runs.width - fields, tuning.most_separate_processes)
    if tuning.fitting_seconds * processes > tuning.negligible_share * campaign_cost:
        return None
    emulator = EmulatorOfValues(study.campaign, study.runs, recipe_for(study, lengths), tuning)
    return emulator if emulator.training.count >= tuning.least_training_runs else None


def recipe_for(study: Study, lengths: Lengths) -> EmulatorRecipe:
    """With the imported runs that agree with these."""
    return recipe_of(study, with_agreeing_imports(study.campaign, study.runs, lengths, study.tuning))


def recipe_of(study: Study, usable: Lengths) -> EmulatorRecipe:
    """The finest fidelity's runs, and those of the cheaper one that has most, if it has twice as many."""
    most = study.tuning.most_training_runs
    runs = _latest(usable, study.finest, most)
    others = [fidelity for fidelity in reversed(study.campaign.fidelities()) if fidelity != study.finest]
    cheap_runs = max((_latest(usable, fidelity, most) for fidelity in others), key=_count, default={})
    if _count(cheap_runs) < 2 * _count(runs):
        return EmulatorRecipe(runs)
    return EmulatorRecipe(runs, cheap_runs)


def _count(lengths: Lengths) -> int:
    return sum(lengths.values())


def _latest(lengths: Lengths, fidelity: Fidelity, most: int) -> Lengths:
    """Chosen runs are taken first, and then the latest, as they lie where the campaign has come to look."""
    offered = of_fidelity(lengths, fidelity)
    taken: Lengths = {}
    chosen_last = sorted(offered, key=lambda column: column.stream.role is Role.TRAINING)
    for column in reversed(chosen_last):
        taken[column] = min(offered[column], most - _count(taken))
    return {column: taken[column] for column in offered if taken[column]}


def with_emulator(stage: Stage, study: Study, emulator: CampaignEmulator, tolerance: Array | None = None) -> Stage:
    """With a tolerance, its mean gets enough points to take a negligible share of that variance."""
    tuning = study.tuning
    cells = study.runs.width + sum(field.grid.size for field in study.runs.fields.values())
    is_a_map = cells > tuning.sampled_cells[0]
    points = EmulatorPoints(*(tuning.emulator_points_for_maps if is_a_map else tuning.emulator_points))
    # Beyond a value for each of the most points in 2,048 cells, a round would take over a second.
    most = min(points.most, tuning.emulator_points[-1] * tuning.emulator_points_for_maps[0] // cells)
    least = points.least
    while tolerance is not None and 2 * least <= most and not _are_enough(least, study, emulator, tolerance):
        least *= 2
    return replace(stage, emulator=emulator.recipe, least_points=least, point_limits=(points.for_each_run, points.most))


def _are_enough(count: int, study: Study, emulator: CampaignEmulator, tolerance: Array) -> bool:
    """A field is judged by its mean."""
    column = study.finest.on(CANDIDATES.for_emulator_mean())
    values = emulator.values(column, 0, count)
    if study.thresholds is not None:
        values = values > study.thresholds
    _, weights = emulator.samples(column.stream, 0, count)
    fold_means = (values * weights[:, None]).reshape(-1, FOLDS, study.runs.width).mean(axis=0)
    variance = fold_means.var(axis=0, ddof=1) / FOLDS
    if study.runs.sampler.space.discrete:
        variance += study.tuning.extra_samples * (np.ptp(1.0 * values, axis=0) / count) ** 2
    return bool(np.all(variance <= study.tuning.negligible_share * tolerance))
