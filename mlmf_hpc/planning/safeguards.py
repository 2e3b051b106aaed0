"""Samples that a campaign runs beyond what its variance asks for, to find events that the pilot may have missed."""

import math

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.allocation import balanced_below
from mlmf_hpc.estimators.columns import Column, Lengths, Variable, at_least
from mlmf_hpc.numerics import MAX_COUNT
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.shape import Decision
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sampling.roles import SCOUTING


def least_lengths(estimate: Estimate, pilot: Lengths, target_variance: Array) -> Lengths:
    """The present lengths, with any samples that are wanted only to look."""
    study = estimate.study
    tuning = study.tuning
    lengths = estimate.lengths
    asked = _looks(estimate, pilot)
    wanted = {column: count for column, count in asked.items() if lengths[column] < tuning.near_enough * count}
    # Runs from an earlier target, which had no levels, get their coarser partners, so that what they show counts.
    for fine, coarse in study.estimator.differences:
        if coarse:
            wanted = at_least({coarse: min(lengths[fine], tuning.enough_to_look)}, wanted)
    shares = study.campaign.shares
    if shares:  # Each type of event gets enough samples for a rough variance.
        wanted = at_least({study.main: math.ceil(tuning.rough_variance_samples * sum(shares) / min(shares))}, wanted)
    least = at_least(at_least(_for_jumps_and_constants(estimate, target_variance), wanted), lengths)
    return least if least == lengths else study.balanced(least)


def _where_to_look(study: Study, variable: Variable) -> Variable:
    """The finest fidelity shows as much on a stage's fresh stream, where its runs also count."""
    if study.is_staged and variable.minus is None and variable.plus.fidelity == study.finest:
        return Variable(study.main)
    return variable


def _looks(estimate: Estimate, pilot: Lengths) -> Lengths:
    """The cheapest variables are run further, as far as a small share of the cost allows."""
    study = estimate.study
    tuning = study.tuning
    variables = [_where_to_look(study, variable) for variable in _worth_a_look(study, pilot)]
    short = [variable for variable in variables if variable.length(estimate.lengths) < tuning.enough_to_look]
    costs = {variable: estimate.data.cost((variable,)) for variable in short}
    spent = study.cost_of(estimate.lengths)
    budget = tuning.looking_share * spent
    asked: Lengths = {}
    for position, variable in enumerate(sorted(costs, key=costs.__getitem__)):
        allowed = budget / (len(costs) - position)
        if position == 0 and max(estimate.lengths.values()) < tuning.enough_to_look:
            allowed = tuning.first_look_share * spent
        count = min(variable.length(pilot) + int(allowed / costs[variable]), tuning.enough_to_look)
        if variable.plus.stream.is_sobol(study.runs.sampler.sobol):
            count = balanced_below(count)
        budget = max(budget - max(count - variable.length(pilot), 0) * costs[variable], 0)
        asked |= dict.fromkeys(variable.columns, count)
    return asked


def _worth_a_look(study: Study, pilot: Lengths) -> list[Variable]:
    """Each model's coarsest level shows its jumps, and a low-fidelity model's first difference shows hidden ones."""
    hierarchy = study.hierarchy
    variables = [hierarchy.difference(model, 0) for model in hierarchy.models]
    if not variables[0].length(pilot):  # Monte Carlo and MFMC have only the finest level's stream.
        return [Variable(column) for column in pilot]
    if len(hierarchy.levels) > 1:
        variables += [hierarchy.difference(model, 1) for model in list(hierarchy.models)[1:]]
    return [variable for variable in variables if variable.length(pilot)]


