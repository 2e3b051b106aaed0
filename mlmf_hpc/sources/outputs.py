"""All of a campaign's outputs under one design: the scalars together, and each field by itself."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.protocol import Estimator
from mlmf_hpc.inference import released
from mlmf_hpc.inference.calibration import Calibrated, Calibrations, calibrations
from mlmf_hpc.inference.design import ChosenRuns, Design
from mlmf_hpc.inference.estimation import Estimation, Integrand, chance_of_success
from mlmf_hpc.inference.released import Weighing
from mlmf_hpc.inference.samples import RunningSums
from mlmf_hpc.inference.source import Emulation, KeptRows
from mlmf_hpc.numerics import VALUES_IN_CACHE
from mlmf_hpc.sources import proposals
from mlmf_hpc.sources.alternatives.cells import ContrastCells
from mlmf_hpc.sources.cell_runs import CellRuns
from mlmf_hpc.sources.contrast_estimation import ContrastEstimation
from mlmf_hpc.sources.emulators.common import CampaignEmulator, ErrorPoints
from mlmf_hpc.sources.emulators.of_floods import EmulatorOfFloods
from mlmf_hpc.sources.field_cells import FieldReader
from mlmf_hpc.sources.field_estimation import FieldEstimation, ReleasedField
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.tuning import Tuning

# An emulator's cost beside a run's: so little that the allocation never stints on it.
_RELATIVE_COST = 1e-9


@dataclass(frozen=True)
class Basis:
    """What an estimate rests on, besides the lengths of its columns."""

    campaign: Campaign
    runs: CampaignRuns
    estimator: Estimator
    tuning: Tuning
    emulator: CampaignEmulator | None = None
    chosen: Column | None = None  # runs that were chosen to show what the estimate's own may have missed
    chances: Array | None = None  # of each sample, if the runs are all the events that there are
    can_stop_early: bool = True
    weighing: Weighing = Weighing.CALIBRATED


class SumsSoFar:
    """The moments of the target's integrand, from one round to the next. They hold while the calibrations do."""

    def __init__(self, integrand: Integrand) -> None:
        self._integrand = integrand
        self._sums = RunningSums()
        self._calibrations: list[Any] = []

    def under(self, by_model: Calibrations) -> dict[Integrand, RunningSums]:
        numbers = [(model, np.concatenate(calibration).tolist()) for model, calibration in by_model.items()]
        if numbers != self._calibrations:
            self._sums = RunningSums()
            self._calibrations = numbers
        return {self._integrand: self._sums}


class _Scalars:
    """A source with a cell for each output. A field stands here as its mean."""

    def __init__(self, basis: Basis, error_points: ErrorPoints | None = None) -> None:
        self.width = basis.runs.width
        self._runs = basis.runs
        self._emulator = basis.emulator
        self._error_points = error_points

    def values(self, column: Column, start: int, stop: int) -> Array:
        if self._emulator and column.is_emulated:
            return self._emulator.values(column, start, stop)
        return np.asarray(self._runs.values(column, start, stop), float)

    def emulator_error(self) -> Emulation | None:
        if self._emulator is None or self._error_points is None:
            return None
        return self._emulator.error(self._error_points)


class Outputs:
    def __init__(self, basis: Basis, lengths: Lengths, sums: SumsSoFar | None = None) -> None:
        self._basis = basis
        self._sums = sums
        self._fields: dict[str, FieldEstimation] = {}
        self.design = _design(basis, lengths)
        self.remembered: dict[Hashable, Any] = {}  # a caller's own results from these runs

    @cached_property
    def _error_points(self) -> ErrorPoints | None:
        emulator = self._basis.emulator
        return emulator.error_points(self.design.main, self.design.lengths) if emulator else None

    @cached_property
    def _released_design(self) -> Design | None:
        if self._basis.weighing == Weighing.CALIBRATED:
            return None
        return _with_success(released.design_of(self.design, self._basis.weighing), self._basis)

    @cached_property
    def scalars(self) -> Estimation:
        source = _Scalars(self._basis, self._error_points)
        by_model = calibrations(source, self.design)
        as_released = None
        if self._released_design:
            released_source = Calibrated(source, released.calibrations(source, self._released_design))
            as_released = Estimation(released_source, self._released_design)
        running_sums = None
        # An emulator's chances change with its fresh runs.
        if self._sums and not self._basis.emulator:
            running_sums = self._sums.under(by_model)
        return Estimation(Calibrated(source, by_model), self.design, running_sums=running_sums, as_released=as_released)

    def field(self, name: str) -> FieldEstimation:
        if name not in self._fields:
            self._fields[name] = self._field(self._basis.runs.fields[name], name)
        return self._fields[name]

    def _field(self, cells: CellRuns, name: str) -> FieldEstimation:
        if not self._released_design or isinstance(cells, ContrastCells):
            return self.derived(cells, name)
        reader = self._reader(cells, name)
        released_reader = FieldReader(cells, self._released_design, reader.emulated, self._error_points)
        return FieldEstimation(reader, ReleasedField(released_reader))

    def derived(self, cells: CellRuns, field: str) -> FieldEstimation:
        """Of cells that are computed from a field's, such as each building's damage."""
        reader = self._reader(cells, field)
        if isinstance(cells, ContrastCells):
            return ContrastEstimation(reader, [self._reader(part, field) for part in cells.parts], cells.contrast)
        return FieldEstimation(reader)

    def _reader(self, cells: CellRuns, field: str) -> FieldReader:
        emulator = self._basis.emulator
        return FieldReader(cells, self.design, emulator.field(field, cells) if emulator else None, self._error_points)


