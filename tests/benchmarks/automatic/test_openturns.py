"""Rare events beside OpenTURNS's active learning and its best sampler. Needs `pip install openturns`."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special

from mlmf_hpc import Campaign
from tests.known import hard, literature
from tests.support.judging import judged
from tests.support.seeds import each_seed

ot = pytest.importorskip("openturns")
experimental = pytest.importorskip("openturns.experimental")

pytestmark = pytest.mark.benchmark

SEEDS = 40
# Active learning takes many seconds for each seed.
SLOW_SEEDS = 6
MOST_ITERATIONS = 100


def of_literature(name):
    settings, truth = getattr(literature, name)()
    return Campaign(**settings | {"models": settings["models"][:1]}, method="auto"), truth


# Each with OpenTURNS's best sampler for it, and the runs in each of its steps that give an error of about 10%.
PROBLEMS = {
    "four_branch": (partial(of_literature, "four_branch"), "NAIS", 350),
    "section": (partial(hard.problem, "section"), "NAIS", 2000),
    "linear10": (partial(of_literature, "linear10"), "StandardSpaceCrossEntropyImportanceSampling", 800),
}


class Outcome(NamedTuple):
    runs: int
    rounds: int  # batches, each of which would be a wait in a queue
    relative_error: float


class Counted:
    """The campaign's model as an event of standard normal inputs."""

    def __init__(self, campaign):
        self.batches = []
        self._campaign = campaign
        self._inputs = campaign.distribution()
        self.normal = ot.Normal(len(self._inputs.names))
        # OpenTURNS copies a bound method with its object, and would count in the copy.
        self.function = ot.PythonFunction(len(self._inputs.names), 1, func_sample=lambda scores: self._run(scores))
        output = ot.CompositeRandomVector(self.function, ot.RandomVector(self.normal))
        self.event = ot.ThresholdEvent(output, ot.Greater(), 0.0)

    def _run(self, scores):
        self.batches.append(len(scores))
        samples, _ = self._inputs.transform(special.ndtr(np.clip(scores, -8, 8)))
        return self._campaign.models[0].python(dict(zip(self._inputs.names, samples.T, strict=True)), 0)[:, None]

    def outcome(self, algorithm, truth):
        algorithm.run()
        return Outcome(sum(self.batches), len(self.batches), algorithm.getResult().getProbabilityEstimate() / truth - 1)


def sampler(kind, event, size):
    algorithm = getattr(ot, kind)(event, 0.2)
    algorithm.setBlockSize(size)
    algorithm.setMaximumOuterSampling(1)
    return algorithm


def sampled(campaign, truth, kind, size, seed):
    ot.RandomGenerator.SetSeed(seed)
    counted = Counted(campaign)
    return counted.outcome(sampler(kind, counted.event, size), truth)


def actively_learnt(campaign, truth, seed):
    """AK-MCS. Where the chance is too small for plain sampling of the emulator, subset sampling stands in."""
    ot.RandomGenerator.SetSeed(seed)
    counted = Counted(campaign)
    width = counted.normal.getDimension()
    # Twice as wide as the inputs, so that its first runs come near a failure.
    design = ot.LHSExperiment(ot.Normal([0.0] * width, [2.0] * width), max(12, 2 * width)).generate()
    kernel = ot.MaternModel([1.0] * width, 2.5)
    # With a constant trend it found no failure in ten inputs.
    trend = ot.ConstantBasisFactory(width) if width <= 2 else ot.LinearBasisFactory(width)
    fitter = ot.GaussianProcessFitter(design, counted.function(design), kernel, trend.build())
    simulation = sampler("SubsetSampling", counted.event, 2000)
    if truth > 1e-3:
        simulation = ot.ProbabilitySimulationAlgorithm(counted.event, ot.MonteCarloExperiment())
        simulation.setBlockSize(30_000)
        simulation.setMaximumOuterSampling(1)
    algorithm = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, simulation, experimental.ActiveLearningUFunction(0.0, 2.0)
    )
    algorithm.setConvergenceCriterion(algorithm.ACTIVE_LEARNING)
    algorithm.setConvergenceCriterionThreshold(2.0)
    algorithm.setSimulationAlgorithmSeed(seed)
    algorithm.setMaximumIterations(MOST_ITERATIONS)
    return counted.outcome(algorithm, truth)


def ours(campaign, truth, seed):
    outcome = judged(campaign.replace(seed=2000 + seed), truth)
    return Outcome(outcome.cost, outcome.rounds, outcome.error / truth)


def summary(label, outcomes):
    runs, rounds, errors = np.array(outcomes).T
    found = Outcome(np.median(runs), np.median(rounds), np.sqrt(np.mean(errors**2)))
    print(f"\n{label}: {found.runs:.0f} runs, {found.rounds:.0f} rounds, error {found.relative_error:.1%}")
    return found


@pytest.mark.parametrize("name", PROBLEMS)
def test_far_fewer_runs_than_its_sampler_and_few_rounds(name):
    make, kind, size = PROBLEMS[name]
    problem = make()
    auto = summary(f"{name}, auto", each_seed(partial(ours, *problem), SEEDS))
    best = summary(f"{name}, {kind}", each_seed(partial(sampled, *problem, kind, size), SEEDS))
    summary(f"{name}, active learning", each_seed(partial(actively_learnt, *problem), SLOW_SEEDS))
    assert auto.relative_error <= 0.1
    assert auto.runs <= best.runs / 5
    assert auto.rounds <= 6
