"""What an emulator's own error adds to the interval of a quantile that few fresh runs reach.

Fresh runs correct the emulator only where they fall. Further out, the quantile may lie anywhere between those of the
emulator lowered and raised by its own doubt. Past the training runs that doubt is a guess, so no value is given.
"""

from collections.abc import Sequence

import numpy as np

from mlmf_hpc.analysis.emulated_runs import EmulatedRuns
from mlmf_hpc.analysis.emulator import DOUBTED
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import EMULATOR, Column
from mlmf_hpc.estimators.quantiles import LEAST_BEYOND, Quantiles, Ranked, read_outputs
from mlmf_hpc.sampling.names import FREE

# The doubt counts where fewer fresh runs than this lie beyond a quantile, and at this many standard deviations. Both
# were set on five outputs of normal inputs: a lognormal, a product, and those with a floor, a kink and a small jump.
FEW_BEYOND, DEVIATIONS = 10, 3.0


def with_doubt(
    found: Quantiles, runs: EmulatedRuns, fresh: Column, count: int, tails: Array, outputs: Sequence[int]
) -> Quantiles:
    """`fresh` is the stage's column of high-fidelity runs, and `count` its length."""
    emulator, free = runs.emulator(fresh.stream), Column(fresh.stream + FREE, EMULATOR, fresh.level)
    points, weights = emulator.samples(free.stream, 0, DOUBTED)
    predictions, deviations = read_outputs(runs, free, DOUBTED, list(outputs)), emulator.deviations(points)
    value, low, high = found.value.copy(), found.low.copy(), found.high.copy()
    for position, seen in enumerate(read_outputs(runs, fresh, count, list(outputs)).T):
        own, seen = found.value[:, position], np.sort(seen[~np.isnan(seen)])
        beyond = np.minimum(np.searchsorted(seen, own, side="right"), len(seen) - np.searchsorted(seen, own))
        shift = DEVIATIONS * deviations[:, outputs[position]]
        (lowered, _), (middle, points_beyond), (raised, _) = (
            _from_nearer_end(predictions[:, position] + sign * shift, weights, tails) for sign in (-1, 0, 1)
        )
        low[:, position] = own - np.hypot(own - low[:, position], (middle - lowered) * (beyond < FEW_BEYOND))
        high[:, position] = own + np.hypot(high[:, position] - own, (raised - middle) * (beyond < FEW_BEYOND))
        every = np.concatenate([seen, emulator.examples.values[:, outputs[position]]])
        is_past = (low[:, position] > every.max()) | (high[:, position] < every.min()) | (points_beyond < LEAST_BEYOND)
        value[is_past & (beyond == 0), position] = np.nan
    return found._replace(value=value, low=np.maximum(low, found.floor), high=high)


def _from_nearer_end(values: Array, weights: Array, tails: Array) -> tuple[Array, Array]:
    """The quantiles, and how many of the values lie beyond each."""
    upper, lower, is_low = Ranked(values, weights), Ranked(-values, weights), tails > 0.5
    return (
        np.where(is_low, -lower.quantile(1 - tails), upper.quantile(tails)),
        np.where(is_low, lower.rank(1 - tails), upper.rank(tails)),
    )