def _design(basis: Basis, lengths: Lengths) -> Design:
    runs = basis.runs
    tuning = basis.tuning

    def cost(column: Column) -> float:
        if column.is_emulated:
            return _RELATIVE_COST * runs.cost(basis.estimator.differences[0].plus)
        return runs.cost(column)

    # With thousands of outputs, fewer samples are looked at one by one, which keeps a round quick.
    evidence_samples = np.clip(VALUES_IN_CACHE // runs.width, tuning.evidence_samples // 8, tuning.evidence_samples)
    design = Design(
        estimator=basis.estimator,
        lengths=basis.estimator.completed(lengths),
        all_lengths=lengths,
        cost=cost,
        tuning=tuning,
        evidence_samples=int(evidence_samples),
        uses_sobol_points=runs.sampler.sobol,
        can_stop_early=basis.can_stop_early,
        has_failures=runs.has_failures(lengths),
        chosen=_chosen_runs(basis, lengths),
    )
    if isinstance(basis.emulator, EmulatorOfFloods):
        # Its chosen runs only explore, for the next emulator.
        training = basis.emulator.training
        design = replace(design, chosen=None, training_weights=training.weights * training.is_random)
        design = replace(design, has_every_event=basis.emulator.events > 0)
        if runs.stages[design.main.stream].aims_at_means:
            design = replace(design, chosen_weights=basis.emulator.weights_at_chosen_runs(design.main.stream))
    is_proposed = runs.sampler.proposal(design.main.stream) is not None
    if basis.chances is not None:
        ratios = basis.chances * len(basis.chances)
        design = replace(design, is_exact=True, read_weights=lambda column, start, stop: ratios[start:stop])
    elif runs.sampler.inputs.weighted or runs.sampler.reweighting or is_proposed:
        design = _with_weights(design, basis)
    if is_proposed:
        design = replace(design, has_learnt_proposal=True, scarce_chance=0.0)
    return _with_success(design, basis)


def _chosen_runs(basis: Basis, lengths: Lengths) -> ChosenRuns | None:
    if basis.chosen is None:
        return None
    sampler = basis.runs.sampler
    count = lengths[basis.chosen]
    _, weights = sampler.weighted(basis.chosen.stream, 0, count)
    chances = sampler.space.rarest_chances(sampler.scores(basis.chosen.stream, 0, count))
    return ChosenRuns(basis.chosen, chances, weights, are_probes=basis.emulator is not None)


def _with_success(design: Design, basis: Basis) -> Design:
    if not design.has_failures:
        return design
    return replace(design, success=chance_of_success(_Scalars(basis), design))


def _with_weights(design: Design, basis: Basis) -> Design:
    runs = basis.runs
    lengths = design.all_lengths

    def read_weights(column: Column, start: int, stop: int) -> Array:
        if basis.emulator and column.is_emulated:
            _, weights = basis.emulator.samples(column.stream, start, stop)
            return weights
        return np.asarray(runs.weights(column, start, stop))

    longest = proposals.longest_of(basis.estimator, lengths)
    return replace(
        design,
        read_weights=KeptRows(read_weights, VALUES_IN_CACHE),
        left_out=runs.left_out,
        scarce_chance=sum(proposals.scarce_types(basis.campaign, runs, lengths[longest], basis.tuning).values()),
        witnesses=functools.cache(lambda: proposals.witnesses(runs, longest, lengths, basis.tuning)),
        scouting=proposals.scouting_columns(runs, lengths),
    )
