"""Opening a campaign directory to read it, which is safe while a driver runs."""

import copy
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from mlmf_hpc.analysis import history
from mlmf_hpc.config import contrasts
from mlmf_hpc.config.alternatives import Alternative
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.contrasts import Contrast, View
from mlmf_hpc.config.distributions import Constant
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Lengths, at_least
from mlmf_hpc.messages import Message
from mlmf_hpc.planning.planner import Planner
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sources.alternatives.cells import FieldOfOne
from mlmf_hpc.sources.alternatives.runs import AlternativeRuns, ComparedRuns
from mlmf_hpc.sources.reweighting import Reweighting, Scenario
from mlmf_hpc.sources.runs import CampaignRuns, FieldRuns
from mlmf_hpc.sources.stored_runs import StoredRuns
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.gaps import GapsSkipped
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.manifest import Manifest
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import DamagedShard
from mlmf_hpc.store.stages import Stages

T = TypeVar("T")
# A running driver may merge shards away while they are being read.
MAX_REREADS = 50


@dataclass
class StoredCampaign:
    """With alternatives, its planner is of what the target needs, unless this came from `showing` or `viewing`."""

    campaign: Campaign
    store: Store
    ledger: Ledger
    reweighting: Reweighting | None = None  # then `campaign` has the new inputs

    def __post_init__(self) -> None:
        sampled = self.reweighting.sampled if self.reweighting else self.campaign
        self.alternative: Alternative | None = None  # if only its outputs are shown
        self._alternative_runs: AlternativeRuns | None = None
        stages = Stages(self.directory)
        if self.campaign.alternatives:
            runs_of = partial(StoredRuns, store=self.store, reweighting=self.reweighting, stages=stages)
            self._alternative_runs = AlternativeRuns(sampled, runs_of, stages, self.reweighting)
            self._of_target = self._planner_of(contrasts.of_target(self.campaign))
        else:
            self._of_target = Planner.of(self.campaign, StoredRuns(sampled, self.store, self.reweighting, stages))
        self._first_planner = self._of_target

    def _planner_of(self, view: View) -> Planner:
        assert self._alternative_runs
        return Planner.of(view.campaign, ComparedRuns(view, self._alternative_runs))

    def viewing(self, view: View) -> "StoredCampaign":
        """The same runs, with this view's outputs."""
        other = self.for_the_target()
        other._first_planner = self._planner_of(view)
        return other

    def for_the_target(self) -> "StoredCampaign":
        """As it was opened."""
        other = copy.copy(self)
        other.alternative = None
        other._first_planner = self._of_target
        return other

    def field_in(self, alternative: Alternative, name: str) -> FieldRuns:
        assert self._alternative_runs
        return FieldOfOne(self._alternative_runs.field(alternative, name), self._alternative_runs.failed)

    def showing(
        self, option: str | None = None, scenario: str | None = None, against: str | None = None
    ) -> "StoredCampaign":
        """With the outputs of one alternative, by default the first; or with their differences from another's."""
        if (option, scenario, against) == (None, None, None) and (self.alternative or not self.campaign.alternatives):
            return self
        alternative = contrasts.chosen(self.campaign, option, scenario)
        if against is None:
            shown = self.viewing(contrasts.of_one(self.campaign, Contrast.of(alternative)))
            shown.alternative = alternative
            return shown
        baseline = contrasts.baseline_of(self.campaign, alternative, against)
        if baseline is alternative:
            raise InputError(
                Message(
                    "{--against} would compare {name} with itself; name the other with {--option} or {--scenario}",
                    name=alternative.label,
                )
            )
        return self.viewing(contrasts.of_one(self.campaign, Contrast.between(alternative, baseline)))

    def _settled(self, first: Planner) -> Planner:
        return first.reshaped(history.shape(self.ledger, self.campaign, self._of_target.study.shape))

    @property
    def planner(self) -> Planner:
        """With the shape that the ledger last settled on."""
        return self._settled(self._first_planner)

    @property
    def study(self) -> Study:
        return self.planner.study

    @classmethod
    def open(cls, path: str | os.PathLike[str], inputs: Scenario | None = None) -> "StoredCampaign":
        """With `inputs`, results are those under other distributions."""
        place = Directory(Path(path))
        manifest = Manifest.read(place)
        directory = manifest.naming(place)
        campaign = manifest.stored_campaign(directory)
        # The ledger comes first, so the store has every run of each round that the ledger calls finished.
        ledger = Ledger(directory)
        if inputs is None:
            return cls(campaign, Store(directory), ledger)
        reweighting = Reweighting(campaign, inputs)
        _check_can_be_reweighted(reweighting)
        return cls(reweighting.campaign, Store(directory), ledger, reweighting)

    @property
    def directory(self) -> Directory:
        return self.store.directory

    def ordered(self) -> Lengths:
        """The samples of the present round."""
        return history.starting_lengths(self.ledger, self._settled(self._of_target), self.store)

    def ordered_runs(self) -> Lengths:
        """Of every variant."""
        ordered = self.ordered()
        runs = self.campaign.runs_for(ordered)
        return at_least(self.store.available(self.campaign.runs_for(self._longer_before(ordered))), runs)

    def _longer_before(self, ordered: Lengths) -> Lengths:
        """Alternatives that were there first may have more samples than a later one has needed."""
        planner = self._settled(self._of_target)
        if not self.campaign.alternatives or planner.study.shape.stage or planner.target.is_fixed:
            return {}
        ever = history.ever_planned(self.ledger)
        return {column: ever[column] for column, length in ordered.items() if ever.get(column, 0) > length}

    def lengths(self) -> Lengths:
        """The samples that estimates use."""
        ordered = self.ordered()
        lengths = self._of_target.study.runs.available(ordered)
        if not self.alternative or not self._alternative_runs:
            return lengths
        return at_least(self._alternative_runs.available_in(self.alternative, self._longer_before(ordered)), lengths)

    def has_runs(self, lengths: Lengths) -> bool:
        if self.alternative and self._alternative_runs:
            return self._alternative_runs.available_in(self.alternative, lengths) == lengths
        return self._of_target.study.runs.available(lengths) == lengths

    def runs_in(self, alternative: Alternative) -> CampaignRuns:
        assert self._alternative_runs
        return self._alternative_runs.of(alternative)

    def runs_of(self, variant: str) -> CampaignRuns:
        """With the inputs and the totals of the first alternative that runs it."""
        if self._alternative_runs:
            return self._alternative_runs.of_variant(variant)
        return self.study.runs

    def provisional_planner(self, lengths: Lengths, skips_gaps: bool) -> Planner:
        """For a round that is not over. It shares nothing with the campaign's own, and so cannot change an answer."""
        store = GapsSkipped(self.store, lengths) if skips_gaps else self.store
        return StoredCampaign(self.campaign, store, self.ledger).planner

    def reading(self, read: Callable[["StoredCampaign"], T]) -> T:
        """Call `read`, and again if a shard was merged away under it or proved to be damaged."""
        for _ in range(MAX_REREADS):
            try:
                return read(self)
            except FileNotFoundError:
                self.store.scan()
            except DamagedShard as damage:
                self.store.damaged[damage.name] = damage
                self.store.scan()
        return read(self)


def _check_can_be_reweighted(reweighting: Reweighting) -> None:
    """All alternatives share their weights."""
    for alternative in reweighting.sampled.alternatives:
        for name, spec in alternative.inputs.items():
            if name in reweighting.changed or not isinstance(spec, Constant):
                raise InputError(
                    Message(
                        "{--inputs} cannot be used, since {label} has its own {name}; add a scenario for the change",
                        label=alternative.label,
                        name=name,
                    )
                )
