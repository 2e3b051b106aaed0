"""A campaign's runs, seen through one shape."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.allocation import balanced
from mlmf_hpc.estimators.columns import Column, Fidelity, Hierarchy, Lengths, Variables
from mlmf_hpc.estimators.protocol import Estimator
from mlmf_hpc.estimators.staged import EmulatorPoints, Staged
from mlmf_hpc.inference import released
from mlmf_hpc.inference.estimation import VALUE, Integrand
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.planning.shape import Layout, Shape
from mlmf_hpc.sampling.roles import Role, Stream
from mlmf_hpc.sources.emulators import emulator_of
from mlmf_hpc.sources.emulators.common import CampaignEmulator
from mlmf_hpc.sources.outputs import Basis, Outputs, SumsSoFar
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.store.stages import Phase, Stage
from mlmf_hpc.tuning import Tuning


class Study:
    """It never changes: `reshaped` gives another, which shares all that this one has read and fitted."""

    def __init__(
        self,
        campaign: Campaign,
        runs: CampaignRuns,
        shape: Shape,
        layout_of: Callable[[Shape], Layout],
        tuning: Tuning,
        can_stop_early: bool,
    ) -> None:
        self.campaign = campaign
        self.runs = runs
        self.tuning = tuning
        self.shape = shape
        self.can_stop_early = can_stop_early
        self.is_field = np.array([output.field for output in campaign.outputs])
        self.targeted = np.array(campaign.targeted)
        self.names = np.array(campaign.output_names)
        self._layout_of = layout_of
        self._layout = layout_of(shape)
        self.remembered: dict[str, Array] = {}  # a caller's own results, which hold for every shape
        self._latest_emulator: dict[Stream, CampaignEmulator] = {}
        self._latest_outputs: dict[Hashable, Outputs] = {}

        # The mean that the target is about: of the outputs, or of their exceeding a threshold.
        self.thresholds: Array | None = None
        self.integrand: Integrand = VALUE
        self.integrands_of_fields = {output.name: VALUE for output in campaign.fields}
        if campaign.target.exceed is not None:
            self.thresholds = np.array(campaign.by_output(campaign.target.exceed))
            self.integrand = Exceeds(self.thresholds)
            for name, threshold in zip(self.names[self.is_field].tolist(), self.thresholds[self.is_field], strict=True):
                self.integrands_of_fields[name] = Exceeds(threshold)
        self._sums = SumsSoFar(self.integrand)

    def reshaped(self, shape: Shape) -> "Study":
        if shape.stage and not self._has_imports_of(shape.stage):
            shape = replace(shape, stage=None)
        if shape == self.shape:
            return self
        other = copy.copy(self)
        other.shape = shape
        other._layout = self._layout_of(shape)
        if shape.stage:
            self.runs.stages[shape.stage.stream] = shape.stage
            other._layout = other._with_stage(shape.stage)
        return other

    def changed(self, **choices: object) -> "Study":
        """With these parts of its shape replaced."""
        return self.reshaped(replace(self.shape, **choices))  # type: ignore[arg-type]

    def without_stage(self) -> "Study":
        return self.changed(stage=None)

    def _has_imports_of(self, stage: Stage) -> bool:
        """They may have been removed, or lack an output that is new."""
        imported = {column: n for column, n in stage.training_runs.items() if column.stream.role is Role.IMPORTED}
        return self.runs.available(imported) == imported

    def _with_stage(self, stage: Stage) -> Layout:
        if stage.controls is None:
            return self._layout
        points = None
        if stage.emulator and stage.least_points and stage.point_limits:
            points = EmulatorPoints(stage.least_points, *stage.point_limits)
        elif stage.emulator:
            points = released.emulator_points(stage.least_points, bool(self.campaign.fields))
        controls = tuple(fidelity.on(stage.stream) for fidelity in stage.controls)
        estimator = Staged(self.finest.on(stage.stream), controls, points, stage.proposal is not None, self.tuning)
        # The levels' runs still tell of the bias, unless a proposal aims elsewhere.
        differences = estimator.differences if stage.proposal else self.differences
        return Layout(self.hierarchy, estimator, differences)

    @property
    def hierarchy(self) -> Hierarchy:
        return self._layout.hierarchy

    @property
    def estimator(self) -> Estimator:
        return self._layout.estimator

    @property
    def differences(self) -> Variables:
        return self._layout.differences

    @property
    def finest(self) -> Fidelity:
        return self.hierarchy.finest

    @property
    def main(self) -> Column:
        """The estimator's coarsest column of the high-fidelity model."""
        return self.estimator.differences[0].plus

    @property
    def is_staged(self) -> bool:
        """Whether the estimate rests on a stage's stream."""
        return bool(self.shape.stage and self.shape.stage.gives_estimate)

    @property
    def is_aimed(self) -> bool:
        """Whether that stage is one of a hazard map."""
        return self.shape.stage is not None and self.shape.stage.phase is Phase.AIM

    @property
    def emulator(self) -> CampaignEmulator | None:
        stage = self.shape.stage
        if not stage or not stage.emulator:
            return None
        if stage.stream not in self._latest_emulator:
            self._latest_emulator.clear()
            self._latest_emulator[stage.stream] = emulator_of(self.campaign, self.runs, stage.emulator, self.tuning)
        return self._latest_emulator[stage.stream]

    @property
    def _probes(self) -> Column:
        return self.finest.on(self.main.stream.for_probes())

    def _chosen_column(self, lengths: Lengths) -> Column | None:
        """The one that shows what the estimate's own samples may have missed: a stage's probes, or else the corners."""
        if self.is_staged:
            return self._probes if self._probes in lengths else None
        chosen = [column for column, length in lengths.items() if column.stream.role is Role.TRAINING and length]
        of_model = [column for column in chosen if column.model == self.main.model]
        corners = [column for column in of_model if self.runs.stages[column.stream].explores_corners]
        return max(corners, key=lambda column: (lengths[column], column.level == self.main.level), default=None)

    def can_estimate(self, lengths: Lengths) -> bool:
        if self._layout.chances is not None:
            # The first rows of a file are no random sample of it.
            return lengths.get(self.main, 0) >= len(self._layout.chances)
        if self.shape.stage and self.is_staged:
            stage = self.shape.stage
            has_too_few = lengths.get(self.main, 0) < (stage.least_runs or self.tuning.least_fresh_runs)
            lacks_probes = lengths.get(self._probes, 0) < stage.probes and not self.is_aimed
            # A later alternative may have made more than the catalogue's events uncertain.
            if stage.has_every_event and self.campaign.random_inputs:
                return False
            if has_too_few or lacks_probes or self.runs.available(stage.training_runs) != stage.training_runs:
                return False
        return all(variable.length(lengths) >= 2 for variable in self.differences)

    def outputs(self, lengths: Lengths) -> Outputs:
        stage = self.shape.stage and self.shape.stage.stream
        key = replace(self.shape, reason=None, stage=None), stage, tuple(lengths.items())
        if key not in self._latest_outputs:
            basis = Basis(
                campaign=self.campaign,
                runs=self.runs,
                estimator=self.estimator,
                tuning=self.tuning,
                emulator=self.emulator,
                chosen=self._chosen_column(lengths),
                chances=self._layout.chances,
                can_stop_early=self.can_stop_early,
                weighing=self.shape.weighing,
            )
            self._latest_outputs.clear()
            self._latest_outputs[key] = Outputs(basis, lengths, self._sums)
        return self._latest_outputs[key]

    def threshold_of(self, name: str) -> float | None:
        """That of the target."""
        exceed = self.campaign.target.exceed
        return exceed.get(name) if isinstance(exceed, dict) else exceed

    def epsilon(self, size: Array) -> Array | None:
        """In the outputs' own units, for outputs of this size. It is infinite for one that has no target."""
        target = self.campaign.target
        if target.epsilon is None:
            return None
        scale = np.where(self.targeted & target.relative, np.abs(size), 1)
        return np.where(self.targeted, np.array(self.campaign.by_output(target.epsilon)) * scale, np.inf)

    def balanced(self, lengths: Lengths) -> Lengths:
        """With those of Sobol points rounded up to whole powers of two."""
        sobol = self.runs.sampler.sobol
        return {column: balanced(n) if column.stream.is_sobol(sobol) else n for column, n in lengths.items()}

    def cost_of(self, lengths: Lengths, beyond: Lengths | None = None) -> float:
        """Core-seconds as the allocation counts them, of the runs in `lengths` that `beyond` lacks."""
        return _total(self.runs.cost, lengths, beyond or {})

    def core_seconds(self, lengths: Lengths, beyond: Lengths | None = None) -> float:
        """As measured, of the runs in `lengths` that `beyond` lacks."""
        return _total(self.runs.measured_cost, lengths, beyond or {})


def _total(cost: Callable[[Column], float], lengths: Lengths, beyond: Lengths) -> float:
    return sum(max(length - beyond.get(column, 0), 0) * cost(column) for column, length in lengths.items())
