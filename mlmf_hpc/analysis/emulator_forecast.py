"""What an emulator would save, judged by leaving each of its training runs out in turn."""

from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.emulator import BLOCK, Emulator, Group, limited
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.cells import Cells, Samples
from mlmf_hpc.estimators.columns import EMULATOR, Column
from mlmf_hpc.estimators.kriging import Kriging
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.estimators.unseen import EXTRA_SAMPLES
from mlmf_hpc.sampling.names import CANDIDATES, FREE

# An emulator's errors have heavy tails, so an interval needs this many fresh runs. It was set on Park's function and
# the borehole.
LEAST_FRESH = 24
# Its variance is taken to fall as the training runs to the minus a power between these, as their first half shows.
SLOWEST, FASTEST = 0.3, 2.0
# A run that is chosen to train it is worth this many random ones, as found on Park's function and the real coast's
# volume. Fewer than the second number are not worth a round.
CHOSEN_WORTH, LEAST_CHOSEN = 2, 8
# The error of its mean may take this share of the target's variance, and so cost about that share of the fresh runs.
NEGLIGIBLE = 0.03
_REAL, _EMULATED = Column("", "real", 0), Column("", EMULATOR, 0)


class Forecast(NamedTuple):
    """With n fresh runs, each output's variance is `variance` / n + (`tail` + `jumps`) / n^2."""

    trained_on: int
    variance: Array
    tail: Array  # this falls with the variance as training goes on
    jumps: Array  # and this does not
    power: Array
    may_choose: bool = False  # whether further runs to train on are chosen, instead of random
    must_choose: int = 0

    def fresh(self, tolerance: Array, trained_on: float) -> float:
        gain = (self.trained_on / trained_on) ** self.power
        seen, unseen = self.variance * gain / tolerance, np.maximum(self.tail * gain, self.jumps) / tolerance
        return max(float((seen / 2 + np.sqrt(seen**2 / 4 + unseen)).max()), LEAST_FRESH)

    def plan(self, tolerance: Array, most_trained: int) -> tuple[float, float]:
        """The further runs to train on, and the fresh ones after them, that are fewest together."""
        least, worth = (LEAST_CHOSEN, CHOSEN_WORTH) if self.may_choose else (LEAST_FRESH, 1)
        steps = least * 1.25 ** np.arange(20)
        more = [self.must_choose, *(n for n in steps if self.must_choose < n <= most_trained - self.trained_on)]
        return min(((extra, self.fresh(tolerance, self.trained_on + worth * extra)) for extra in more), key=sum)


def _spread(real: Array, predicted: Array, weights: Array, thresholds: Array | None, is_field: bool) -> Array:
    """Each column's variance, tail and jumps, as (3, columns); NaN where nothing varies."""
    found, (low, high) = np.full((3, real.shape[1]), np.nan), (real.min(axis=0), real.max(axis=0))
    varies = low < high if thresholds is None else (low <= thresholds) & (thresholds < high)
    if not varies.any():
        return found
    samples = Samples("real", {} if (weights == 1).all() else dict.fromkeys([_REAL, _EMULATED], weights), {})
    samples = samples if is_field else samples._replace(emulator_error=0.0)
    shifted = {_REAL: real - low, _EMULATED: predicted - low}
    values = {column: own[:, varies].astype(np.float32) for column, own in shifted.items()}
    cells = Cells(values, samples, np.zeros(varies.sum(), np.float32), (high - low)[varies].astype(np.float32))
    quantity = cells.itself() if thresholds is None else cells.exceeding((thresholds - low)[varies])
    squares, scale = quantity.mixed({_REAL: 1, _EMULATED: -1}, len(real)).astype(float) ** 2, cells.span**2
    tail, jumps = (
        EXTRA_SAMPLES * ratio((squares**2).sum(axis=0), squares.sum(axis=0)),
        quantity.unseen({_REAL: 1, _EMULATED: -1}, len(real)),
    )
    found[:, varies] = np.array([squares.mean(axis=0), tail, jumps]) * (scale if thresholds is None else 1)
    return found


def forecast(emulator: Emulator, thresholds: Array | None) -> Forecast:
    """Chosen runs lie where it is hardest to predict, so only the others judge it."""
    count, found = len(emulator.examples.kept), np.zeros((4, emulator.runs.width))
    judges = emulator.examples.is_random
    for group in emulator.groups:
        is_field = emulator.campaign.outputs[group.outputs[0]].field
        real = group.values if is_field else emulator.examples.values[:, group.outputs]
        own = None if thresholds is None else np.broadcast_to(thresholds[group.outputs], real.shape[1])
        predicted = limited(group.process.left_out(real), real)
        spread = _spread(real[judges], predicted[judges], emulator.examples.weights[judges], own, is_field)
        known = ~np.isnan(spread[0])
        pooled = spread[:, known].sum(axis=1, keepdims=True) / max(known.sum(), 1)
        # An event that no training run has shown cannot be emulated.
        unknown = 0.0 if thresholds is None else 1.0
        found[:3, group.outputs] = (
            np.where(known.any(), pooled, unknown) if is_field else np.nan_to_num(spread, nan=unknown)
        )
        found[3, group.outputs] = _power(group, judges)
    return Forecast(count, *found)


def _power(group: Group, judges: Array) -> float:
    settings, values = np.array(group.keys["own"]), group.values
    whole = ((values - group.process.left_out(values))[judges] ** 2).sum()
    halves = [slice(first, None, 2) for first in (0, 1)]
    half = sum(
        ((values[own] - Kriging(settings, group.points[own]).left_out(values[own]))[judges[own]] ** 2).sum()
        for own in halves
    )
    return float(np.clip(np.log2(max(half, 1e-300) / max(whole, 1e-300)), SLOWEST, FASTEST))


def points_for_mean(emulator: Emulator, thresholds: Array | None, tolerance: Array, least: int, most: int) -> int:
    """The Sobol points at which the emulator's mean of each number has a negligible share of this variance."""
    is_number = np.array([not output.field for output in emulator.campaign.outputs])
    count, done, sums = least, 0, np.zeros((FOLDS, emulator.runs.width))
    while count < most and is_number.any():
        for start in range(done, count, BLOCK):
            inputs, weights = emulator.samples(CANDIDATES + FREE, start, start + BLOCK)
            values = emulator.predict(inputs) if thresholds is None else emulator.predict(inputs) > thresholds
            sums += (values * weights[:, None]).reshape(-1, *sums.shape).sum(axis=0)
        if ((sums * FOLDS / count).var(axis=0, ddof=1) / FOLDS <= NEGLIGIBLE * tolerance)[is_number].all():
            break
        done, count = count, 2 * count
    return count
