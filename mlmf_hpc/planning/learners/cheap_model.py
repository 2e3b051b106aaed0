"""Whether a search for a proposal can be made on a cheap model, and which of its values stand for the target's."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Fidelity, Lengths, of_fidelity
from mlmf_hpc.planning.learners.failures import Aim, Explored


def fidelity_to_explore(aim: Aim, lengths: Lengths, most_cost_share: float) -> Fidelity:
    """The cheapest whose ranks follow the finest one's in the pilot, if it costs at most this share as much."""
    study = aim.study
    main = study.without_stage().estimator.differences[-1].plus
    count = min(lengths[main], study.tuning.search_pilot)
    pilot = [column for column, length in lengths.items() if column.stream == main.stream and length >= count]
    high = stats.rankdata(aim.values(main, count), axis=0)
    # Where the pilot is all dry, the cheap model gets the benefit of the doubt.
    varies = high.std(axis=0) > 0
    for column in sorted(pilot, key=study.runs.cost):
        cheap = stats.rankdata(aim.values(column, count), axis=0)
        covariance = ((high - high.mean(axis=0)) * (cheap - cheap.mean(axis=0))).mean(axis=0)
        correlation = ratio(covariance, high.std(axis=0) * cheap.std(axis=0))
        follows = correlation[varies].sum() >= study.tuning.least_search_correlation * varies.sum()
        if follows and study.runs.cost(column) <= most_cost_share * study.runs.cost(main):
            return column.fidelity
    return study.finest


class CheapModel:
    """One fidelity beside the finest, on the samples that both have run."""

    def __init__(self, aim: Aim, lengths: Lengths, fidelity: Fidelity) -> None:
        self._aim = aim
        self._study = aim.study
        self._fidelity = fidelity
        finest = of_fidelity(lengths, aim.study.finest)
        shared = {column: min(n, lengths.get(fidelity.on(column.stream), 0)) for column, n in finest.items()}
        self._paired = {column: count for column, count in shared.items() if count}

    def _ordinary_runs(self) -> Iterator[tuple[Array, Array]]:
        """Both models' values on the pilot, and on the first check's samples that lie away from the known failures."""
        for column, count in list(self._paired.items())[:2]:
            weights = np.asarray(self._study.runs.weights(column, 0, count))
            is_away = weights >= np.median(weights)
            cheap = self._aim.values(self._fidelity.on(column.stream), count)
            yield self._aim.values(column, count)[is_away], cheap[is_away]

    def disagrees(self) -> bool:
        """Whether the high-fidelity model is often nearer to failing than the cheap one says."""
        tuning = self._study.tuning
        surprises = np.zeros(len(self._aim.outputs))
        for high, cheap in self._ordinary_runs():
            rise_in_rank = stats.rankdata(high, axis=0) - stats.rankdata(cheap, axis=0)
            surprises += (rise_in_rank > tuning.surprise_share * len(high)).sum(axis=0)
        return bool(np.mean(surprises >= 2) > tuning.surprised_outputs)

    def may_differ(self) -> bool:
        """Whether their ranks differ by much, or most runs are simply dry and so cannot show that they do."""
        runs = list(self._ordinary_runs())
        high = stats.rankdata(np.concatenate([values for values, _ in runs]), axis=0)
        cheap = stats.rankdata(np.concatenate([values for _, values in runs]), axis=0)
        is_dry = (high == high.min(axis=0)).mean() > 0.5
        allowed = 2 * (1 - self._study.tuning.alike_rank_correlation) * high.var(axis=0).mean()
        return bool(is_dry or ((high - cheap) ** 2).mean() > allowed)

    def thresholds(self, of_target: Array, explored: Explored) -> Array:
        """The values of the cheap model that stand for the target's, for all explored runs or for each."""
        high = np.concatenate([self._aim.values(column, count) for column, count in self._paired.items()])
        cheap = np.concatenate([self._aim.values(self._fidelity.on(c.stream), n) for c, n in self._paired.items()])
        scale = np.where(cheap.std(axis=0) > 0, ratio(cheap.std(axis=0), high.std(axis=0), otherwise=1), 1)
        gaps = cheap - scale * high
        # The two are compared where the cheap model is nearest to failing, since the other may fail elsewhere too.
        highest_third = np.argsort(-cheap, axis=0, kind="stable")[: max(len(cheap) // 3, 1)]
        shift = np.median(np.take_along_axis(gaps, highest_third, axis=0), axis=0)
        sampler = self._study.runs.sampler
        checks = [column for column in self._paired if sampler.proposal(column.stream)]
        if not checks or list(self._paired)[-len(checks) :] != checks:
            return scale * of_target + shift
        scores = np.concatenate([sampler.proposed_scores(column.stream, self._paired[column]) for column in checks])
        return scale * of_target + _trend(scores, gaps[-len(scores) :], explored.scores, shift)


def _trend(scores: Array, gaps: Array, others: Array, otherwise: Array) -> Array:
    """The gaps between two models at `others`, as a plane has them if that halves the error, and `otherwise` if not."""
    regressors = np.column_stack([np.ones(len(scores)), scores])
    if len(regressors) < 2 * regressors.shape[1]:
        return otherwise
    inverse = np.linalg.pinv(regressors)
    plane = inverse @ gaps
    leverage = (regressors * inverse.T).sum(axis=1)
    leave_one_out_errors = (gaps - regressors @ plane) / np.maximum(1 - leverage, 1e-9)[:, None]
    helps = np.abs(leave_one_out_errors).mean(axis=0) < np.abs(gaps - otherwise).mean(axis=0) / 2
    return np.where(helps, np.column_stack([np.ones(len(others)), others]) @ plane, otherwise)
