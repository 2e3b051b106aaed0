"""The emulator of a campaign that has alternatives.

Each field has one for all of them, so the errors of two alternatives' maps mostly cancel. A scalar of any contrast is a
blend of up to three predictions: from the inputs, from the water that the field's emulator gives, and from a process
across the alternatives. None of them depends on which other contrasts are estimated.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config.alternatives import Alternative
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.contrasts import Compared, Contrast
from mlmf_hpc.config.distributions import Constant
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.emulation import floods
from mlmf_hpc.emulation.across import AcrossAlternatives
from mlmf_hpc.emulation.emulator import Examples, Hyperparameters, InputScaling
from mlmf_hpc.emulation.floods import FloodEmulator, floor_of
from mlmf_hpc.numerics import evenly_chosen
from mlmf_hpc.sources.alternatives.runs import ComparedRuns
from mlmf_hpc.sources.emulators.common import TrainingRuns
from mlmf_hpc.sources.emulators.of_floods import EmulatorOfFloods, FittedOutputs


class _Member(NamedTuple):
    """One prediction of some scalars."""

    levels: Callable[[Array], Array]
    left_out: Array


class _Known(NamedTuple):
    training_values: Array
    floor: Array
    left_out: Array

    @property
    def left_out_errors(self) -> Array:
        return np.maximum(self.left_out, self.floor) - self.training_values


class _Blend(FittedOutputs):
    """The members predict the values times `signs`, so that one which rests at its highest has a floor instead."""

    def __init__(
        self, positions: list[int], emulator: FloodEmulator, values: Array, signs: Array, members: Sequence[_Member]
    ) -> None:
        self.positions = positions
        self.emulator = emulator
        self._signs = signs
        self._members = members
        self._floor = floor_of(signs * values)
        errors = np.array([np.maximum(member.left_out, self._floor) - signs * values for member in members])
        squares = (errors**2).mean(axis=1)
        # The members' errors are much alike, so a worse one helps little: it counts as its variance to the -2.
        weights = ratio(squares.min(axis=0), squares, otherwise=1) ** 2
        self._weights = weights / weights.sum(axis=0)
        left_out = self._as_given(self._blended([member.left_out for member in members]))
        self.cells = _Known(values, np.where(signs > 0, self._floor, -np.inf), left_out)

    def _blended(self, by_member: Sequence[Array]) -> Array:
        return np.einsum("mc,msc->sc", self._weights, np.array(by_member))

    def _as_given(self, levels: Array) -> Array:
        return np.where(self._signs > 0, levels, -np.maximum(levels, self._floor))

    def unbounded_levels(self, inputs: Array, cells: Array | slice = slice(None)) -> Array:
        return self._blended([member.levels(inputs) for member in self._members])[:, cells]

    def levels(self, inputs: Array, cells: Array | slice = slice(None)) -> Array:
        return self._as_given(self.unbounded_levels(inputs))[:, cells]


def _member(emulator: FloodEmulator, values: Array) -> _Member:
    fitted = emulator.cells(values)
    return _Member(lambda inputs: fitted.levels(emulator.basis(inputs)), fitted.left_out)


class EmulatorOfAlternatives(EmulatorOfFloods):
    _runs: ComparedRuns

    @cached_property
    def _settings(self) -> Hyperparameters:
        """By a field's name, and by that of a scalar in a contrast. Fitting adds to it."""
        return defaultdict(dict, {name: dict(settings) for name, settings in self._given.hyperparameters.items()})

    @property
    def _whole(self) -> Campaign:
        return self._runs.alternatives.campaign

    def _examples_of_all(self, runs: TrainingRuns, field: Output) -> Examples:
        """Cells from every alternative. If none has varied, one of zeros stands in."""
        distinct = {each.models[self._whole.models[0].name].name: each for each in self._whole.alternatives}
        parts = [self._runs.field_of(Compared(field, Contrast.of(each))) for each in distinct.values()]
        cells = np.hstack([runs.varying_cells(part, self._tuning) for part in parts])
        cells = cells[:, evenly_chosen(np.arange(cells.shape[1]), self._tuning.most_learnt_cells)]
        return Examples(runs.inputs, cells if cells.size else np.zeros((runs.count, 1)))

    @cached_property
    def _of_field(self) -> Callable[[str], FloodEmulator]:
        """By the user's name for it."""

        def fitted(name: str) -> FloodEmulator:
            field = self._whole.outputs[self._whole.output_names.index(name)]
            cheap = self._examples_of_all(self._cheap, field) if self._cheap else None
            examples = self._examples_of_all(self.training, field)
            return floods.fit(examples, cheap, self._ignored_inputs, self._settings[name], self._tuning)

        return cache(fitted)

    @cached_property
    def fields(self) -> dict[str, FittedOutputs]:
        fields = {}
        for name in self._runs.fields:
            position = self._campaign.output_names.index(name)
            emulator = self._of_field(self._runs.view.outputs[position].output.name)
            fields[name] = FittedOutputs([position], emulator, self._examples(self.training, name).values)
        return fields

    @cached_property
    def scalars(self) -> list[FittedOutputs]:
        """A field's mean, and its value at a place, are predicted as its cells are."""
        are_few = len(self._whole.outputs) - len(self._whole.fields) <= self._tuning.most_separate_processes
        groups = []
        for positions in self._runs.positions.values():
            by_field: dict[str | None, list[int]] = defaultdict(list)
            for position in positions:
                output = self._runs.view.outputs[position].output
                if output.field or (output.of and not output.total):
                    emulator = self._of_field(output.of or output.name)
                    groups.append(FittedOutputs([position], emulator, self.training.values[:, [position]]))
                else:
                    by_field[output.of or self._largest_field].append(position)
            for field, followers in by_field.items():
                alike = [[position] for position in followers] if are_few else [followers]
                groups += [self._blend(together, field) for together in alike]
        return groups

    @cached_property
    def _largest_field(self) -> str | None:
        first = self._runs.alternatives.first.fields
        return max(sorted(first), key=lambda name: first[name].grid.size, default=None)

    def _blend(self, positions: list[int], field: str | None) -> _Blend:
        compared = min((self._runs.view.outputs[position] for position in positions), key=lambda each: each.name)
        contrast = compared.contrast
        settings = self._settings[compared.name]
        values = self.training.values[:, positions]
        signs = np.ones(len(positions))
        if contrast.is_difference:
            signs[np.isinf(floor_of(values)) & np.isfinite(floor_of(-values))] = -1
        upright = signs * values
        scaled = ratio(upright, upright.std(axis=0))
        cheap = Examples(self._cheap.inputs, signs * self._cheap.values[:, positions]) if self._cheap else None
        direct = floods.fit(Examples(self.training.inputs, scaled), cheap, self._ignored_inputs, settings, self._tuning)
        members = [_member(direct, upright)]
        if field:
            members.append(
                _member(replace(self._of_field(field), parts=()).with_part("own", scaled, settings), upright)
            )
        if self._numbers is not None:
            members.append(self._across_member(contrast, tuple(self._runs.own_positions[positions].tolist()), signs))
        return _Blend(positions, direct, values, signs, members)

    @cached_property
    def _numbers(self) -> Array | None:
        """What tells the alternatives apart, as (alternatives, features). None unless a constant is among that.

        Any other change, such as another deck, counts as an input that is 1 where it is made.
        """
        alternatives = self._whole.alternatives
        features = [self._features_of(alternative) for alternative in alternatives]
        names = sorted({name for own in features for name in own})
        table = np.array([[own.get(name, 0.0) for name in names] for own in features])
        varies = np.ptp(table, axis=0) > 0
        has_numbers = any(name in self._whole.constants for name in np.array(names)[varies])
        can_learn = self._tuning.most_training_runs // len(alternatives) >= self._tuning.least_evidence
        return table[:, varies] if has_numbers and can_learn else None

    def _features_of(self, alternative: Alternative) -> dict[str, float]:
        constants = {name: value for name, value in self._whole.constants.items() if not isinstance(value, str)}
        features = {name: float(value) for name, value in constants.items()}
        for name, spec in alternative.inputs.items():
            if name in constants and isinstance(spec, Constant):
                features[name] = float(spec.value)
            else:
                features[f"\t{name} {spec.model_dump_json()}"] = 1.0
        option = self._whole.options.get(alternative.option or "")
        scenario = self._whole.scenarios.get(alternative.scenario or "")
        if option and (option.models or option.outputs):
            features[f"\toption {alternative.option}"] = 1.0
        if scenario and (scenario.models or scenario.outputs):
            features[f"\tscenario {alternative.scenario}"] = 1.0
        return features

    @cached_property
    def _scaling(self) -> InputScaling:
        """Of too many inputs, those that the first alternative follows most."""
        first = self.training.rows(partial(self._runs.alternatives.values, self._whole.alternatives[0]))
        return InputScaling.of(Examples(self.training.inputs, first), self._ignored_inputs, self._tuning)

    @cached_property
    def _across(self) -> Callable[[tuple[int, ...]], AcrossAlternatives]:
        """By the positions of some of the user's outputs."""
        read = self._runs.alternatives.values
        values = np.stack([self.training.rows(partial(read, each)) for each in self._whole.alternatives], axis=1)

        def fitted(outputs: tuple[int, ...]) -> AcrossAlternatives:
            assert self._numbers is not None
            settings = self._settings[min(self._whole.output_names[output] for output in outputs)]
            points = self._scaling(self.training.inputs)
            return AcrossAlternatives(points, self._numbers, values[..., list(outputs)], settings, self._tuning)

        return cache(fitted)

    def _across_member(self, contrast: Contrast, outputs: tuple[int, ...], signs: Array) -> _Member:
        across = self._across(outputs)
        rows = [self._whole.alternatives.index(alternative) for alternative in contrast.alternatives]

        def levels(inputs: Array) -> Array:
            return signs * contrast.combined([across.predict(self._scaling(inputs), row) for row in rows])

        return _Member(levels, signs * contrast.combined([across.left_out(row) for row in rows]))

    @property
    def leading(self) -> list[FittedOutputs]:
        targeted = np.array(self._campaign.targeted)
        scalars = [group for group in self.scalars if not self._campaign.outputs[group.positions[0]].field]
        return [group for group in (*self.fields.values(), *scalars) if targeted[group.positions].any()]

    @property
    def wet_runs(self) -> int:
        """The training runs in which an output has left its usual value, for the output that has fewest.

        One that has few counts before one that has none, since it calls for more stages.
        """
        counts = [_moving_runs(group.cells.training_values) for group in self.leading]
        few = [count for count in counts if 0 < count < self._tuning.few_events]
        return min(few or counts)


def _moving_runs(values: Array) -> int:
    rests = (values <= floor_of(values)) | (values == 0)
    return int((~rests).any(axis=1).sum())
