"""Chosen runs that look where random ones seldom go: in corners, and at rare values of discrete inputs."""

import numpy as np
from scipy import special, stats
from scipy.spatial import distance

from mlmf_hpc.arrays import Array
from mlmf_hpc.emulation.training import most_surprising, most_telling
from mlmf_hpc.estimators.columns import Fidelity, Lengths
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sampling import corners
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.roles import CANDIDATES, Role
from mlmf_hpc.sampling.streams import CANDIDATE_SAMPLES
from mlmf_hpc.sources.emulators.of_values import EmulatorOfValues


def stored(study: Study, scores: Array) -> list[list[float]]:
    """As a stage holds them. Rounding makes them the same on every processor, nearly always."""
    return (study.runs.sampler.space.all_scores(scores).round(5) + 0.0).tolist()


def has_chosen_runs(study: Study, lengths: Lengths, fidelity: Fidelity) -> bool:
    """Whether a round of them was finished. A change to the campaign can cut one short."""
    for column, length in lengths.items():
        if column.fidelity == fidelity and column.stream.role is Role.TRAINING:
            stage = study.runs.stages[column.stream]
            if stage.explores_corners and length >= len(stage.scores or stage.chosen or ()):
                return True
    return False


def _candidates(study: Study) -> Array:
    return study.runs.sampler.scores(CANDIDATES, 0, CANDIDATE_SAMPLES)


def corner_scores(study: Study) -> Array:
    if "corners" not in study.remembered:
        study.remembered["corners"] = _corner_scores(study)
    return study.remembered["corners"]


def _corner_scores(study: Study) -> Array:
    """A catalogue has no events but its own, so those that lie furthest towards each corner and end stand in."""
    space = study.runs.sampler.space
    if not isinstance(study.runs.sampler.inputs, CatalogueInputs):
        return corners.corners(space, study.tuning)
    candidates = _candidates(study)
    ranks = _normal_ranks(space.samples(candidates)[0])
    ranks = ranks[:, np.ptp(ranks, axis=0) > 0][:, : study.tuning.most_emulated_inputs]
    ends = np.eye(ranks.shape[1])
    directions = np.vstack([ends, -ends, corners.sign_patterns(ranks.shape[1])])
    events = candidates[list(dict.fromkeys((ranks @ directions.T).argmax(axis=0).tolist()))]
    return np.vstack([events, corners.corners(space, study.tuning)]) if space.discrete else events


def _normal_ranks(inputs: Array) -> Array:
    return special.ndtri(stats.rankdata(inputs, axis=0) / (len(inputs) + 1))


def fidelities_that_look(estimate: Estimate) -> list[Fidelity]:
    """The high-fidelity model's coarsest level in use, and its controls. A surprise is judged in what those leave."""
    main = estimate.study.without_stage().main
    lengths = estimate.lengths
    controls = [column for column in lengths if column.stream == main.stream and lengths[column] > lengths[main]]
    return [column.fidelity for column in (main, *controls)]


def unexplored(study: Study, lengths: Lengths) -> Array:
    """The corners that should be run before a campaign stops without an emulator.

    A long column shows an event of 1% by itself, so then only those are left that have a rarer discrete value.
    """
    tuning = study.tuning
    space = study.runs.sampler.space
    longest = max(lengths.get(difference.plus, 0) for difference in study.differences)
    if study.is_staged or has_chosen_runs(study, lengths, study.main.fidelity):
        return np.empty((0, len(space.dimensions)))
    scores = corner_scores(study)
    if longest < tuning.near_enough * tuning.enough_to_look:
        return scores
    return scores[longest * space.rarest_chances(scores) < tuning.rule_of_three]


def corners_to_train_on(study: Study, emulator: EmulatorOfValues) -> Array:
    """None are needed if imported runs reach every input's ends."""
    scores = corner_scores(study)
    if emulator.training.imported and _reaches_all_ends(study, emulator.training.inputs):
        return scores[:0]
    return scores


def _reaches_all_ends(study: Study, known: Array) -> bool:
    offered, _ = study.runs.sampler.space.samples(_candidates(study))
    gaps = np.maximum(offered.max(axis=0) - known.max(axis=0), known.min(axis=0) - offered.min(axis=0))
    return bool(np.all(gaps <= study.tuning.near_an_end * offered.std(axis=0)))


def worth_running(study: Study, emulator: EmulatorOfValues, count: int) -> Array:
    """The corners, and then the candidates that would teach it most."""
    first = corners_to_train_on(study, emulator)
    scores = np.vstack([first, _candidates(study)])
    inputs, weights = study.runs.sampler.space.samples(scores)
    weights[: len(first)] = 0
    return scores[most_telling(emulator.fitted, inputs, weights, len(first), count)]


def probes(study: Study, emulator: EmulatorOfValues, count: int) -> Array:
    """Samples on the way to the most surprising training runs.

    A smooth rise there is predicted well, and a breach is not. Discrete inputs keep their values.
    """
    space = study.runs.sampler.space
    tuning = study.tuning
    training = emulator.training
    worst = most_surprising(emulator.fitted, training.is_random, tuning.probed_corners)
    steps = [(run, share) for run in worst for share in tuning.probe_shares][:count]
    if training.imported or isinstance(study.runs.sampler.inputs, CatalogueInputs):
        return _nearest_candidates(study, emulator, steps)
    is_discrete = np.isin(np.arange(len(space.dimensions)), list(space.discrete))
    scores = np.array([training.scores[run] * np.where(is_discrete, 1, share) for run, share in steps])
    # An earlier stage's probes have trained this emulator, so these must lie elsewhere.
    is_known = distance.cdist(scores, training.scores).min(axis=1) < tuning.probe_step
    sideways = np.random.default_rng([study.campaign.seed, training.count]).standard_normal(scores.shape)
    return scores + tuning.probe_step * sideways * np.outer(is_known, ~is_discrete)


def _nearest_candidates(study: Study, emulator: EmulatorOfValues, steps: list[tuple[int, float]]) -> Array:
    """For runs whose scores do not lead to them in a straight line, or that have none."""
    candidates = _candidates(study)
    offered = emulator.fitted.scaling(study.runs.sampler.space.samples(candidates)[0])
    known = emulator.fitted.scaling(emulator.training.inputs)
    middle = np.median(offered, axis=0)
    is_new = ~(offered[:, None] == known).all(axis=2).any(axis=1)
    nearest = []
    for run, share in steps:
        distances = np.linalg.norm(offered - middle - share * (known[run] - middle), axis=1)
        nearest.append(np.where(is_new, distances, np.inf).argmin())
        is_new &= (offered != offered[nearest[-1]]).any(axis=1)
    return candidates[nearest]
