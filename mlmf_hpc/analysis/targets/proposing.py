"""Learning where a rare event lies: explore on a cheap model, check on the high-fidelity one, freeze, and sample.

Each step is a stage with a stream of its own. Exploring is the cross-entropy method, with a mixture that can hold
separate ways of failing. Every proposal keeps a share of the inputs' own distribution, which bounds its weights.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

from mlmf_hpc.analysis.emulator_forecast import LEAST_FRESH
from mlmf_hpc.analysis.failures_found import Aim, Explored, Failures
from mlmf_hpc.analysis.study import Decision, Shape
from mlmf_hpc.analysis.targets.accuracy import Accuracy
from mlmf_hpc.analysis.targets.staged import Learning
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Column, Lengths, Variable
from mlmf_hpc.estimators.levels import Level
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.mixture import Mixture, clusters
from mlmf_hpc.sampling.names import STAGE

# The counts and shares here are judgements, set on four_branch, linear10 and the even draws of tests/support/rare.py.
PILOT = 16
# A cheaper model is explored if it follows the high-fidelity one this closely, and costs at most this share of it.
USEFUL_CORRELATION, MOST_COST = 0.6, 0.5
# A step of exploring has at least the first number of runs, and the second for each input. A cheap model gets what this
# many high-fidelity runs cost, up to the last number.
LEAST_STEP, STEP_FOR_EACH_INPUT, STEP_COST, MOST_STEP = 300, 60, 12, 2000
MOST_STEPS, MOST_CHECKS = 12, 3
# High-fidelity runs: to check a cheap model's proposal; and the first to sample with, beside it and alone.
CHECK_RUNS, FIRST_WITH_CONTROL, FIRST_ALONE = 64, 64, 200
# A proposal's share of the inputs' own distribution, which bounds weights by 1 over it, and of a wide one.
OWN_SHARE, WIDE_SHARE, WIDE_SHARE_TO_LOOK = 0.05, 0.1, 0.45
# Failures crowd just behind a limit: at a distance d from the origin, within about 1/d of it. So this share of a
# centre's samples is spread outwards and inwards by only this many times that.
NARROW_SHARE, NARROW = 0.6, 1.7
# Exploring goes on until it has this many failures for each coordinate of each centre.
FAILURES_FOR_EACH_INPUT = 12
# A failure is of another kind if it lies less than this share of the way towards every known centre.
MISSED = 0.55
# The check can be trusted if it would have drawn this many failures of an unknown way of failing.
ENOUGH_CHANCES = 3.0
# The two models disagree if, in over this share of what is aimed at, so many samples rank higher in the high-fidelity
# one by this share of all samples.
SURPRISED_SHARE, ENOUGH_SURPRISES, SURPRISE = 0.25, 2, 0.3
# Short of that, they are unlike enough for a warning if their ranks differ by this share of the ranks' variance. That
# is a rank correlation of 0.95. The largest of three independent values has about 0.8 with the larger of two of them.
UNLIKE = 0.1
# A target is refused if so many runs under its final proposal show no failure.
HOPELESS = 800
_POSITIVE = 1e-300

Pair = tuple[str, int]


class Proposing(Learning):
    def first_shape(self) -> Shape:
        return Shape("mfmc", len(self.campaign.levels))

    def settled(self, lengths: Lengths) -> "Proposing":
        return self

    def pilot(self) -> Lengths:
        return self.admissible(self.usual_estimator().pilot(self.campaign.method.pilot or PILOT))

    @property
    def differences(self) -> tuple[Variable, ...]:
        return self.estimator.differences

    def least_lengths(self, lengths: Lengths, estimate: Estimate) -> Lengths:
        return lengths

    def excess(self, estimate: Estimate) -> float | None:
        return super().excess(estimate) if self.is_staged else None

    def decide(self, lengths: Lengths, estimate: Estimate, spendable: float) -> Decision:
        if self._is_hopeless(estimate):
            return self.stop("refused", lengths)
        going_on = Accuracy.decide(self, lengths, estimate, spendable) if self.is_staged else None
        if going_on and (
            going_on.verdict in ("converged", "budget") or not self._is_worth_learning_again(lengths, going_on)
        ):
            return going_on
        decision = self._next_step(lengths, going_on)
        if self.core_seconds(decision.following, lengths) > spendable:
            return going_on or self.stop("budget", lengths)
        is_too_many = sum(decision.following.values()) > self.target.max_runs
        return going_on or self.stop("refused", lengths, decision.following) if is_too_many else decision

    def _is_hopeless(self, estimate: Estimate) -> bool:
        """Whether the search is over and a relative target has still seen no failure."""
        has_sampled = self.is_staged and self.estimator.differences[0].length(estimate.lengths) >= HOPELESS
        is_sought = self.target.relative and self.target.exceed is not None
        return has_sampled and is_sought and not estimate.mean[self.targeted].any()

    def refusal(self, estimate: Estimate | None, forecast: Lengths) -> str:
        if not estimate or not self._is_hopeless(estimate):
            return super().refusal(estimate, forecast)
        aim, main = Aim(self), self.estimator.differences[0].plus
        return (
            f"no run of {some(np.array(self.campaign.output_names)[self.targeted])} has exceeded the threshold, "
            f"even in the search for it; the highest value was {aim.values(main, estimate.lengths[main]).max():.4g}. "
            "Check target.exceed, and its units and datum"
        )

    def _is_worth_learning_again(self, lengths: Lengths, going_on: Decision) -> bool:
        """A new stage gives up this one's runs, so most of the work must lie ahead."""
        own = {column: length for column, length in lengths.items() if self.estimator.uses(column)}
        return self.cost_of(going_on.forecast, lengths) > 4 * self.cost_of(own)

    def _explored_pair(self, aim: Aim, lengths: Lengths) -> Pair:
        pilot, main = self.pilot(), self.usual_estimator().differences[0].plus
        own = stats.rankdata(aim.values(main, pilot[main]), axis=0)
        for column in sorted(pilot, key=self.runs.cost):
            other = stats.rankdata(aim.values(column, pilot[main]), axis=0)
            products = ((own - own.mean(axis=0)) * (other - other.mean(axis=0))).mean(axis=0)
            varies = own.std(axis=0) > 0  # Where the pilot is all dry, the cheap model gets the benefit of the doubt.
            follows = (
                ratio(products, own.std(axis=0) * other.std(axis=0))[varies].sum() >= USEFUL_CORRELATION * varies.sum()
            )
            if follows and self.runs.cost(column) <= MOST_COST * self.runs.cost(main):
                return column.fidelity
        return self.finest

    def _dimensions(self) -> list[int]:
        inputs, fixed = self.runs.sampler.inputs, {*self.campaign.constants, *self.campaign.catalogue_columns}
        chooser = [inputs.chooser] if isinstance(inputs, CatalogueInputs) else []
        return sorted([*chooser, *(i for i, name in enumerate(inputs.names) if name not in fixed)])

    def _mixture(
        self, centres: Array, shares: Array, wide_share: float, narrow: float = 0.0, reach: float = 3.0
    ) -> Mixture:
        """`reach` is how far out the wide part should lie, if there are no centres to tell."""
        width, stage = len(self._dimensions()), self.shape.stage or {}
        reach = max(float(np.linalg.norm(centres, axis=1).min()), 2.0) if len(centres) else reach
        # Rare ways of failing get more than their share, since a cheap model may have misjudged them.
        shares = (1 - OWN_SHARE - wide_share) * np.sqrt(shares) / max(np.sqrt(shares).sum(), _POSITIVE)
        wide, origin = math.sqrt(1 + reach**2 / width), np.zeros(width)
        parts = [(origin, OWN_SHARE, 1.0, 1.0), (origin, wide_share, wide, wide)]
        parts += [
            (c, s * own, along, 1.0)
            for c, s in zip(centres, shares, strict=True)
            for own, along in ((1 - narrow, 1.0), (narrow, NARROW / max(float(np.linalg.norm(c)), NARROW)))
            if own
        ]
        columns = (np.round(np.array(column), 4).tolist() for column in zip(*parts, strict=True))
        return Mixture(self._dimensions(), *columns, stage.get("proposal", {}).get("ranking"))  # type: ignore[call-arg]

    def _step(
        self, phase: str, pair: Pair, proposal: Mixture, lengths: Lengths, counts: dict[Pair, int], **more: Any
    ) -> Decision:
        return self.begin(
            {"phase": phase, "explored": pair[:2], "proposal": proposal._asdict(), **more}, lengths, counts
        )

    def _next_step(self, lengths: Lengths, going_on: Decision | None) -> Decision:
        aim, stage = Aim(self), self.shape.stage or {}
        pair = (*stage["explored"], "") if stage else self._explored_pair(aim, lengths)
        if stage.get("phase") == "check" and self._disagree(aim, lengths, pair):
            pair = self.finest
        cheapness = self.runs.cost(Column("", *self.finest)) / self.runs.cost(Column("", *pair))
        step = int(
            min(max(LEAST_STEP, STEP_FOR_EACH_INPUT * len(self._dimensions()), STEP_COST * cheapness), MOST_STEP)
        )
        nothing = np.zeros((0, len(self._dimensions()))), np.zeros(0)
        if not stage or pair != (*stage["explored"], ""):
            return self._step("explore", pair, self._mixture(*nothing, 0.1), lengths, {pair: step})
        phases = [
            self.runs.stages[s]["phase"]
            for s in dict.fromkeys(c.stream for c in lengths)
            if s.startswith(STAGE) and "phase" in self.runs.stages[s]
        ]
        ranking = stage["proposal"]["ranking"]
        # A check's runs crowd the failures that the cheap model has, and would end a new search before it found others.
        fresh = {
            column: length
            for column, length in lengths.items()
            if column.stream.startswith(STAGE)
            and (pair != self.finest or self.runs.stages[column.stream].get("phase") != "check")
        }
        explored = Explored(self, aim, fresh, pair, ranking)
        if isinstance(inputs := self.runs.sampler.inputs, CatalogueInputs) and not ranking:
            samples = np.concatenate([self.runs.sampler.draw(c.stream, 0, n) for c, n in explored.columns.items()])
            ranked = self._mixture(*nothing, 0.1)._replace(ranking=inputs.ranking(samples, explored.values))
            return self._step("explore", pair, ranked, lengths, {pair: step})
        found = explored.failures(self._thresholds(aim, explored, lengths, pair))
        if not len(found.weights) and phases.count("explore") >= MOST_STEPS / 2:
            return going_on or self._sample(pair, self._mixture(*nothing, 0.5, reach=5), lengths)
        if not len(found.weights):  # Nothing has changed from run to run, so look further out.
            return self._step(
                "explore", pair, self._mixture(*nothing, 0.9, reach=3 + len(phases)), lengths, {pair: step}
            )
        centres, shares = clusters(*found[:2])
        is_noisy = len(found.weights) < FAILURES_FOR_EACH_INPUT * centres.size
        is_unsure = not found.is_reached or (
            is_noisy and not going_on and pair != self.finest and "check" not in phases
        )
        if is_unsure and phases.count("explore") < MOST_STEPS:
            return self._step("explore", pair, self._mixture(centres, shares, WIDE_SHARE), lengths, {pair: step})
        missed = self._missed(aim, lengths, self._mixture(centres, shares, WIDE_SHARE)) if pair != self.finest else None
        if missed:
            more, own = clusters(*missed[:2])
            centres, shares = np.vstack([centres, more]), np.append(shares, np.full(len(own), shares.mean()))
        is_news = bool(missed) and stage.get("centres") != len(centres)
        if pair != self.finest and ("check" not in phases or (is_news and phases.count("check") < MOST_CHECKS)):
            proposal, counts = (
                self._mixture(centres, shares, WIDE_SHARE_TO_LOOK),
                dict.fromkeys([self.finest, pair], CHECK_RUNS),
            )
            return self._step("check", pair, proposal, lengths, counts, centres=len(centres))
        if going_on and (
            phases.count("sample") >= MOST_CHECKS or not self._is_much_better(found, missed, centres, shares)
        ):
            return going_on
        return self._sample(pair, self._mixture(centres, shares, WIDE_SHARE, NARROW_SHARE), lengths, len(centres))

    def _ordinary_pairs(self, aim: Aim, lengths: Lengths, pair: Pair) -> Iterator[tuple[Array, Array]]:
        """Both models' values on the pilot, and on the first check's samples that lie away from the known failures."""
        columns = [c for c in lengths if c.fidelity == self.finest and Column(c.stream, *pair) in lengths]
        for column in columns[:2]:
            weights = np.asarray(self.runs.weights(column, 0, lengths[column]))
            is_away = weights >= np.median(weights)
            high, low = (
                aim.values(Column(column.stream, *own), lengths[column])[is_away] for own in (self.finest, pair)
            )
            yield high, low

    def _disagree(self, aim: Aim, lengths: Lengths, pair: Pair) -> bool:
        """Whether the high-fidelity model is often nearer to failing than the cheap one says."""
        surprises = 0
        for high, low in self._ordinary_pairs(aim, lengths, pair):
            surprises += (stats.rankdata(high, axis=0) - stats.rankdata(low, axis=0) > SURPRISE * len(high)).sum(axis=0)
        return bool(np.mean(np.asarray(surprises) >= ENOUGH_SURPRISES) > SURPRISED_SHARE)

    def _is_much_better(self, found: Failures, missed: Failures | None, centres: Array, shares: Array) -> bool:
        """Whether such a proposal would leave under half of the present one's variance."""
        scores, weights = (np.concatenate([own[i] for own in filter(None, (found, missed))]) for i in (0, 1))
        present, new = (
            self.runs.sampler.proposal(self.estimator.differences[0].plus.stream),
            self._mixture(centres, shares, WIDE_SHARE, NARROW_SHARE),
        )
        assert present
        return bool(weights @ (1 / new.ratio(scores)) < weights @ (1 / present.ratio(scores)) / 2)

    def _sample(self, pair: Pair, proposal: Mixture, lengths: Lengths, centres: int = 0) -> Decision:
        controls = [pair] * (pair != self.finest)
        counts = {self.finest: max(FIRST_WITH_CONTROL if controls else FIRST_ALONE, LEAST_FRESH)}
        counts |= dict.fromkeys(controls, 4 * counts[self.finest])
        emulator = self.trained(lengths, self.cost_of(lengths)) if self.campaign.method.emulator else None
        more = {"emulator": emulator.keys} if emulator else {}
        return self._step(
            "sample", pair, proposal, lengths, counts, controls=[c[:2] for c in controls], centres=centres, **more
        )

    def _thresholds(self, aim: Aim, explored: Explored, lengths: Lengths, pair: Pair) -> Array:
        """The values of the explored model that stand for the target's."""
        if aim.thresholds is None:
            return explored.exceeded_with(aim.tail or 0.0)
        if pair == self.finest:
            return aim.thresholds
        shared = {c: min(n, lengths.get(Column(c.stream, *pair), 0)) for c, n in lengths.items()}
        paired = [(column, count) for column, count in shared.items() if column.fidelity == self.finest and count]
        high, low = (
            np.concatenate([aim.values(Column(c.stream, *own), n) for c, n in paired]) for own in (self.finest, pair)
        )
        # The two are compared where the cheap model is nearest to failing, since the other may fail elsewhere too.
        scale = np.where((high.std(axis=0) > 0) & (low.std(axis=0) > 0), ratio(low.std(axis=0), high.std(axis=0)), 1)
        scale = np.where((scale > 0.5) & (scale < 2), 1, scale)
        top = np.argsort(-low, axis=0, kind="stable")[: max(len(low) // 3, 1)]
        gaps = low - scale * high
        shift = np.median(np.take_along_axis(gaps, top, axis=0), axis=0)
        checks = [(c, n) for c, n in paired if self.runs.sampler.proposal(c.stream)]
        if not checks or paired[-len(checks) :] != checks:
            return scale * aim.thresholds + shift
        scores = np.concatenate([self.runs.sampler.scores(column.stream, n) for column, n in checks])
        return scale * aim.thresholds + _trend(scores, gaps[-len(scores) :], explored.scores, shift)

    def _missed(self, aim: Aim, lengths: Lengths, proposal: Mixture) -> Failures | None:
        """The high-fidelity model's failures that the cheap model's proposal would hardly draw."""
        checked = Explored(self, aim, lengths, self.finest, proposal.ranking)
        if not checked.columns:
            return None
        own = checked.failures(checked.at_the_target, True)
        centres = np.array(proposal.centres[2:])
        sizes = np.maximum(np.linalg.norm(centres, axis=1), _POSITIVE)
        distances = np.maximum(np.linalg.norm(own.scores, axis=1, keepdims=True), _POSITIVE)
        # A failure far out matters little itself, but shows a direction. So it is tried at the known ones' distance.
        nearer = own.scores * np.minimum(math.sqrt(sizes.min() ** 2 + len(centres[0])) / distances, 1)
        is_missed = (nearer @ centres.T / sizes**2).max(axis=1) < MISSED
        return Failures(nearer[is_missed], np.sqrt(own.weights[is_missed]), True) if is_missed.any() else None

    def warnings(self, lengths: Lengths, estimate: Estimate, by_level: list[Level]) -> list[str]:
        stage, names = self.shape.stage or {}, some(np.array(self.campaign.output_names)[self.targeted])
        if not self.is_staged:
            return [f"{names}: the proposal is still being learnt, so these estimates rest on the pilot alone"]
        found, (model, level) = (
            super().warnings(self.estimator.completed(lengths), estimate, by_level),
            stage["explored"],
        )
        if (model, level, "") == self.finest:
            return found
        pairs = zip(*self._ordinary_pairs(Aim(self), lengths, (model, level, "")), strict=True)
        high, low = (stats.rankdata(np.concatenate(own), axis=0) for own in pairs)
        # Where most runs are simply dry, their values cannot show that the two models differ.
        is_dry, differs = (
            (high == high.min(axis=0)).mean() > 0.5,
            ((high - low) ** 2).mean() > UNLIKE * high.var(axis=0).mean(),
        )
        if (is_dry or differs) and self._chances_to_find_another_way(lengths) < ENOUGH_CHANCES:
            found.append(
                f"{names}: the proposal was learnt on {model} at level {level}, and the high-fidelity runs are too few "
                "to show a way of failing that it lacks. If there may be one, the true chance is higher; leave that "
                "model out to learn on the high-fidelity one"
            )
        return found

    def _chances_to_find_another_way(self, lengths: Lengths) -> float:
        """The high-fidelity runs to expect beyond a plane in an unknown direction, as far out as the known ones."""
        total = 0.0
        for column, length in lengths.items():
            if column.fidelity == self.finest and (proposal := self.runs.sampler.proposal(column.stream)):
                wide = proposal.across[1]
                reach = math.sqrt((wide**2 - 1) * len(proposal.dimensions))
                total += length * proposal.shares[1] * special.ndtr(-reach / wide)
        return total


def _trend(scores: Array, gaps: Array, others: Array, otherwise: Array) -> Array:
    """The gaps between two models at `others`, as a plane has them if that predicts well, and `otherwise` if not."""
    design = np.column_stack([np.ones(len(scores)), scores])
    if len(design) < 2 * design.shape[1]:
        return otherwise
    inverse = np.linalg.pinv(design)
    left_out = (gaps - design @ inverse @ gaps) / np.maximum(1 - (design * inverse.T).sum(axis=1), 1e-9)[:, None]
    helps = np.abs(left_out).mean(axis=0) < np.abs(gaps - otherwise).mean(axis=0) / 2
    return np.where(helps, np.column_stack([np.ones(len(others)), others]) @ (inverse @ gaps), otherwise)
