"""What every learner provides.

A learner freezes what earlier runs have taught, an emulator or a proposal, as a stage with a fresh stream. The estimate
then rests on that stream alone, whose samples are independent of all that was learnt. So poor learning costs runs, and
never biases.
"""

from collections.abc import Mapping
from dataclasses import replace

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Column, Fidelity, Lengths
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.planning.budget import WIDEST_FACTOR
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.shape import Decision, Shape
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.sampling.roles import Role
from mlmf_hpc.store.stages import Phase, Stage


class Learner:
    """This one learns nothing, and leaves every question to the target."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.campaign = target.campaign
        self.runs = target.runs
        self.tuning = target.tuning

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return True

    @property
    def begins_stages(self) -> bool:
        return type(self) is not Learner

    def first_shape(self) -> Shape:
        return self.target.first_shape()

    def pilot(self, study: Study) -> Lengths:
        """`study` has no stage."""
        return self.target.pilot(study)

    def uses(self, study: Study, column: Column) -> bool:
        """Whether stored runs on a stage's stream are of any use to it."""
        if column.stream.role is Role.TRAINING:
            return self.begins_stages
        stage = self.runs.stages[column.stream]
        if stage.phase is Phase.AIM:
            return self.campaign.keeps_aimed_runs
        is_weighted = stage.proposal is not None
        return study.shape.stage is not None and (bool(self.campaign.method.proposal) or not is_weighted)

    def readable_as(self, study: Study, lengths: Lengths) -> list[Study]:
        """The studies that may give an estimate from these runs, with the best first."""
        return [study, study.without_stage()]

    def settled(self, estimate: Estimate) -> Study:
        study = estimate.study
        return study if study.is_staged else self.target.settled(estimate)

    def excess(self, estimate: Estimate) -> float | None:
        """It is not known while a relative target's mean is 0."""
        excess = self.target.excess(estimate)
        return excess if excess is None or excess < WIDEST_FACTOR / 2 else None

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        return self.target.decide(estimate, spendable)

    def beyond_the_budget(self, estimate: Estimate) -> Lengths:
        return self.target.beyond_the_budget(estimate)

    def refusal(self, estimate: Estimate, forecast: Lengths) -> str:
        return self.target.refusal(estimate, forecast)

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        return self.target.warnings(estimate, levels)

    def reason(self, study: Study) -> str | None:
        """Why the estimate is made as it is, if the campaign chose that."""
        stage = study.shape.stage
        if not stage or not stage.gives_estimate:
            return study.shape.reason
        if stage.emulator and study.is_aimed:
            fresh = "fresh, aimed runs at the finest level"
            return f"The maps are those of {stage.emulator.description()}, corrected by {fresh}"
        learnt = []
        if stage.explored:
            learnt.append(f"a proposal that was learnt on {stage.explored.model}")
        if stage.emulator:
            learnt.append(stage.emulator.description())
        fresh = "The estimate rests on fresh runs at the finest level"
        if stage.controls:
            controls = [f"{fidelity.model} at level {fidelity.level}" for fidelity in stage.controls]
            learnt.append(f"{some(controls)} as a control")
        reason = f"{fresh}, with {' and '.join(learnt)}" if learnt else fresh
        if stage.proposal and not stage.emulator:
            reason += ". They are aimed at the tail, so means and ordinary quantiles are rough"
        return reason


def of_stages(lengths: Lengths) -> Lengths:
    return {column: length for column, length in lengths.items() if column.stream.has_stage}


def begin(stage: Stage, estimate: Estimate, counts: Mapping[Fidelity, int]) -> Decision:
    """Freeze a stage, and order so many runs of each fidelity on its stream, and its probes."""
    stage = stage.named(len({column.stream.origin() for column in of_stages(estimate.lengths)}) + 1)
    following = estimate.lengths | {fidelity.on(stage.stream): count for fidelity, count in counts.items()}
    if stage.probes:
        following[estimate.study.finest.on(stage.stream.for_probes())] = stage.probes
    return Decision(replace(estimate.study.shape, stage=stage), None, following, following)
