"""How sure a field's return levels are, and how far their floods reach."""

import math
from collections.abc import Sequence

import numpy as np

from mlmf_hpc.analysis.request import tails_of
from mlmf_hpc.analysis.result import MapError
from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.formatting import short
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sources.field_estimation import FieldEstimation
from mlmf_hpc.sources.level_errors import NORMAL_SCORE, LevelErrors


class MapAccuracy:
    """Of one field's maps for some return periods, judged on a sample of the cells."""

    def __init__(self, study: Study, field: FieldEstimation, periods: Sequence[float]) -> None:
        self._study = study
        self._field = field.field
        self._periods = periods
        self._errors = LevelErrors.of_map(field, tails_of(periods, study.campaign.rate), is_for_a_report=True)

    def errors(self) -> list[MapError]:
        study = self._study
        position = study.campaign.output_names.index(self._field.output.name)
        errors = []
        for period, size, variance in zip(self._periods, *self._errors, strict=True):
            epsilon = study.epsilon(np.full(len(study.names), size))
            of_target = None
            if epsilon is not None and period in study.campaign.target.periods:
                of_target = _known(epsilon[position])
            errors.append(MapError(period, _known(math.sqrt(variance)), of_target))
        return errors

    def warnings(self, of_missing_maps: bool = True) -> list[str]:
        """Only a field that begins at 0, as a depth does, has a size by which to judge its error."""
        output = self._field.output
        begins_at_zero = output.lower == 0 or (output.lower is None and self._field.is_never_negative)
        units = f" {output.units}" if output.units else ""
        warnings = []
        for error, size, variance in zip(self.errors(), *self._errors, strict=True):
            period = error.period
            half_width = NORMAL_SCORE * math.sqrt(variance)
            is_as_asked = error.epsilon is not None and variance <= error.epsilon**2 / 2
            name = f"{output.name}: the {period:,.10g}-year map"
            if math.isnan(half_width) and of_missing_maps:
                warnings.append(f"{name} is beyond what the runs can support. {self._cure(period)}")
            elif begins_at_zero and not is_as_asked and half_width > self._study.tuning.usable_error * size:
                warnings.append(
                    f"{name} is too uncertain to use: its values are typically {size:.2g} ± {half_width:.2g}{units}. "
                    f"{self._cure(period)}"
                )
        return warnings

    def _cure(self, period: float) -> str:
        study = self._study
        campaign = study.campaign
        if period in campaign.target.periods and campaign.may_aim_at_tails:
            return "It needs more runs"
        runs = study.tuning.usual_aimed_runs
        hours = runs * study.runs.measured_cost(study.finest.on("")) / 3600
        return (
            f'Make it the target, with return_period = {period:.10g} and method = "auto". That usually takes about '
            f"{runs} runs at the finest level, or {float(short(hours, 2)):,.10g} core-hours"
        )


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def flooded_area(grid: Grid, cells: Array, levels: Array, depth: float) -> Array:
    """Of these cells, where `levels` are deeper. It is NaN if they have no areas, or if a level is not known.

    `levels` has the cells along its last axis.
    """
    try:
        areas = grid.areas(cells)
    except GridError:
        areas = np.full(len(cells), np.nan)
    return np.where(np.isnan(levels), np.nan, levels > depth) @ areas
