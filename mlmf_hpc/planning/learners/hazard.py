"""Hazard maps: return periods, or a chance of exceedance, as the target of a field. See `aimed_stages.py`."""

from mlmf_hpc.config.automatic import has_own_proposals
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import Learner
from mlmf_hpc.planning.learners.aimed_stages import AimedStages, aimed_stages, forecast_of
from mlmf_hpc.planning.learners.automatic import SearchIfRare
from mlmf_hpc.planning.learners.proposal import ProposalLearner
from mlmf_hpc.planning.shape import Decision, Shape
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.planning.targets.accuracy import Accuracy


class HazardMaps(Learner):
    """Where its emulator does not pay, the learner that a scalar would have is in charge."""

    target: Accuracy

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        kind = SearchIfRare if SearchIfRare.applies_to(self.campaign) else ProposalLearner
        self._otherwise: Learner = kind(target)

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return campaign.may_aim_at_tails

    @property
    def aims_at_periods(self) -> bool:
        """Whether it will, unless its emulator proves poor."""
        return bool(self.campaign.tails) and self._has_few_inputs

    @property
    def _has_few_inputs(self) -> bool:
        return len(self.campaign.input_names) - len(self.campaign.constants) <= self.tuning.most_emulated_inputs

    def first_shape(self) -> Shape:
        return self._otherwise.first_shape()

    def pilot(self, study: Study) -> Lengths:
        """Ordinary runs of a coarse level say nothing of a long return period, so they are as few as the finest's."""
        lengths = self._otherwise.pilot(study)
        if self.campaign.method.pilot or not self.aims_at_periods:
            return lengths
        return {column: min(length, self.tuning.search_pilot) for column, length in lengths.items()}

    def readable_as(self, study: Study, lengths: Lengths) -> list[Study]:
        """A stage whose runs were cut short may know less than the one before it."""
        stage = study.shape.stage
        is_whole = stage is not None and lengths.get(study.main, 0) >= (stage.first_runs or 0)
        studies = super().readable_as(study, lengths)
        if not study.is_aimed or is_whole:
            return studies
        stages = sorted(aimed_stages(study, lengths), key=lambda stage: -forecast_of(stage, study, lengths).precision)
        return [*(study.changed(stage=stage) for stage in stages), *studies]

    def _in_charge(self, study: Study) -> Learner:
        """Of all but the decisions."""
        return Learner(self.target) if study.is_aimed else self._otherwise

    def settled(self, estimate: Estimate) -> Study:
        return self._in_charge(estimate.study).settled(estimate)

    def excess(self, estimate: Estimate) -> float | None:
        return self._in_charge(estimate.study).excess(estimate)

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        if not self._has_few_inputs:
            return self._otherwise.decide(estimate, spendable)
        aimed = AimedStages(self.target, estimate, spendable)
        decision = aimed.next_step()
        if decision:
            return decision
        if estimate.study.is_aimed:
            estimate = Estimate.of(estimate.study.without_stage(), estimate.lengths)
        if aimed.is_unexplained and isinstance(self._otherwise, SearchIfRare):
            return self.target.decide(estimate, spendable)  # A search among such inputs would only give heavy weights.
        return self._otherwise.decide(estimate, spendable)

    def runs_needed(self, estimate: Estimate, factor: float) -> int:
        """At the finest level and in all, for this multiple of epsilon."""
        return AimedStages(self.target, estimate).runs_needed(factor)

    def beyond_the_budget(self, estimate: Estimate) -> Lengths:
        study = estimate.study
        will_aim = self.aims_at_periods and not study.shape.stage and not aimed_stages(study, estimate.lengths)
        if study.is_aimed or will_aim:
            return AimedStages(self.target, estimate).beyond_the_budget()
        return self._otherwise.beyond_the_budget(estimate)

    def refusal(self, estimate: Estimate, forecast: Lengths) -> str:
        return self._in_charge(estimate.study).refusal(estimate, forecast)

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        study = estimate.study
        warnings = self._in_charge(study).warnings(estimate, levels)
        for name, summary in estimate.fields.items():
            if study.is_aimed and self.campaign.tails and not summary.cells:
                warnings.append(
                    f"{name}: no run has changed any cell, not even the severe ones. A flood that needs several inputs "
                    "in a narrow range may have been missed. If you expect a flood, check the inputs' units and datum"
                )
        return warnings

    def reason(self, study: Study) -> str | None:
        if not study.shape.stage and self.aims_at_periods:
            return study.shape.reason
        return self._in_charge(study).reason(study)


class AimedMeans(HazardMaps):
    """The means of alternatives, or their differences. The same stages aim at where their emulator errs."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._otherwise = Learner(target)

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        is_of_means = campaign.target.exceed is None and not campaign.tails
        may_aim = campaign.keeps_aimed_runs and not has_own_proposals(campaign)
        return campaign.has_alternatives and is_of_means and may_aim

    def pilot(self, study: Study) -> Lengths:
        """The finest level's is short, since aimed runs teach more. If they do not pay, a later round adds to it."""
        lengths = self._otherwise.pilot(study)
        if self.campaign.method.pilot:
            return lengths
        finest = study.estimator.differences[-1].plus.stream
        most = self.tuning.search_pilot
        return {column: min(length, most) if column.stream == finest else length for column, length in lengths.items()}

    def reason(self, study: Study) -> str | None:
        stage = study.shape.stage
        if not stage or not stage.emulator or not study.is_aimed:
            return self._otherwise.reason(study)
        samples = sum(stage.emulator.runs.values())
        return (
            f"The estimates are those of an emulator of {samples:,} earlier samples in all alternatives, corrected by "
            "fresh, aimed runs at the finest level"
        )
