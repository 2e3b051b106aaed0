"""Samples that a campaign runs beyond what its variance asks for, to find events that the pilot may have missed."""

import math

import numpy as np

from mlmf_hpc.analysis.study import Study
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.allocation import balanced
from mlmf_hpc.estimators.columns import Lengths, Variable
from mlmf_hpc.estimators.moments import Data, is_constant
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.estimators.unseen import MOST_EVIDENCE

# An event with a chance of 1% shows in this many samples 95 times in 100.
ENOUGH_TO_LOOK = 300
# The same for a chance of 5%. Every level gets these if no output has varied at all.
ENOUGH_AT_EACH_LEVEL = 60
# The share of a campaign's cost that is spent on looking with its cheapest columns. It is as much as keeps smooth
# problems within 10% of their cost without it. Until any one column has looked enough, the second share applies.
LOOKING_SHARE, FIRST_LOOK_SHARE = 0.07, 0.3
# A column that has this share of the samples that looking asks for is not worth another round.
NEAR_ENOUGH = 0.75
# The size of a jump is judged from this many, as far as the samples that count as evidence can hold them.
JUMPS_TO_SEE = 10
# Each type of event gets enough samples for a rough variance.
SAMPLES_OF_EACH_TYPE = 30


def least_lengths(study: Study, lengths: Lengths, estimate: Estimate) -> Lengths:
    coarsest, asked = study.estimator.differences[0], _looking(study, lengths)
    least = {column: n if n >= NEAR_ENOUGH * asked.get(column, 0) else asked[column] for column, n in lengths.items()}
    # Runs from an earlier target, which had no levels, get their coarser partners, so that what they show counts.
    for fine, coarse in study.estimator.differences:
        if coarse:
            least[coarse] = max(least[coarse], min(lengths[fine], ENOUGH_TO_LOOK))
    if shares := study.campaign.shares:
        least[coarsest.plus] = max(least[coarsest.plus], math.ceil(SAMPLES_OF_EACH_TYPE * sum(shares) / min(shares)))
    constant, cheapest = without_spread(study, lengths, estimate.data), study.where_to_look(study.differences[0]).plus
    constant = constant[study.targeted]
    if (jumping := study.has_jumps(lengths, estimate)).any() or constant.any():
        # One sample in so many as the kurtosis lies beyond a rare jump.
        rarity = estimate.data.moments((Variable(cheapest),), lengths[cheapest]).kurtosis[jumping].max(initial=0)
        enough = min(math.ceil(JUMPS_TO_SEE * rarity), MOST_EVIDENCE)
        least[cheapest] = max(least[cheapest], ENOUGH_TO_LOOK, enough * (lengths[cheapest] < NEAR_ENOUGH * enough))
    # Coarse levels may stay dry where fine ones flood.
    for variable in map(study.where_to_look, study.differences if constant.all() else ()):
        least |= {column: max(least[column], ENOUGH_AT_EACH_LEVEL) for column in variable.columns}
    return least if least == lengths else study.admissible(least)


def _looking(study: Study, lengths: Lengths) -> Lengths:
    """Each model's coarsest level shows its jumps, and a low-fidelity model's first difference shows hidden ones."""
    hierarchy, pilot = study.hierarchy, study.pilot()
    variables = [hierarchy.difference(model, 0) for model in hierarchy.models]
    variables += [hierarchy.difference(model, 1) for model in list(hierarchy.models)[1:] if len(hierarchy.levels) > 1]
    # Monte Carlo and MFMC have only the finest level's stream.
    variables = [v for v in variables if v.length(pilot)] if variables[0].length(pilot) else list(map(Variable, pilot))
    variables = list(map(study.where_to_look, variables))
    costs = {v: sum(map(study.runs.cost, v.columns)) for v in variables if v.length(lengths) < ENOUGH_TO_LOOK}
    spent = study.cost_of(lengths)
    budget, asked = LOOKING_SHARE * spent, Lengths()
    for position, variable in enumerate(sorted(costs, key=costs.__getitem__)):
        is_first = not position and max(lengths.values()) < ENOUGH_TO_LOOK
        share = FIRST_LOOK_SHARE * spent if is_first else budget / (len(costs) - position)
        count = min(variable.length(pilot) + int(share / costs[variable]), ENOUGH_TO_LOOK)
        if study.runs.sobol and balanced(count) > count:
            count = balanced(count) // 2
        budget = max(budget - max(count - variable.length(pilot), 0) * costs[variable], 0)
        asked |= dict.fromkeys(variable.columns, count)
    return asked


def without_spread(study: Study, lengths: Lengths, data: Data) -> Array:
    """The outputs that the high-fidelity model has left constant at every level."""
    columns = [(Variable(y.plus),) for y in study.differences if y.length(lengths) > 1]
    return np.all([is_constant(data.moments(column, column[0].length(lengths))) for column in columns], axis=0)
