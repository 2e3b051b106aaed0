"""The damage, the chance of flooding and the depths of each building or zone, from the stored fields."""

from collections.abc import Collection, Iterator

import numpy as np

from mlmf_hpc.analysis.layers import ENDS, Layers
from mlmf_hpc.analysis.reported import Asked
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.impacts.losses import Measure, Members
from mlmf_hpc.inference import known_errors
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.sources.alternatives.rows import RowContrast
from mlmf_hpc.sources.damage import Damage, RowField
from mlmf_hpc.sources.field_estimation import FieldEstimation

# By the name of a statistic: its value, low and high, as (3, values asked for, rows).
ByStatistic = dict[str, Array]


Rows = RowField | RowContrast


def chance_in_a_year(chances: Array, events_per_year: float) -> Array:
    """From that in one event."""
    return -np.expm1(-events_per_year * np.minimum(chances, 1))


def empty_rows(members: Members, measure: Measure) -> Array:
    """A zone without buildings has no damage, but nothing is known of its depths."""
    has_buildings = np.bincount(members.rows, minlength=members.row_count) > 0
    return ~has_buildings & (measure is not Measure.DEPTH)


class Impacts:
    """Of one damage, for some rows. Whatever is asked of it adds to its `warnings`."""

    _is_signed = False  # whether its figures can be negative

    def __init__(
        self, study: Study, target: Target, lengths: Lengths, damage: Damage, members: Members, noun: str = "building"
    ) -> None:
        self._study = study
        self._target = target
        self._lengths = lengths
        self._damage = damage
        self._members = members
        self._noun = noun
        self.warnings: list[str] = []

    def columns(self, request: Request) -> Iterator[tuple[str, Array]]:
        """By name, as a GeoTIFF's bands have it. A row whose buildings all lie off the grid has NaN."""
        name = self._damage.output.name
        rate = self._study.campaign.rate
        of_periods = Request(return_periods=request.return_periods)
        of_damage = self._with_errors(Measure.DAMAGE, of_periods, ["mean", "return_level"])
        yield from _named(f"{name}_mean", of_damage["mean"])
        yield from _named(f"{name}_per_year", rate * of_damage.pop("mean"))
        if not self._target.has_statistics:
            return
        yield from _named(f"{name}_flood_chance", self._flood_chances())
        if request.return_periods:
            yield from _named(f"{name}_return_level", of_damage["return_level"], request.return_periods)
        if not request.most_of_a_kind:
            return
        field = self._damage.field.output.name
        of_depth = self._estimated(Measure.DEPTH, request, ["exceedance", "return_level"])
        for statistic, values in ("return_level", request.return_periods), ("exceedance", request.exceed):
            if values:
                yield from _named(f"{field}_{statistic}", of_depth[statistic], values)

    def _flood_chances(self) -> Array:
        chances = self._with_errors(Measure.OVER_FLOOR, Request(exceed=[0.0]), ["exceedance"])["exceedance"]
        return chance_in_a_year(chances, self._study.campaign.rate)

    def _rows(self, measure: Measure, floor_rise: float) -> Rows:
        return RowField(self._damage, self._members, measure, floor_rise)

    def _layers(self, field: FieldEstimation, asked: Asked, statistics: Collection[str], measure: Measure) -> Layers:
        return Layers(self._study, self._target, field, asked, statistics)

    def at_other_floors(
        self, measure: Measure, request: Request, statistics: Collection[str], nominal: ByStatistic | None = None
    ) -> ByStatistic:
        """The values of each statistic at each of `known_errors.SHIFTS`, along a first axis. Empty for exact floors."""
        floor_std = self._damage.inventory.floor_std
        if not floor_std:
            return {}
        by_shift = []
        for score in known_errors.SHIFTS:
            ends = nominal
            if score or not ends:
                ends = self._estimated(measure, request, statistics, score * floor_std)
            by_shift.append({name: values[0] for name, values in ends.items()})
        return {name: np.array([values[name] for values in by_shift]) for name in by_shift[0]}

    def _with_errors(self, measure: Measure, request: Request, statistics: Collection[str]) -> ByStatistic:
        """With those of the curves, the values and the floors."""
        nominal = self._estimated(measure, request, statistics)
        shifted = self.at_other_floors(measure, request, statistics, nominal)
        log_variance = self._damage.log_variance if measure is Measure.DAMAGE else 0.0
        return {
            name: known_errors.widened(ends, log_variance, shifted.get(name), self._is_signed)
            for name, ends in nominal.items()
        }

    def _estimated(
        self, measure: Measure, request: Request, statistics: Collection[str], floor_rise: float = 0.0
    ) -> ByStatistic:
        study = self._study
        rows = self._rows(measure, floor_rise)
        estimation = study.outputs(self._lengths).derived(rows, self._damage.field.output.name)
        layers = self._layers(estimation, Asked(request, study.campaign.rate), statistics, measure)
        flat = layers.flat([f"{name}{end}" for name in statistics for end in ENDS])
        is_empty = empty_rows(self._members, measure) & (rows.cells_of_rows < 0)
        estimated = {}
        for name in flat.keys() & set(statistics):
            ends = np.array([flat[f"{name}{end}"] for end in ENDS]).reshape(len(ENDS), -1, rows.grid.size)
            by_row = ends[..., rows.cells_of_rows] * rows.scales
            by_row[..., rows.cells_of_rows < 0] = np.nan
            by_row[..., is_empty] = 0
            estimated[name] = by_row
        if not floor_rise:
            self.warnings += layers.doubts(lambda count: f"for some {self._noun}s")
        return estimated


def _named(name: str, ends: Array, values: Collection[float] = ()) -> Iterator[tuple[str, Array]]:
    suffixes = [f"_{value:.10g}" for value in values] or [""]
    for row, suffix in enumerate(suffixes):
        for end, column in zip(ENDS, ends[:, row], strict=True):
            yield f"{name}{end}{suffix}", column