def _for_jumps_and_constants(estimate: Estimate, target_variance: Array) -> Lengths:
    study = estimate.study
    tuning = study.tuning
    is_constant = without_spread(estimate)[study.targeted]
    if not is_constant.any() and not estimate.has_jumps.any():
        return {}
    cheapest = _where_to_look(study, study.differences[0])
    length = cheapest.length(estimate.lengths)
    wanted = {cheapest.plus: tuning.enough_to_look}
    # One sample in so many as the kurtosis lies beyond a rare jump, whose size is judged from a few.
    rarity = estimate.data.kurtosis(cheapest, length)[estimate.has_jumps].max(initial=0)
    to_see_jumps = min(math.ceil(tuning.few_events * rarity), tuning.evidence_samples)
    is_short_of_jumps = length < tuning.near_enough * to_see_jumps
    if is_short_of_jumps:
        wanted = at_least({cheapest.plus: to_see_jumps}, wanted)
    if not is_constant.any():
        # What Monte Carlo needs is not known from one or two events, which may be the smallest.
        to_know_variance = min(to_see_jumps, tuning.enough_to_look) if is_short_of_jumps else 0
        most = max(_as_dear_as_monte_carlo(estimate, cheapest, target_variance), to_know_variance)
        wanted[cheapest.plus] = min(wanted[cheapest.plus], most)
    if is_constant.all():
        # Coarse levels may stay dry where fine ones flood. So many samples show an event of 5%.
        for difference in study.differences:
            columns = _where_to_look(study, difference).columns
            wanted = at_least(dict.fromkeys(columns, tuning.enough_to_look // 5), wanted)
    return wanted


def _as_dear_as_monte_carlo(estimate: Estimate, variable: Variable, target_variance: Array) -> int:
    """The samples of a variable that cost what plain Monte Carlo would need for the whole target."""
    study = estimate.study
    runs = (estimate.data.variance(variable, estimate.lengths) / target_variance)[study.targeted].max()
    count = int(min(runs * study.runs.cost(study.finest.on("")) / estimate.data.cost((variable,)), MAX_COUNT))
    return balanced_below(count) if estimate.data.is_sobol((variable,)) else count


def without_spread(estimate: Estimate) -> Array:
    """The outputs that the high-fidelity model has left constant at every level."""
    finer_levels = [Variable(difference.plus) for difference in estimate.study.differences]
    scatters = [estimate.data.scatter((level,), level.length(estimate.lengths)) for level in finer_levels]
    return np.all([scatter.is_constant for scatter in scatters], axis=0)


def _cheapest(estimate: Estimate) -> Column:
    """Of columns that cost the same, the longest."""
    columns = [column for column in estimate.lengths if column.stream.is_representative]
    return min(columns, key=lambda column: (estimate.study.runs.cost(column), -estimate.lengths[column]))


def scouting(estimate: Estimate) -> Lengths:
    """The column that checks the proposals for ways of failing that they hardly draw, once the target is met.

    Proposals that are cut off at a limit have their own checks.
    """
    study = estimate.study
    tuning = study.tuning
    inputs = study.runs.sampler.inputs
    is_done = any(column.stream == SCOUTING for column in estimate.lengths)
    has_own_proposals = inputs.weighted and not inputs.cuts and not estimate.outputs.design.has_learnt_proposal
    if study.thresholds is None or not has_own_proposals or is_done or not estimate.mean.max() > 0:
        return {}
    column = _cheapest(estimate)
    affordable = tuning.looking_share * study.cost_of(estimate.lengths) / study.runs.cost(column)
    enough = 2 * tuning.few_events / estimate.mean[estimate.mean > 0].min()
    count = min(int(min(affordable, enough)), study.campaign.target.max_runs - sum(estimate.lengths.values()))
    # It is skipped unless it would show a failure even if the true chance were ten times the estimate.
    if count * estimate.mean.max() * 10 < 1:
        return {}
    return {column.fidelity.on(SCOUTING): count}


def search_on_cheap_model(estimate: Estimate) -> Decision | None:
    """While nothing has exceeded a relative target's threshold, a cheaper model looks for it, up to equal cost."""
    study = estimate.study
    asked = study.campaign.target
    lengths = estimate.lengths
    if asked.exceed is None or not asked.relative or study.shape.stage or estimate.mean[study.targeted].any():
        return None
    cheapest = _cheapest(estimate)
    if cheapest.model == study.main.model or estimate.data.mean(Variable(cheapest), lengths).any():
        return None
    hopeless = study.tuning.hopeless_runs
    if lengths[cheapest] >= hopeless and not study.runs.sampler.weighted_samples:
        return estimate.stop("refused")
    longer = min(study.tuning.growth**2 * lengths[cheapest], asked.max_runs - sum(lengths.values()))
    has_cost_as_much = study.cost_of({cheapest: lengths[cheapest]}) >= study.cost_of({study.main: lengths[study.main]})
    if has_cost_as_much or longer <= lengths[cheapest]:
        return None
    return estimate.go_to(study.balanced(lengths | {cheapest: min(longer, 2 * hopeless)}))
