"""What the weights say of a campaign's proposals, and which answers depend on the inputs that they leave out."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.driver.study import Study
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.moments import ratio
from mlmf_hpc.estimators.protocol import Lengths
from mlmf_hpc.sampling.joint import EVENT

LEAST_EFFECTIVE = 30
LEAST_EFFECTIVE_BEYOND = 10
# What lies beyond a cut is judged by the samples nearest to it: the least of these shares that would hold a few
# exceedances, if they were spread evenly.
NEAREST, FEW = (0.1, 0.35, 0.7), 5
# A probability is doubtful if this share of it may lie beyond the cuts, and unsupported at the second.
DOUBTFUL, UNSUPPORTED = 0.1, 0.5
_VALUES = 2**22
_BLOCK = 2**20


class Weighting:
    """Judged on the wanted model's longest column."""

    def __init__(self, study: Study, lengths: Lengths) -> None:
        self._runs, self._sampler = study.runs, study.campaign.sampler()
        self._column = max((variable.plus for variable in study.estimator.differences), key=lambda c: lengths[c])
        self.count, self.left_out, self._cuts = lengths[self._column], study.runs.left_out, self._sampler.inputs.cuts
        blocks = (self._weights(i, min(i + _BLOCK, self.count)) for i in range(0, self.count, _BLOCK))
        self._sum, squares = np.sum([(weights.sum(), weights @ weights) for weights in blocks], axis=0)
        self.effective_size = float(ratio(self._sum**2, squares))

    def _weights(self, start: int, stop: int) -> Array:
        return np.asarray(self._runs.weights(self._column, start, stop))

    def warnings(self) -> list[str]:
        found = []
        if self._cuts:
            found.append(
                f"the proposals for {some(dict.fromkeys(cut.name for cut in self._cuts))} leave out a probability of "
                f"{self.left_out:.3g}. There every output counts as 0 in its mean, and as exceeding nothing"
            )
        share = self._sum / self.count / (1 - self.left_out)
        if self.effective_size < min(LEAST_EFFECTIVE, self.count / 2) or not 0.5 < share < 2:
            found.append(
                f"the weights leave an effective sample size of {self.effective_size:.3g} from {self.count:,} samples. "
                "Trust only the tail that the proposals aim at: means, standard deviations and ordinary quantiles "
                "may lie outside their intervals"
            )
        return found

    @cached_property
    def _first(self) -> tuple[Array, Array, list[Array]]:
        """The first samples' values and weights; and for each cut, its samples from the nearest on."""
        count = min(self.count, max(_VALUES // (self._runs.width + len(self._sampler.names)), 2000))
        inputs = dict(zip(self._sampler.names, self._sampler.draw(self._column.stream, 0, count).T, strict=True))
        values, orders = self._runs.values(self._column, 0, count), []
        for cut in self._cuts:
            rows = np.flatnonzero(~np.isnan(values[:, 0]) & (cut.event is None or inputs[EVENT] == cut.event))
            orders.append(rows[np.argsort(inputs[cut.name][rows] * (-1 if cut.upper else 1), kind="stable")])
        return values, self._weights(0, count), orders

    def missing_from_means(self) -> Array:
        """What the inputs that are never drawn would add, if outputs stayed as they are near the cuts."""
        values, weights, orders = self._first
        missing, marginal = np.zeros(self._runs.width), sum(cut.probability for cut in self._cuts)
        for cut, rows in zip(self._cuts, orders, strict=True):
            near = _nearest(rows, NEAREST[0])
            missing += (
                self.left_out * cut.probability / marginal * ratio(weights[near] @ values[near], weights[near].sum())
            )
        return np.abs(missing)

    def thin(self, thresholds: Array) -> Array:
        """Where a few heavy weights carry the chance of exceeding a threshold, though many samples do."""
        values, weights, _ = self._first
        count, total, squares = np.stack(
            [_above(own, levels, weights, weights**2) for own, levels in zip(values.T, thresholds.T, strict=True)], -1
        )
        return (count > 3 * LEAST_EFFECTIVE_BEYOND) & (total**2 < LEAST_EFFECTIVE_BEYOND * squares)

    def beyond_cuts(self, thresholds: Array, outputs: Sequence[int]) -> tuple[Array, Array]:
        """The chance of exceeding each threshold on inputs that are never drawn: likely, and nearly certain.

        All three are (thresholds, outputs).
        """
        likely, certain = np.zeros(thresholds.shape), np.zeros(thresholds.shape)
        values, weights, orders = self._first
        for cut, rows in zip(self._cuts, orders, strict=True):
            windows = [_nearest(rows, share) for share in NEAREST]
            for position, (own, levels) in enumerate(zip(values[:, outputs].T, thresholds.T, strict=True)):
                [everywhere] = _above(own[rows], levels)
                near = [_above(own[window], levels, weights[window]) for window in windows]
                shares = [ratio(found[1], weights[window].sum()) for found, window in zip(near, windows, strict=True)]
                share = np.select([everywhere * size >= FEW for size in NEAREST[:-1]], shares[:-1], shares[-1])
                # Exceedances that crowd against a cut go on beyond it.
                crowded = (near[0][0] >= np.maximum(0.7 * everywhere, 3)) & (len(rows) > 3 * len(windows[0]))
                share = np.where(crowded, 1, share)
                likely[:, position] += cut.probability * share
                certain[:, position] += cut.probability * (share > 0.9)
        return likely, certain


def _nearest(rows: Array, share: float) -> Array:
    return rows[: max(round(share * len(rows)), FEW)]


def _above(values: Array, thresholds: Array, *amounts: Array) -> Array:
    """How many values exceed each threshold, and the sum of each of `amounts` over those."""
    order = np.argsort(-values)
    counts = np.searchsorted(-values[order], -np.nan_to_num(thresholds, nan=np.inf), side="left")
    return np.array([counts, *(np.append(0, amount[order].cumsum())[counts] for amount in amounts)])
