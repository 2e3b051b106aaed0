"""The runs of all alternatives, and a view of them as the runs of one campaign."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config import contrasts
from mlmf_hpc.config.alternatives import Alternative
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.contrasts import Compared, Contrast, View
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.inference.source import has_succeeded
from mlmf_hpc.sources.alternatives.cells import ContrastField, FieldOfOne
from mlmf_hpc.sources.reweighting import Reweighting
from mlmf_hpc.sources.runs import CampaignRuns, FieldRuns
from mlmf_hpc.store.stages import Stages


def _in(alternative: Alternative, column: Column) -> Column:
    """A model that the campaign no longer has stays as it is."""
    variant = alternative.models.get(column.model)
    return column._replace(model=variant.name) if variant else column


class AlternativeRuns:
    """Its columns are of the user's models. A sample that failed in one alternative counts as skipped in all."""

    def __init__(
        self,
        campaign: Campaign,
        runs_of: Callable[[Campaign], CampaignRuns],
        stages: Stages,
        reweighting: Reweighting | None = None,
    ) -> None:
        """`runs_of` takes the campaign as it is in one alternative."""
        self.campaign = campaign
        self.stages = stages
        self.sampler = replace(stages.sampler(contrasts.of_target(campaign).campaign), reweighting=reweighting)
        self._runs: dict[Alternative, CampaignRuns] = {}
        for alternative in campaign.alternatives:
            alike = (
                each for each in self._runs if each.has_runs_of(alternative) and each.outputs == alternative.outputs
            )
            twin = next(alike, None)
            self._runs[alternative] = self._runs[twin] if twin else runs_of(campaign.in_alternative(alternative))

    @property
    def first(self) -> CampaignRuns:
        return self._runs[self.campaign.alternatives[0]]

    def of(self, alternative: Alternative) -> CampaignRuns:
        return self._runs[alternative]

    def of_variant(self, variant: str) -> CampaignRuns:
        """Those of the first alternative that runs it, or else of the first of all."""
        for alternative, runs in self._runs.items():
            if any(model.name == variant for model in alternative.models.values()):
                return runs
        return self.first

    def variants(self, column: Column) -> dict[Column, CampaignRuns]:
        """The distinct columns that make up this one, each with the runs that hold it."""
        return {_in(alternative, column): runs for alternative, runs in self._runs.items()}

    def field(self, alternative: Alternative, name: str) -> FieldRuns:
        return self._runs[alternative].fields[name]

    def values(self, alternative: Alternative, column: Column, start: int, stop: int) -> Array:
        """As `CampaignRuns.values`, whatever happened in the others."""
        return self._runs[alternative].values(_in(alternative, column), start, stop)

    def weights(self, alternative: Alternative, column: Column, start: int, stop: int) -> Array | None:
        return self._runs[alternative].weights(_in(alternative, column), start, stop)

    def available_in(self, alternative: Alternative, lengths: Lengths) -> Lengths:
        own = self._runs[alternative].available({_in(alternative, column): n for column, n in lengths.items()})
        return {column: own[_in(alternative, column)] for column in lengths}

    def failed(self, column: Column, start: int, stop: int) -> Array:
        """Which samples failed in any alternative that has run them."""
        failed = np.zeros(stop - start, bool)
        for own, runs in self.variants(column).items():
            [count] = runs.available({own: stop}).values()
            if count > start and runs.has_failures({own: count}):
                failed[: count - start] |= ~has_succeeded(runs.values(own, start, count))
        return failed


class ComparedRuns:
    """With a view's outputs. A run here is a sample in every alternative; see `CampaignRuns` for the methods."""

    def __init__(self, view: View, alternatives: AlternativeRuns) -> None:
        self.view = view
        self.alternatives = alternatives
        self.sampler = alternatives.sampler
        self.stages = alternatives.stages
        self.width = len(view.outputs)
        self.left_out = alternatives.first.left_out
        self.imported: Lengths = {}

    @cached_property
    def fields(self) -> dict[str, FieldRuns]:
        pairs = zip(self.view.campaign.output_names, self.view.outputs, strict=True)
        return {name: self.field_of(compared) for name, compared in pairs if compared.output.field}

    def field_of(self, compared: Compared) -> FieldRuns:
        output, contrast = compared
        parts = [
            FieldOfOne(self.alternatives.field(alternative, output.name), self.alternatives.failed)
            for alternative in contrast.alternatives
        ]
        return ContrastField(parts, contrast) if contrast.is_difference else parts[0]

    @cached_property
    def positions(self) -> dict[Contrast, list[int]]:
        """Of each contrast's outputs."""
        positions: dict[Contrast, list[int]] = {}
        for position, compared in enumerate(self.view.outputs):
            positions.setdefault(compared.contrast, []).append(position)
        return positions

    @cached_property
    def own_positions(self) -> Array:
        """For each output, its position among the user's."""
        by_name = {name: position for position, name in enumerate(self.alternatives.campaign.output_names)}
        return np.array([by_name[compared.output.name] for compared in self.view.outputs])

    def values(self, column: Column, start: int, stop: int) -> Array:
        alternatives = dict.fromkeys(each for contrast in self.positions for each in contrast.alternatives)
        read = {alternative: self.alternatives.values(alternative, column, start, stop) for alternative in alternatives}
        values = np.zeros((stop - start, self.width))
        for contrast, positions in self.positions.items():
            parts = [read[alternative][:, self.own_positions[positions]] for alternative in contrast.alternatives]
            values[:, positions] = contrast.combined(parts)
        values[self.alternatives.failed(column, start, stop)] = np.nan
        return values

    def weights(self, column: Column, start: int, stop: int) -> Array | None:
        return self.alternatives.weights(self.view.outputs[0].contrast.alternatives[0], column, start, stop)

    def imported_inputs(self, column: Column, stop: int) -> Array:
        raise KeyError(column)

    def has_failures(self, lengths: Lengths) -> bool:
        return any(
            runs.has_failures({own: length})
            for column, length in lengths.items()
            for own, runs in self.alternatives.variants(column).items()
        )

    def available(self, lengths: Lengths) -> Lengths:
        return {
            column: min(runs.available({own: length})[own] for own, runs in self.alternatives.variants(column).items())
            for column, length in lengths.items()
        }

    def cost(self, column: Column) -> float:
        return sum(runs.cost(own) for own, runs in self.alternatives.variants(column).items())

    def measured_cost(self, column: Column) -> float:
        return sum(runs.measured_cost(own) for own, runs in self.alternatives.variants(column).items())

    def stored_bytes(self, column: Column) -> float:
        return sum(runs.stored_bytes(own) for own, runs in self.alternatives.variants(column).items())
